"""A level whose likelihood is the user's own code."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

from ..checks import as_callable
from .naming import prior_and_naming
from .outputs import real_number


class Posterior:
    """A level given by a log likelihood and a prior.

    Unlike a `Density` it has a prior, from which the run gets starts, bounds and places to look
    for modes. `prior` is as for `InverseProblem`; with a dict, both functions get a dict.
    `log_likelihood(theta)` is never called outside the prior's support. `qoi(theta)` defaults to
    theta, and is called only straight after `log_likelihood` at the same theta.
    `result.log_evidence` needs a likelihood that includes its constants.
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
