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

    def fit(
        self, theta: Array, log_density: float, root: Array | None, thorough: bool
    ) -> Asking[tuple[Array, Array, bool]]:
        """As `GaussNewton.fit`. Unless `thorough`, it keeps the correlations that `root` has."""
        steps = np.sqrt(_BEND) * (np.diag(self.first_guess) if root is None else root.T)
        ahead, behind = yield from _along(theta, log_density, steps)
        edge = np.isinf(ahead) | np.isinf(behind)
        with np.errstate(invalid="ignore"):
            one_sided = np.where(np.isinf(ahead), -np.maximum(behind, 0), np.maximum(ahead, 0))
            slope = np.where(edge, one_sided, (ahead - behind) / 2)
            hessian = np.diag(np.where(edge, _BEND, -(ahead + behind)))
        first, second = np.triu_indices(theta.size, 1)
        if thorough and first.size:
            both = yield from _gains(theta + steps[first] + steps[second], log_density)
            with np.errstate(invalid="ignore"):
                mixed = np.nan_to_num(ahead[first] + ahead[second] - both, posinf=0, neginf=0)
            hessian[first, second] = hessian[second, first] = mixed
        curvatures, axes = np.linalg.eigh(hessian) if thorough else (np.diag(hessian), None)
        scales = np.maximum(np.abs(curvatures), _FLATTEST * _BEND) ** -0.5
        inner = np.diag(scales) if axes is None else axes * scales
        root = steps.T @ inner
        return root @ (inner.T @ slope), root, bool(edge.any())


def _along(theta: Array, log_density: float, steps: Array) -> Asking[tuple[Array, Array]]:
    """Gains in log density, forwards and backwards. Rescales `steps` until they are telling."""
    ahead, behind = np.empty((2, len(steps)))
    todo = np.arange(len(steps))
    for attempt in range(_RESCALINGS):
        gains = yield from _gains(
            np.vstack([theta + steps[todo], theta - steps[todo]]), log_density
        )
        ahead[todo], behind[todo] = gains.reshape(2, -1)
        bends = np.abs(ahead + behind)
        todo = np.flatnonzero((bends < _BENDS[0]) | (bends > _BENDS[1]))
        if not todo.size or attempt == _RESCALINGS - 1:
            break
        factors = np.clip(np.sqrt(_BEND / np.maximum(bends[todo], 1e-300)), 1e-3, 30)
        steps[todo] *= np.where(np.isinf(bends[todo]), 0.3, factors)[:, None]
    return ahead, behind


def _gains(points: Array, log_density: float) -> Asking[Array]:
    return (yield from ask(0, points, with_predictions=False)).log_densities - log_density
