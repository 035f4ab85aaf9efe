"""Dimension-independent, likelihood-informed moves (Cui, Law and Marzouk, 2016)."""

from __future__ import annotations

from collections.abc import Generator

import numpy as np

from ...checks import Array, as_count
from ...levels.gaussian import Gaussian, transform
from ...levels.questions import Answer, Question, ask
from ...levels.traits import Traits
from ..search.gauss_newton import GaussNewton, linearise
from .base import Fitting, new_scale, tune_scale
from .laplace import LaplacePCN, fit_laplace

_SCOUTING_STEPS = 300
_FORGOTTEN = 3.0  # e-foldings of a scout's memory of the mode
_LEAST_CURVATURE = 1e-4
# A power of -1/2 would spread the risk of rejection evenly over the directions. But on a curved
# posterior the stiff ones are also the slow ones, and -1/4 minimises the summed relaxation times.
_BOOST_POWER = -0.25


class DILI(LaplacePCN):
    """Short steps in the directions that the data inform, and long ones in all others.

    This is for many parameters and strong data, where the informed directions vary over the
    posterior. Level 0 must be an `InverseProblem`. Its model is linearised at points that have
    wandered through the posterior. Their pooled Gaussians are the reference of a `PCN` step, and
    their mean Hessian weights that step.

    Parameters
    ----------
    points : int, default 16
        At how many points to linearise. Each costs about one solve for every parameter.

    Raises
    ------
    TypeError, ValueError
        If `points` is not a whole number from 1 to 10,000.

    Examples
    --------
    >>> problem = ml.InverseProblem(lambda theta: theta[:1], [stats.norm(0, 1)] * 4, [2.0], 0.1)
    >>> result = ml.sample(problem, tolerance=0.05, proposal=ml.DILI())
    >>> round(result.mean[0].item())
    2
    """

    def __init__(self, points: int = 16) -> None:
        super().__init__()
        self.points = as_count(points, "points", most=10_000)

    def fit(self, traits: Traits, starts: Array, rng: np.random.Generator) -> Fitting:
        laplace, method = yield from fit_laplace(traits, starts, rng)
        if method is None:
            return laplace
        try:
            pooled = yield from self._pooled(laplace["reference"], method, rng)
        except np.linalg.LinAlgError:
            return laplace
        return laplace | pooled if np.isfinite(pooled["reference"].log_scale) else laplace

    def _pooled(self, fit: Gaussian, method: GaussNewton, rng: np.random.Generator) -> Fitting:
        prior, noise = method.prior, method.noise
        # In the coordinates of the fit at the mode, every direction has a scale near one.
        prior_slopes = transform(prior.inverse_root, fit.root.T).T
        hessian, covariance = np.zeros((2, *fit.root.shape))
        means = []
        for point in (yield from _scout(fit, self.points, rng)):
            theta = fit.mean + fit.root @ point
            slopes, misfit = yield from linearise(noise, theta, fit.root, method.spacing)
            orthogonal, triangle = np.linalg.qr(np.vstack([slopes, prior_slopes]))
            root = np.linalg.inv(triangle)
            means.append(point - root @ (orthogonal.T @ np.r_[misfit, prior.whiten(theta)]))
            covariance += root @ root.T / self.points
            hessian += slopes.T @ slopes / self.points
        mean = np.mean(means, axis=0)
        gaps = np.array(means) - mean
        variances, axes = np.linalg.eigh(covariance + gaps.T @ gaps / self.points)
        root = axes * np.sqrt(np.maximum(variances, 1e-14 * variances[-1]))
        curvature, axes = np.linalg.eigh(root.T @ hessian @ root)
        return {
            "reference": Gaussian(fit.mean + fit.root @ mean, fit.root @ root @ axes),
            "boost": np.maximum(curvature, _LEAST_CURVATURE) ** _BOOST_POWER,
        }


def _scout(
    fit: Gaussian, count: int, rng: np.random.Generator
) -> Generator[list[Question], list[Answer], Array]:
    """Where short pCN runs from the mode end, in the fit's standard normal coordinates."""
    here = np.zeros((count, fit.mean.size))
    weight = (yield from ask(0, fit.mean[None])).log_densities.repeat(count)
    scale, forgotten = new_scale(0.3), 0.0
    for _ in range(_SCOUTING_STEPS):
        keep = np.sqrt(1 - scale[0] ** 2)
        there = keep * here + scale[0] * rng.standard_normal(here.shape)
        reply = yield from ask(0, fit.mean + transform(fit.root, there))
        new_weight = reply.log_densities + 0.5 * (there**2).sum(axis=1)
        accepted = new_weight - weight > -rng.standard_exponential(count)
        here[accepted], weight[accepted] = there[accepted], new_weight[accepted]
        forgotten += accepted.mean() * (1 - keep)
        if forgotten > _FORGOTTEN:
            break
        tune_scale(scale, float(accepted.mean()) - 0.25, most=1.0)
    return here
