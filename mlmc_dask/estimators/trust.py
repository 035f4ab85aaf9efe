"""Whether an error bar that meets the tolerance can be believed.

A run that stops as soon as its error looks small stops most readily when it has missed something
rare. These checks ask for enough samples that this is unlikely.
"""

from __future__ import annotations

import numpy as np

from ..checks import Array
from ..thresholds import (
    AMPLE_EFFECTIVE_SAMPLES,
    MOST_CONSTANT_SAMPLES,
    SHORT_RUN,
    SKEWED,
    SLIGHTLY_SKEWED,
)
from .terms import Estimate


def growth_for_trust(now: Estimate, tolerance: Array) -> Array:
    """By level, the factor by which the samples should grow first: all ones if they need not."""
    growth, coarsest = np.ones(len(now.terms)), now.terms[0]
    if not now.stderr.any():  # it may be a probability, which the rule of three bounds
        enough = min(3 / max(tolerance.min(), 1e-300), MOST_CONSTANT_SAMPLES)
        return growth * np.clip(enough / coarsest.samples, 1, 4)
    with np.errstate(all="ignore"):
        skewness, worst = typical_skewness(now, np.nan_to_num(now.stderr / tolerance))
    if skewness > SKEWED:
        growth *= 2
    # A chain on a skewed posterior makes long, rare excursions, and a short run shows only a hint
    # of them. Exploring is level 0's job, and cheapest there.
    effective = coarsest.samples / coarsest.autocorrelation_time[worst]
    lack = min(AMPLE_EFFECTIVE_SAMPLES / effective, SHORT_RUN / coarsest.samples)
    if skewness > SLIGHTLY_SKEWED and lack > 1:
        growth[0] = max(growth[0], min(1.2 * lack, 4))
    return growth


def typical_skewness(now: Estimate, errors: Array) -> tuple[float, int]:
    """Over the components with large errors, and the position of the largest.

    Of many components the worst is the one that met a rare value, which has widened its error.
    """
    worst = int(np.argmax(errors))
    large = errors >= errors[worst] / 3
    return float(np.median(np.abs(now.skewness[large]))) if large.any() else 0.0, worst
