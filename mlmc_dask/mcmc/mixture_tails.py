"""Giving the mixture components in the posterior's tails, where burn-in has seldom been.

Without them a chain on a curved or skewed posterior enters a tail seldom and stays long, and a run
that has not done so yet looks more precise than it is.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..checks import Array
from ..levels.questions import Asking, ask
from ..thresholds import TAIL_DEPTH
from .mixture import Mixture
from .mixture_fit import fit_to_draws
from .search.climb import Mode

_ROUNDS = 6
_PARTS = 10
_RESAMPLED = 2000
_SHARE = 0.35  # of the jumps
_LEAST_EFFECTIVE = 4  # draws, for each parameter and one more


def evaluations_for_tails(size: int) -> int:
    return _ROUNDS * (128 + 64 * size)


def with_tails(
    present: Mixture, modes: Sequence[Mode], rng: np.random.Generator
) -> Asking[Mixture]:
    """By adaptive importance sampling of the tempered posterior (Cornuet et al., 2012).

    Each round's fit has wide tails of its own, so the next one reaches further along a ridge.
    """
    size = present.means.shape[1]
    temperature = 1 + (TAIL_DEPTH + math.sqrt(size)) / size
    tried, hot = [replace(present, roots=present.roots * temperature**0.5)], None
    points, heights = np.empty((0, size)), np.empty(0)
    for _ in range(_ROUNDS):
        new = tried[-1].draw(evaluations_for_tails(size) // _ROUNDS, rng)
        found = (yield from ask(0, new, with_predictions=False)).log_densities
        points, heights = np.vstack([points, new]), np.r_[heights, found]
        chances = np.logaddexp.reduce([one.log_density(points) for one in tried], axis=0)
        weights = _truncated(heights / temperature - chances)
        effective = 1 / weights.dot(weights) if weights.any() else 0.0
        if effective > _LEAST_EFFECTIVE * (size + 1):
            rows = np.searchsorted(weights.cumsum(), (np.arange(_RESAMPLED) + 0.5) / _RESAMPLED)
            hot = fit_to_draws(modes, points[rows], effective, _PARTS)
        tried.append(hot or tried[-1])
    return present if hot is None else present.joined(hot, _SHARE)


def _truncated(logs: Array) -> Array:
    """Weights that sum to one, of which none is over the mean times the root of their number."""
    logs = np.nan_to_num(logs, nan=-np.inf, posinf=-np.inf, neginf=-np.inf)
    if not np.isfinite(logs).any():
        return np.zeros(len(logs))
    weights = np.exp(logs - logs.max())
    weights = np.minimum(weights, weights.mean() * math.sqrt(len(weights)))
    return weights / weights.sum()
