"""pCN about a Gauss-Newton Laplace fit (Pinski et al., 2015; Rudolf and Sprungk, 2018)."""

from __future__ import annotations

from collections.abc import Generator

import numpy as np

from ...checks import Array
from ...levels.gaussian import Gaussian, transform
from ...levels.model import Traits
from ...levels.questions import Answer, Question, ask
from .base import ChainContext, Fitting, Proposal, Proposer, Tuning, level_0_only
from .pcn import CrankNicolson, as_step

_FITS = 4
_ITERATIONS = 40
_SETTLED = 0.05  # gain in log density
_STEP_LENGTHS = 0.4 ** np.arange(8)


class LaplacePCN(Proposal):
    """pCN about a Gaussian fitted at the mode of level 0, with derivatives by finite differences.

    `step` in (0, 1] is the share of fresh noise; by default it is tuned during burn-in.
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
        # Chains start at the modes found from their own starts, so R-hat can tell if those differ.
        fits = []
        for start in np.unique(starts[:_FITS], axis=0):
            fits.append((yield from fit_laplace(traits, start)))
        best = max(fits, key=lambda fit: fit[1] - fit[0].log_scale)[0]
        modes = np.array([fit[0].mean for fit in fits])
        return {"reference": best, "starts": modes[np.arange(len(starts)) % len(modes)]}

    def bind(self, context: ChainContext, tuning: Tuning) -> Proposer:
        return CrankNicolson(context, tuning, context.fitted["reference"], self.step)


def fit_laplace(
    traits: Traits, theta: Array
) -> Generator[list[Question], list[Answer], tuple[Gaussian, float]]:
    """The Gaussian at the mode reached from theta, and the log density there."""
    prior, noise = traits.prior, traits.noise
    assert prior is not None and noise is not None
    root, spacing = prior.dense_root, 1e-5
    for _ in range(_ITERATIONS):
        # In the coordinates of the last fit, every direction has a scale near one.
        slopes, misfit, log_density = yield from linearise(noise, theta, root, spacing)
        stacked = np.vstack([slopes, transform(prior.inverse_root, root.T).T])
        orthogonal, triangle = np.linalg.qr(stacked)
        root, spacing = np.linalg.solve(triangle.T, root.T).T, 1e-3
        direction = -root @ (orthogonal.T @ np.r_[misfit, prior.whiten(theta)])
        points = theta + _STEP_LENGTHS[:, None] * direction
        gains = (yield from ask(0, points, with_predictions=False)).log_densities - log_density
        if gains.max() > 0:
            theta, log_density = points[gains.argmax()], log_density + gains.max()
        if gains.max() < _SETTLED:
            break
    return Gaussian(theta, np.ascontiguousarray(root)), float(log_density)


def linearise(
    noise: Gaussian, theta: Array, directions: Array, spacing: float
) -> Generator[list[Question], list[Answer], tuple[Array, Array, float]]:
    """Slopes of the whitened misfit along each column, the misfit itself, and the log density."""
    steps = spacing * directions.T
    reply = yield from ask(0, np.vstack([theta, theta + steps]))
    assert reply.predictions is not None
    misfits = noise.whiten(reply.predictions)
    slopes = (misfits[1:] - misfits[0]) / spacing
    blocked = ~np.isfinite(slopes).all(axis=1)  # by the edge of the support
    if blocked.any():
        behind = (yield from ask(0, theta - steps[blocked])).predictions
        assert behind is not None
        slopes[blocked] = np.nan_to_num((misfits[0] - noise.whiten(behind)) / spacing)
    return slopes.T, misfits[0], float(reply.log_densities[0])
