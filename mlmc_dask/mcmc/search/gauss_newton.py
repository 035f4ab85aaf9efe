"""The shape of a posterior near a point, from differences of its predictions."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ...checks import Array
from ...levels.gaussian import Gaussian, transform
from ...levels.questions import Asking, ask
from ...levels.traits import Traits

_TRIAL_SPACINGS = 10.0 ** np.arange(-5, 0)  # in widths of the prior
_SMOOTH = 1e-3  # the relative error of a difference that needs no better
_FINEST, _COARSEST = 1e-3, 0.3  # spacings in widths of the posterior
_ROUNDING_MARGIN = 30
_LARGEST_JACOBIAN = 200_000


@dataclass(frozen=True)
class GaussNewton:
    prior: Gaussian
    noise: Gaussian
    prior_spacing: float
    spacing: float

    def fit(
        self, theta: Array, log_density: float, root: Array | None, thorough: bool
    ) -> Asking[tuple[Array, Array, bool]]:
        """The step to the mode, a root of the covariance, and whether an edge was in the way."""
        spacing = self.prior_spacing if root is None else self.spacing
        root = self.prior.dense_root if root is None else root
        # In the coordinates of the last fit, every direction has a scale near one.
        slopes, misfit = yield from linearise(self.noise, theta, root, spacing)
        stacked = np.vstack([slopes, transform(self.prior.inverse_root, root.T).T])
        orthogonal, triangle = np.linalg.qr(stacked)
        root = np.ascontiguousarray(np.linalg.solve(triangle.T, root.T).T)
        return -root @ (orthogonal.T @ np.r_[misfit, self.prior.whiten(theta)]), root, False


def jacobian_fits(traits: Traits) -> bool:
    """Whether a level has predictions, and few enough of them to keep their slopes."""
    if traits.prior is None or traits.noise is None:
        return False
    size = traits.prior.mean.size
    return size * max(size, traits.noise.mean.size) <= _LARGEST_JACOBIAN


def gauss_newton(
    prior: Gaussian, noise: Gaussian, theta: Array, rng: np.random.Generator
) -> Asking[GaussNewton]:
    """With spacings wide enough that rounded or single-precision output does not hide a slope.

    A difference is sound if it is a tenth of the one over ten times the distance.
    """
    direction = transform(prior.root, rng.standard_normal(theta.size)) / np.sqrt(theta.size)
    reply = yield from ask(0, theta + np.r_[0, _TRIAL_SPACINGS][:, None] * direction)
    assert reply.predictions is not None
    misfits = noise.at(reply.predictions[0]).whiten(reply.predictions)
    changes = misfits[1:] - misfits[0]
    errors = np.linalg.norm(changes[:-1] - changes[1:] / 10, axis=1)
    with np.errstate(all="ignore"):
        relative = np.nan_to_num(errors / np.linalg.norm(changes[1:] / 10, axis=1), nan=np.inf)
    if np.isfinite(relative).any():
        best = int(np.argmax(relative <= max(_SMOOTH, relative.min())))
        spacing = float(np.clip(_ROUNDING_MARGIN * errors[best], _FINEST, _COARSEST))
        return GaussNewton(prior, noise, _TRIAL_SPACINGS[best], spacing)
    return GaussNewton(prior, noise, _TRIAL_SPACINGS[-1], _COARSEST)


def linearise(
    noise: Gaussian, theta: Array, directions: Array, spacing: float
) -> Asking[tuple[Array, Array]]:
    """Slopes of the whitened misfit along each column, and the misfit itself."""
    steps = spacing * directions.T
    reply = yield from ask(0, np.vstack([theta, theta + steps]))
    assert reply.predictions is not None
    noise = noise.at(reply.predictions[0])
    misfits = noise.whiten(reply.predictions)
    slopes = (misfits[1:] - misfits[0]) / spacing
    blocked = ~np.isfinite(slopes).all(axis=1)  # by the edge of the support
    if blocked.any():
        behind = (yield from ask(0, theta - steps[blocked])).predictions
        assert behind is not None
        slopes[blocked] = np.nan_to_num((misfits[0] - noise.whiten(behind)) / spacing)
    return slopes.T, misfits[0]
