"""Finding the parameters of a plain density that are positive, or lie between 0 and 1.

It has no prior to tell its bounds, and chains mix poorly along an edge that they do not know.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..checks import Array
from ..levels.gaussian import Gaussian
from ..levels.model import ZERO
from ..levels.questions import Asking, Question
from ..levels.support import Support
from ..mcmc.random_stream import EDGES, generator
from .families import lifted
from .plan import RunState

_JUST_BESIDE = 1e-9  # of the start's distance from the edge
_BEYOND = (0.01, 0.3, 1.0, 10.0)
_JITTER, _FAR = 0.3, 3.0


def find_edges(run: RunState) -> Asking[None]:
    """An edge counts only if it is exactly there, and stays there as the other parameters move."""
    plan, first = run.plan, run.settings.models.first_real
    if not run.self_tuning or any(traits.prior is not None for traits in plan.traits):
        return
    assert plan.starts is not None
    rng, starts = generator(run.choices.seed, (EDGES,)), plan.starts
    positive = np.flatnonzero((starts > 0).all(axis=0))
    shares = np.flatnonzero(((starts > 0) & (starts < 1)).all(axis=0))
    for level in run.levels[first:]:
        start = lifted(run, starts[:1], level)[0]
        positive = yield from _ending_at(0.0, level, start, positive, rng)
        shares = yield from _ending_at(1.0, level, start, np.intersect1d(shares, positive), rng)
        if not positive.size:
            return
        low, high = np.full(start.size, -np.inf), np.full(start.size, np.inf)
        low[positive], high[shares] = 0.0, 1.0
        nothing = np.zeros(start.size)
        support = Support(low, high, nothing > 0, nothing, Gaussian(nothing, nothing + 1), False)
        for own in range(level - first * (level == first), level + 1):
            plan.traits[own] = replace(plan.traits[own], support=support)


def _ending_at(
    edge: float, level: int, start: Array, candidates: np.ndarray, rng: np.random.Generator
) -> Asking[np.ndarray]:
    def beside(index: int, share: float, base: Array) -> Question:
        point = base.copy()
        point[index] = edge + share * (start[index] - edge)
        return Question(level, point[None], with_predictions=False, exploring=True)

    if candidates.size:
        replies = yield [beside(index, -_JUST_BESIDE, start) for index in candidates]
        candidates = candidates[[reply.log_densities[0] == ZERO for reply in replies]]
    if not candidates.size:
        return candidates
    # The others move: positive ones towards nought, so that they keep within edges of their own.
    nudges = _JITTER * rng.uniform(0.5, 1, start.size)
    moved = np.where(start > 0, start * (1 - nudges), start + nudges * (1 - start))
    afar = (np.abs(start) + (start == 0)) * _FAR * rng.standard_normal((len(_BEYOND), start.size))
    tests = [(_JUST_BESIDE, start), (_JUST_BESIDE, moved), (-_JUST_BESIDE, moved), (-1.0, -start)]
    tests += [(-share, base) for share, base in zip(_BEYOND, afar, strict=True)]
    replies = yield [beside(index, *test) for index in candidates for test in tests]
    inside = np.reshape([reply.log_densities[0] > ZERO for reply in replies], (-1, len(tests)))
    return candidates[(inside == [share > 0 for share, _ in tests]).all(axis=1)]
