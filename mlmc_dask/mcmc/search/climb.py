"""From one point up to the top of its hill."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ...checks import Array
from ...levels.gaussian import Gaussian
from ...levels.questions import Asking, ask
from .gauss_newton import GaussNewton
from .newton import Newton

Method = GaussNewton | Newton

_ITERATIONS = 40
_AT_THE_TOP = 0.05  # gain in log density
_SHORTER_STEPS = (0.4 ** np.arange(1, 4), 0.2 ** np.arange(3, 8))
_FEW_PARAMETERS = 4  # for which correlations cost little to measure
_EDGES_TO_STOP = 4


@dataclass(eq=False)
class Mode:
    fit: Gaussian
    log_density: float
    start: Array  # for a chain: the top, unless that is at an edge or was never reached
    log_mass: float
    trusted: bool = False  # that the fit resembles the posterior there
    qoi: Array | None = None

    def distance(self, theta: Array) -> float:
        """Squared, in widths of the fit."""
        return float(np.sum(self.fit.whiten(theta) ** 2))

    def holds(self, theta: Array, log_density: float) -> bool:
        """Whether theta is near the top, and as high as the fit would have it."""
        distance = self.distance(theta)
        surprise = abs(log_density - self.log_density + distance / 2)
        return distance < 4 + theta.size and surprise < 0.5 + distance / 4


def climb(
    method: Method,
    origin: Array,
    log_density: float,
    root: Array | None = None,
    arrived: Callable[[Array, float], Mode | None] = lambda theta, log_density: None,
) -> Asking[Mode | None]:
    """A new mode, or the known one that `arrived` names on the way. None if the fit breaks down."""
    theta, gain, edges = origin, np.inf, 0
    for iteration in range(_ITERATIONS):
        known = arrived(theta, log_density)
        if known is not None:
            return known
        thorough = theta.size <= _FEW_PARAMETERS or iteration % 3 == 2 or gain < _AT_THE_TOP
        try:
            direction, root, edge = yield from method.fit(theta, log_density, root, thorough)
        except np.linalg.LinAlgError:
            return None
        if not (np.isfinite(direction).all() and np.isfinite(root).all()):
            return None
        theta, higher = yield from _line_search(theta, log_density, direction)
        gain, log_density, edges = higher - log_density, higher, edges + edge
        converged = gain < _AT_THE_TOP and iteration > 0
        if edges >= _EDGES_TO_STOP or (converged and (thorough or isinstance(method, GaussNewton))):
            break
    fit = Gaussian(theta, root)  # type: ignore[arg-type]
    if not np.isfinite(fit.log_scale):
        return None
    start = theta if converged and not edge else origin
    return Mode(fit, log_density, start, log_density - fit.log_scale)


def _line_search(theta: Array, log_density: float, direction: Array) -> Asking[tuple[Array, float]]:
    for lengths in (np.ones(1), *_SHORTER_STEPS):
        points = theta + lengths[:, None] * direction
        found = (yield from ask(0, points, with_predictions=False)).log_densities
        if found.max() > log_density:
            return points[found.argmax()], float(found.max())
        if found[-1] > log_density - _AT_THE_TOP / 10:
            break
    return theta, log_density
