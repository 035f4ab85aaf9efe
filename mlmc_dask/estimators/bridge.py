"""The ratio of two densities' integrals from draws of both (Meng and Wong, 1996).

Each draw counts with a weight between 0 and 1, so neither density needs the heavier tails, or the
other's support.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from scipy.special import log_expit, logsumexp

from ..checks import Array

_FARTHEST = 1e12  # that the solution is looked for from a typical log ratio


class Bridge(NamedTuple):
    log_ratio: float  # NaN if the draws have no place in common
    upper: list[Array]  # the influence of each draw
    lower: list[Array]
    shared: float  # how many of the lower draws might as well be upper ones


def bridge(upper: list[Array], lower: list[Array], odds: float = 1.0) -> Bridge:
    """Both hold the log of the upper density over the lower, at the draws of the one they name.

    `odds` is about the effective number of upper draws over that of lower ones.
    """
    from scipy.optimize import brentq  # takes a while, and workers never need it

    ups, lows = (np.concatenate([part.ravel() for part in parts]) for parts in (upper, lower))
    if not (np.isfinite(ups).any() and np.isfinite(lows).any()):
        return Bridge(math.nan, upper, lower, 0.0)

    def log_sums(middle: float) -> tuple[float, float]:
        return logsumexp(log_expit(middle - ups)), logsumexp(log_expit(lows - middle))

    def imbalance(middle: float) -> float:
        return float(np.subtract(*log_sums(middle))) + math.log(odds * lows.size / ups.size)

    centre, reach = float(np.median(ups[np.isfinite(ups)])), 4.0
    while imbalance(centre - reach) > 0 or imbalance(centre + reach) < 0:
        reach *= 8
        if reach > _FARTHEST:
            return Bridge(math.nan, upper, lower, 0.0)
    middle = brentq(imbalance, centre - reach, centre + reach, xtol=1e-9)
    up, low = log_sums(middle)
    return Bridge(
        middle + math.log(odds),
        [1 / ups.size - np.exp(log_expit(middle - part) - up) for part in upper],
        [np.exp(log_expit(part - middle) - low) - 1 / lows.size for part in lower],
        math.exp(low),
    )
