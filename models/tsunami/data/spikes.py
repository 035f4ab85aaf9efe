"""Telling bad readings of a pressure sensor from the sea, in a record without its tide.

Size does not tell them apart, since a near tsunami is metres high. Continuity does: a wave grows
out of the readings before it, and a bad reading jumps.
"""

import math
from collections import deque

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray
from scipy.ndimage import median_filter

from .projection import Array

NOISE = 0.01  # metres: what is left of a calm record without its tide
COARSEST_STEP = 180.0  # seconds between readings that still resolve a crest

_SPEED_UP = 3.0  # how many times faster than in the last few readings the sea may move in the next
_ONSET_SPEED_UP = 16.0  # likewise at the foot of a wave, which goes on to steepen
_REMEMBERED_STEPS = 4
_LONGEST_BRIDGE = 6.0  # minutes
_LONGEST_FAULT = 3600.0  # seconds, after which an offset counts as the new level

Mask = NDArray[np.bool_]


def bad_readings(times: Array, heights: Array) -> Mask:
    """Clusters of any length and density, then the short spikes among the rest."""
    bad = np.zeros(times.size, bool)
    for test in _clusters, _spikes, _clusters:
        kept = np.flatnonzero(~bad)
        bad[kept] = test(times[kept], heights[kept])
    return bad


def largest_jump(times: Array, heights: Array) -> tuple[float, float]:
    """The size and time of the largest step that is far steeper than those on both sides."""
    steps = np.abs(np.diff(heights))
    paces = np.pad(steps / np.diff(times), 1, constant_values=np.inf)
    beside = np.maximum(paces[:-2], paces[2:]) * np.diff(times)
    jumps = steps * ((steps > _SPEED_UP * (beside + NOISE)) & (np.diff(times) <= COARSEST_STEP))
    return float(jumps.max()), float(times[jumps.argmax() + 1])


def _clusters(times: Array, heights: Array) -> Mask:
    """Readings that the sea reaches neither from the past nor from the future."""
    return _unreached(times, heights) & _unreached(-times[::-1], heights[::-1])[::-1]


def _unreached(times: Array, heights: Array) -> Mask:
    """Follow the sea through the record, and mark the readings that had to be stepped over."""
    minutes, levels = (times / 60).tolist(), heights.tolist()
    ahead = [*(60 * np.diff(heights) / np.diff(times)).tolist(), 0.0]  # the pace after each reading
    unreached = np.ones(times.size, bool)
    # The first readings may be bad themselves, so start from one near the tide.
    last = int(np.argmax(np.abs(heights) <= max(np.median(np.abs(heights)), 10 * NOISE)))
    unreached[last] = False
    paces = deque([0.0], _REMEMBERED_STEPS)  # in metres a minute
    for k in range(last + 1, times.size):
        step, span = levels[k] - levels[last], minutes[k] - minutes[last]
        interval = minutes[k] - minutes[k - 1]
        noise = NOISE * max(interval, 1)
        allowed = _SPEED_UP * (max(map(abs, paces)) * interval + noise) * min(k - last, 2) ** 0.5
        reached = abs(step) <= allowed
        if k == last + 1:
            if step and 1 < ahead[k] * interval / step < _ONSET_SPEED_UP:
                same_way = max(paces[-1] * math.copysign(interval, step), 0)
                reached |= abs(step) <= _ONSET_SPEED_UP * (same_way + noise)
        elif span <= _LONGEST_BRIDGE and abs(ahead[k] - paces[-1]) * interval <= allowed:
            # A flank goes on behind bad readings, at the mean of its paces on both sides.
            reached |= abs(step - span * (paces[-1] + ahead[k]) / 2) <= allowed
        # A reading that is much nearer to the bad one before it than to the sea is bad as well.
        if reached and abs(step) <= 2 * abs(levels[k] - levels[k - 1]):
            paces.append(step / span)
        elif k == last + 1 or times[k] - times[last] <= _LONGEST_FAULT:
            continue
        unreached[k], last = False, k
    return unreached


def _spikes(times: Array, heights: Array) -> Mask:
    """Runs of up to three readings that jump away and back far faster than the sea moves.

    A real crest, however sharp, has steep flanks next to it as well.
    """
    bad = np.zeros(heights.size, bool)
    steps = np.pad(np.diff(heights), 4)
    resolved = np.pad(np.diff(times) <= COARSEST_STEP, 4)
    off_level = np.abs(heights - median_filter(heights, 9))
    for length in range(1, min(4, heights.size - 1)):
        # Each row: four steps before the run, the jump in, steps inside, the jump out, four after.
        around = sliding_window_view(steps, length + 9)
        jump_in, jump_out = around[:, 4], around[:, 4 + length]
        others = np.abs(np.delete(around, [4, 4 + length], axis=1))
        typical = np.median(others, axis=1)
        pace = np.maximum(others[:, 3:-3].max(axis=1), typical)
        # Next to another bad reading the steps are steep too, but they lead the wrong way.
        flanks = np.maximum(around[:, 3] * np.sign(jump_in), around[:, -4] * np.sign(jump_out))
        crest_pace = np.max([flanks, others[:, 4:-4].max(axis=1, initial=0), typical], axis=0)
        threshold = np.minimum(3 * pace + NOISE, 10 * (crest_pace + NOISE))
        jump = np.minimum(np.abs(jump_in), np.abs(jump_out))
        found = (jump_in * jump_out < 0) & (jump > threshold)
        found &= off_level[1:-length] > jump / 2  # spares a good reading between two bad ones
        found &= sliding_window_view(resolved, length + 9)[:, 4:-4].all(axis=1)
        for offset in range(1, length + 1):
            bad[np.flatnonzero(found) + offset] = True
    return bad
