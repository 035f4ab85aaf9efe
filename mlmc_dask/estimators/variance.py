"""The posterior variance of the QoI, from the finest draws and as much of the rest as helps.

With F and C a level's mean squares of its own states and of its offers, and S the estimate for
the level below, the estimate for this one is F - b (C - S). C - S has mean nought, so any b will
do. b = 1 is the telescoping sum, b = 0 the level's own draws, and the best b is worse than neither.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from ..checks import Array
from ..mcmc.tally import COARSE, FINE, pooled
from ..thresholds import RARE_SQUARE
from .collector import Collector
from .diagnostics import squared_error, third_cumulant
from .mixing import sources_of
from .terms import Variance

_Z_95 = 1.96
_MOST_SKEWNESS = 0.48  # beyond which that interval shrinks again


def variance_with_error(
    families: list[Collector], ladder: list[int], mean: Array
) -> Variance | None:
    """None where the series that it needs were not kept."""
    series = {f: f.second_moments.series(mean)[1] for f in families if f.second_moments}
    if len(series) < len(families) or not families:
        return None

    def error(parts: dict[Collector, Any]) -> Array:
        """Squared, of a sum over independent families."""
        return sum((_squared_error(f, part) for f, part in parts.items()), np.zeros(mean.size))

    value, below = np.zeros(mean.size), dict[Collector, Any]()
    for level in ladder:
        sources = sources_of(level, families)
        moments = None
        for _, total in sources:
            moments = pooled(moments, total.moments)
        if moments is None:
            return None
        squares = moments.squares / moments.count + (moments.mean - mean) ** 2
        fine, coarse = (
            {
                f: series[f][:, :, f.levels.index(level), side] * t.count / moments.count
                for f, t in sources
            }
            for side in (0, 1)
        )
        doubt = RARE_SQUARE**2 / moments.count
        if not below:
            value, below, unseen = squares[0], fine, doubt * error(fine)
            continue
        control = {f: coarse.get(f, 0.0) - part for f, part in below.items()}
        # The error is a parabola in b, which three values fix.
        at_0, at_1 = error(fine), error({f: fine.get(f, 0.0) - part for f, part in control.items()})
        bend = error(control)
        # A run that has missed the offers' tails finds b too large, unless the levels are close.
        noise = error({f: part - coarse[f] for f, part in fine.items()})
        with np.errstate(all="ignore"):
            slope = np.clip(
                np.nan_to_num((at_0 + bend - at_1) / (2 * (bend + doubt * noise))), 0, 1
            )
        own = squares[FINE] - slope * (squares[COARSE] - value)
        slope = np.where(own > 0, slope, 0.0)
        value = squares[FINE] - slope * (squares[COARSE] - value)
        below = {f: fine.get(f, 0.0) - slope * part for f, part in control.items()}
        unseen = slope**2 * unseen + doubt * error({f: fine[f] - slope * coarse[f] for f in fine})
    squared = error(below)
    third = sum(third_cumulant(part, _squared_error(f, part)) for f, part in below.items())
    with np.errstate(all="ignore"):
        skewness = np.nan_to_num(third / squared**1.5)
    return Variance(value, np.sqrt(squared + unseen), _widening(skewness))


def _widening(skewness: Array) -> Array:
    """To the far end of Hall's (1992) interval. A run that met few large squares has too small a
    variance, and too small an error for it."""
    skewness = np.clip(np.abs(skewness), 1e-6, _MOST_SKEWNESS)
    return (1 - np.cbrt(1 - skewness * (_Z_95 + skewness / 6))) * 3 / (skewness * _Z_95)


def _squared_error(family: Collector, series: Array) -> Array:
    assert family.second_moments is not None
    each = family.second_moments.steps_each
    error = squared_error(series, -(-family.cycle // each))
    return error * series.shape[1] * each / family.steps
