"""An estimate and its terms."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..checks import Array
from ..thresholds import HEAVY_TAIL, MIXED_R_HAT


class Variance(NamedTuple):
    """Of the QoI, by component."""

    value: Array
    error: Array  # by which to weigh it against another estimate
    widening: Array | float = 1.0  # for skewness, so that the error makes an interval
    unseen: Array | float = 0.0  # what one rare value more would add to it

    @property
    def widened_error(self) -> Array:
        return np.hypot(self.error, self.unseen) * self.widening


@dataclass(eq=False)
class Term:
    """Arrays have one entry for each component of the QoI."""

    samples: int
    mean: Array
    variance: Array  # of one sample
    squared_error: Array
    variance_change: Array  # what the term adds to the posterior variance
    acceptance: float = np.nan
    r_hat: float = np.nan
    r_hat_limit: float = MIXED_R_HAT
    tail_index: float = np.nan  # of this level's density over the coarser one's
    stuck: bool = False
    hopeless: bool = False  # so far from mixed that the spread seen says nothing
    least_weight: float = 1.0  # multi-index: the lightest corner's share, times the corners
    memory: float = 1.0  # the autocorrelation time of its chains' parameters, at most
    unseen: Array | float = 0.0  # the part of the squared error that is for events not yet seen
    unseen_variance: Array | float = 0.0  # what one such event would add to the QoI's variance
    third_cumulant: Array | float = 0.0  # of its mean
    skipped: bool = False
    spread: Array | float = 0.0  # of a correction: the variance of its finer level's QoI
    fine_mean: Array | None = None  # of a correction: the mean that goes with that variance
    first_order: bool = False  # so that one rejection makes it as large as the QoI

    @property
    def too_narrow_below(self) -> bool:
        return self.tail_index > HEAVY_TAIL

    @property
    def mixed(self) -> bool:
        return not (self.stuck or self.hopeless or self.r_hat > self.r_hat_limit)

    @property
    def in_doubt(self) -> bool:
        """Whether its error bar needs more samples before it can be believed."""
        return not self.mixed or self.too_narrow_below

    @property
    def autocorrelation_time(self) -> Array:
        """As its samples show it, so without the allowance for events not yet seen."""
        seen = np.maximum(self.squared_error - self.unseen, 0)
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.where(self.variance > 0, seen * self.samples / self.variance, np.nan)


@dataclass(eq=False)
class Estimate:
    terms: list[Term]
    mean: Array
    stderr: Array
    variance: Array
    skewness: Array  # of the estimate: its intervals hold only while that is small
    constant: np.ndarray  # by component: whether it never varied
