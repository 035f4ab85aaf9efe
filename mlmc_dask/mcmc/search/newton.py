"""The shape of a posterior near a point, from differences of its log density alone.

The differences span about one width of the posterior, so rounding and small kinks do not matter.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ...checks import Array
from ...levels.questions import Asking, ask

_RESCALINGS = 5
_BENDS = (0.02, 3.0)  # second differences of the log density, between which a step is about right
_BEND = 0.25
_FLATTEST = 1e-4  # of a curvature, where the steps have made the others near one


@dataclass(frozen=True)
class Newton:
    first_guess: Array  # at the standard deviations
    with_gradient: bool = False  # which gives the correlations for no further solves

    def fit(
        self, theta: Array, log_density: float, root: Array | None, thorough: bool
    ) -> Asking[tuple[Array, Array, bool]]:
        """As `GaussNewton.fit`. Unless `thorough`, it keeps the correlations that `root` has."""
        steps = np.sqrt(_BEND) * (np.diag(self.first_guess) if root is None else root.T)
        ahead, behind, turns = yield from _along(theta, log_density, steps, self.with_gradient)
        edge = np.isinf(ahead) | np.isinf(behind)
        with np.errstate(invalid="ignore"):
            one_sided = np.where(np.isinf(ahead), -np.maximum(behind, 0), np.maximum(ahead, 0))
            slope = np.where(edge, one_sided, (ahead - behind) / 2)
            hessian = np.diag(np.where(edge, _BEND, -(ahead + behind)))
        first, second = np.triu_indices(theta.size, 1)
        by_gradient = steps @ turns.T / 2
        if _agree(np.diag(by_gradient), np.diag(hessian)) and np.isfinite(by_gradient).all():
            hessian, thorough = (by_gradient + by_gradient.T) / 2, True
        elif thorough and first.size:
            corners = theta + steps[first] + steps[second]
            both = (yield from ask(0, corners, False)).log_densities - log_density
            with np.errstate(invalid="ignore"):
                mixed = np.nan_to_num(ahead[first] + ahead[second] - both, posinf=0, neginf=0)
            hessian[first, second] = hessian[second, first] = mixed
        curvatures, axes = np.linalg.eigh(hessian) if thorough else (np.diag(hessian), None)
        scales = np.maximum(np.abs(curvatures), _FLATTEST * _BEND) ** -0.5
        inner = np.diag(scales) if axes is None else axes * scales
        root = steps.T @ inner
        return root @ (inner.T @ slope), root, bool(edge.any())


def _agree(by_gradient: Array, by_differences: Array) -> bool:
    """The gradient has not been checked yet."""
    return bool(np.abs(by_gradient - by_differences).sum() < 0.3 * np.abs(by_differences).sum())


def _along(
    theta: Array, log_density: float, steps: Array, with_gradient: bool
) -> Asking[tuple[Array, Array, Array]]:
    """Gains in log density, forwards and backwards, and the fall of the gradient between the two.

    Rescales `steps` until they are telling.
    """
    ahead, behind = np.empty((2, len(steps)))
    turns = np.full(steps.shape, np.nan)
    todo = np.arange(len(steps))
    for attempt in range(_RESCALINGS):
        points = np.vstack([theta + steps[todo], theta - steps[todo]])
        reply = yield from ask(0, points, False, with_gradient)
        ahead[todo], behind[todo] = reply.log_densities.reshape(2, -1) - log_density
        if reply.gradients is not None:
            turns[todo] = reply.gradients[len(todo) :] - reply.gradients[: len(todo)]
        bends = np.abs(ahead + behind)
        todo = np.flatnonzero((bends < _BENDS[0]) | (bends > _BENDS[1]))
        if not todo.size or attempt == _RESCALINGS - 1:
            break
        factors = np.clip(np.sqrt(_BEND / np.maximum(bends[todo], 1e-300)), 1e-3, 30)
        steps[todo] *= np.where(np.isinf(bends[todo]), 0.3, factors)[:, None]
    return ahead, behind, turns
