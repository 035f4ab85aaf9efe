"""Whether an error bar that meets the tolerance can be believed.

A run that stops as soon as its error looks small stops most readily when it has missed something
rare. These checks ask for enough samples that this is unlikely.
"""

from __future__ import annotations

import numpy as np

from ..checks import Array
from .telescope import Estimate

SKEWED = 0.2  # Cochran's rule for a normal interval: about 25 rare events
_SLIGHTLY_SKEWED = 0.03
_AMPLE_EFFECTIVE_SAMPLES = 1500
_MOST_CONSTANT_SAMPLES = 100_000


def growth_for_trust(now: Estimate, tolerance: Array) -> Array:
    """By level, the factor by which the samples should grow first: all ones if they need not."""
    growth, coarsest = np.ones(len(now.terms)), now.terms[0]
    if not now.stderr.any():  # it may be a probability, which the rule of three bounds
        enough = min(3 / max(tolerance.min(), 1e-300), _MOST_CONSTANT_SAMPLES)
        return growth * np.clip(enough / coarsest.samples, 1, 4)
    with np.errstate(all="ignore"):
        worst = int(np.argmax(np.nan_to_num(now.stderr / tolerance)))
    skewness = abs(now.skewness[worst])
    if skewness > SKEWED:
        growth *= 2
    # A chain on a skewed posterior makes long, rare excursions, and a short run shows only a hint
    # of them. Exploring is level 0's job, and cheapest there.
    effective = coarsest.samples / coarsest.autocorrelation_time[worst]
    if skewness > _SLIGHTLY_SKEWED and effective < _AMPLE_EFFECTIVE_SAMPLES:
        growth[0] = max(growth[0], min(1.2 * _AMPLE_EFFECTIVE_SAMPLES / effective, 4))
    return growth
