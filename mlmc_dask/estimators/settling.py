"""Whether chains have settled, so that their burn-in is over."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..thresholds import FAR_APART, RHatLimits
from .collector import Collector
from .diagnostics import effective_size, r_hat

_CHAINS_JUDGED = 8


@dataclass(frozen=True)
class Settling:
    settled: bool
    apart: bool  # each chain has come to rest, but somewhere else: more burn-in will not help
    autocorrelation_time: float


def settling(family: Collector, limits: RHatLimits) -> Settling:
    """By whether the root chains agree in every parameter and in the log density."""
    states = family.end_states_of(family.level)
    values, moved = r_hat(states), family.totals[-1].moves.all()
    steps = states.shape[0] * states.shape[1] * family.batch_size
    settled = bool(moved and values.mean() < limits.typical and values.max() < limits.worst)
    apart = False
    if not settled and moved and values.max() > FAR_APART:
        alone = max(r_hat(chain[None]).max() for chain in states[:_CHAINS_JUDGED])
        apart = bool(alone < limits.worst)
        states = states - states.mean(axis=1, keepdims=True) if apart else states
    return Settling(settled, apart, float(np.quantile(steps / effective_size(states), 0.75)))
