"""A level whose likelihood is the user's own code."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

from ..checks import as_callable
from .naming import prior_and_naming
from .outputs import real_number


class Posterior:
    """A level given by your own log likelihood and a prior.

    Unlike a `Density` it has a prior, from which the run gets starts, bounds and places to look
    for modes.

    Parameters
    ----------
    log_likelihood : callable
        From the parameters to one number. It is never called outside the prior's support.
        `Result.log_evidence` needs it to include its constants.
    prior : distribution, list or dict
        As for `InverseProblem`. With a dict, both functions get a dict.
    qoi : callable, optional
        From the parameters to the quantity of interest, which by default is theta. It is called
        only straight after `log_likelihood` at the same point.

    Raises
    ------
    TypeError, ValueError
        If a function is not callable, or the prior cannot be sampled.

    Examples
    --------
    A coin that showed 6 heads and 2 tails:

    >>> def log_likelihood(p):
    ...     return stats.binom.logpmf(6, 8, p["heads"])
    >>> coin = ml.Posterior(log_likelihood, {"heads": stats.uniform(0, 1)})
    >>> round(ml.sample(coin, tolerance=0.005).mean.item(), 1)
    0.7
    """

    def __init__(
        self,
        log_likelihood: Callable[[Any], Any],
        prior: Any,
        qoi: Callable[[Any], Any] | None = None,
    ) -> None:
        self.known_prior, self._naming = prior_and_naming(prior)
        self.log_likelihood = as_callable(log_likelihood, "log_likelihood")
        own = getattr(self, "qoi", None) if qoi is None else as_callable(qoi, "qoi")
        self.qoi = self._naming.of_theta(own)
        self.dimension, self.parameters = self.known_prior.dimension, self._naming.parameters

    def log_density(self, theta: Any) -> float:
        theta = self._naming.vector(theta)
        log_prior = self.known_prior.log_density(theta)
        if log_prior == -math.inf:
            return log_prior
        return log_prior + real_number(self.log_likelihood(self._naming.argument(theta)))
