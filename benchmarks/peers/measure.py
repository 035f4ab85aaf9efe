"""One way to time a run and to count its effective samples, for every sampler."""

from __future__ import annotations

import time
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
from arviz_stats.base import array_stats

import mlmc_dask as ml

MIXED_R_HAT = 1.05


@dataclass(frozen=True)
class Mixing:
    """ArviZ's bulk effective sample size and R-hat, each the median over the components."""

    ess: float
    r_hat: float
    worst_r_hat: float

    @property
    def mixed(self) -> bool:
        # Among a hundred components, chance alone takes the worst past the usual limit.
        return self.r_hat < MIXED_R_HAT and self.worst_r_hat < 2 * MIXED_R_HAT - 1


def mixing(draws: np.ndarray) -> Mixing:
    """Of draws shaped (chain, draw, component)."""
    with np.errstate(all="ignore"):
        sizes = array_stats.ess(draws, 0, 1, method="bulk")
        r_hats = np.nan_to_num(array_stats.rhat(draws, 0, 1), nan=np.inf, posinf=np.inf)
    return Mixing(float(np.median(sizes)), float(np.median(r_hats)), float(r_hats.max()))


def timed_sample(levels: Any, **options: Any) -> tuple[ml.Result, float]:
    """The result of a run in this process, and the CPU seconds of the whole call."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ml.SamplingWarning)  # the callers look at R-hat themselves
        started = time.process_time()
        result = ml.sample(levels, workers=0, progress=False, **options)
        return result, time.process_time() - started
