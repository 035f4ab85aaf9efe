"""pCN about a Gauss-Newton Laplace fit (Pinski et al., 2015; Rudolf and Sprungk, 2018)."""

from __future__ import annotations

from typing import Any

import numpy as np

from ...checks import Array
from ...levels.questions import Asking, ask
from ...levels.traits import Traits
from ..search.gauss_newton import GaussNewton, gauss_newton
from ..search.multistart import Search
from .base import ChainContext, Fitting, Proposal, Proposer, Tuning, level_0_only
from .guard import guarded_pcn
from .pcn import as_step

_FITS = 4


class LaplacePCN(Proposal):
    """`PCN` about a Gaussian that is fitted at the posterior's mode.

    This is for many parameters, strong data and a mildly nonlinear model. Level 0 must be an
    `InverseProblem`. The fit takes its derivatives by finite differences.

    Parameters
    ----------
    step : float, optional
        The share of fresh noise in a proposal, above 0 and at most 1. By default burn-in tunes it.

    Raises
    ------
    TypeError, ValueError
        If `step` is not a number in that range.

    Examples
    --------
    >>> problem = ml.InverseProblem(lambda theta: theta[:1], [stats.norm(0, 1)] * 4, [2.0], 0.1)
    >>> result = ml.sample(problem, tolerance=0.05, proposal=ml.LaplacePCN())
    >>> round(result.mean[0].item())
    2
    """

    def __init__(self, step: float | None = None) -> None:
        self.step = as_step(step)

    def check(self, traits: Traits, dimension: int, name: str) -> None:
        level_0_only(self, name)
        if traits.kind != "inverse":
            raise ValueError(
                f"{name}={self!r} needs predictions and data: make level 0 an ml.InverseProblem "
                "with no log_density of its own, or use ml.AdaptiveMetropolis()"
            )

    def fit(self, traits: Traits, starts: Array, rng: np.random.Generator) -> Fitting:
        return (yield from fit_laplace(traits, starts, rng))[0]

    def bind(self, context: ChainContext, tuning: Tuning) -> Proposer:
        return guarded_pcn(context, tuning, self.step)


def fit_laplace(
    traits: Traits, starts: Array, rng: np.random.Generator
) -> Asking[tuple[dict[str, Any], GaussNewton | None]]:
    """The Gaussian at the heaviest mode that the starts lead to. Failing that, the prior."""
    assert traits.prior is not None and traits.noise is not None
    points = np.unique(starts[:_FITS], axis=0)
    method = yield from gauss_newton(traits.prior, traits.noise, points[0], rng)
    search = Search(method)
    values = (yield from ask(0, points, with_predictions=False)).log_densities
    yield from search.climb_from(points, values)
    if not search.modes:
        return {"reference": traits.prior}, None
    # Chains start at the modes that may matter, so R-hat can tell if those differ.
    tops = np.array([mode.fit.mean for mode in search.weighty()])
    return {"reference": search.modes[0].fit, "starts": np.resize(tops, starts.shape)}, method
