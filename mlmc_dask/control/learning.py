"""What the chains of a family learn from each other between two rounds of burn-in."""

from __future__ import annotations

import math

import numpy as np

from ..mcmc.mixture import Mixture
from ..mcmc.mixture_fit import refitted
from ..thresholds import TRAPPED
from .plan import Family, RunState

_MOST_DRAWS = 4096
_LEAST_STATES = 16
_SLOW_FOR_A_FIT = 4.0  # autocorrelation time
MOST_TO_TAKE_OVER = 20  # parameters


def trapped_chains(run: RunState, family: Family) -> list[int]:
    """Those far below the best, and not in a region so wide that it makes up for that."""
    states = run.record.collectors[family.level].end_states_of(family.level)
    states = states[:, states.shape[1] // 2 :]
    heights, size = states[..., -1].mean(axis=1), states.shape[2] - 1
    with np.errstate(divide="ignore"):
        masses = heights + np.log(states[..., :-1].std(axis=1)).sum(axis=1)
    best = heights.argmax()
    low = heights < heights[best] - TRAPPED - 2 * math.sqrt(size)
    return np.flatnonzero(low & (masses < masses[best] - TRAPPED)).tolist()


def better_mixture(run: RunState, family: Family, time: float) -> tuple[Mixture | None, float]:
    """Fitted to the last round's draws, and its gain in mean log density."""
    choices, proposal = run.choices, run.settings.models.moves.proposal
    present, collector = choices.mixture, run.record.collectors[family.level]
    if present is None or family.level != choices.coarsest:
        return present, 0.0
    if present.modes == 1 and not proposal.self_chosen:
        return present, 0.0
    # Jumps take over from a fitted proposal only where that is slow and they can be learnt.
    taking_over = present.modes == 1 and proposal.is_shaped(choices.fitted) and not present.learnt
    quick = time * choices.step_evaluations < _SLOW_FOR_A_FIT * (1 + ("paths" in choices.fitted))
    if taking_over and (quick or present.means.shape[1] > MOST_TO_TAKE_OVER):
        return present, 0.0
    draws = collector.end_states_of(family.level)[..., :-1]
    draws = draws[:: math.ceil(draws[..., 0].size / _MOST_DRAWS)]
    if draws.shape[1] < _LEAST_STATES:
        return present, 0.0
    effective = min(len(draws) * collector.steps / time, draws[..., 0].size)
    free = choices.support.free(draws) if choices.support else draws
    mixture, gain = refitted(present, run.plan.modes, free, effective)
    return mixture, math.inf if taking_over else gain
