"""Comparing a level's gradient with differences of its log density, before a proposal trusts it.

A wrong gradient biases nothing, but nearly every path that follows it is rejected.
"""

from __future__ import annotations

import numpy as np

from ..checks import Array
from ..levels.gaussian import transform
from ..levels.questions import Asking, ask, redirected
from .plan import RunState

_POINTS, _DIRECTIONS = 3, 2
_DISTANCES = (0.5, 0.02, 0.0)  # of the points from the start, in widths, as its edges allow
_SPACINGS = (1e-3, 3e-2, 1e-5, 0.3, 1e-8)  # the wide ones see through rounded output
_RELATIVE = 0.02
_HARMLESS = 0.2  # in log density over a move of one width in every direction


def gradient_fault(run: RunState, start: Array, rng: np.random.Generator) -> Asking[str | None]:
    """What is wrong with the gradient of the coarsest level in use, if anything."""
    choices, modes = run.choices, run.plan.modes
    level, support = choices.coarsest, choices.support
    prior = support.outline if support else run.coarsest_traits.prior
    root = modes[0].fit.root if modes else np.ones(start.size) if prior is None else prior.root
    noise = transform(root, rng.standard_normal((1 + _DIRECTIONS, _POINTS, start.size)))
    centre = support.free(start) if support else start
    for distance in _DISTANCES:
        points = centre + distance * noise[0]
        reply = yield from redirected(
            ask(level, points, False, True), None, support, exploring=True
        )
        if np.isfinite(reply.log_densities).all():
            break
    else:
        return None
    assert reply.gradients is not None
    usable = np.isfinite(reply.gradients).all(axis=1)
    if not usable.any():
        return "raises an error, has the wrong length or is not finite"
    points, directions, gradients = points[usable], noise[1:, usable], reply.gradients[usable]
    claimed, gaps = (directions * gradients).sum(axis=2).ravel(), []
    for spacing in _SPACINGS:
        ends = np.array([points + spacing * directions, points - spacing * directions])
        asking = ask(level, ends.reshape(-1, start.size), False)
        found = yield from redirected(asking, support=support, exploring=True)
        with np.errstate(invalid="ignore"):
            slopes = np.subtract(*found.log_densities.reshape(2, -1)) / (2 * spacing)
        inside = np.isfinite(slopes)
        if inside.any():
            # One difference may straddle a kink or a jump.
            gap = np.quantile(np.abs(slopes - claimed)[inside], 0.75, method="lower")
            size = max(np.abs(slopes[inside]).mean(), np.abs(claimed).mean())
            if gap <= max(_RELATIVE * size, _HARMLESS if modes and modes[0].trusted else 0.0):
                return None
            gaps.append(gap / size)
    return f"is {min(gaps):.0%} off the differences of its log density" if gaps else None
