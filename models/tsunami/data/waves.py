"""From the height of the water column to the tsunami: bad readings, the tide and the peak."""

import warnings

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray
from scipy.ndimage import median_filter

from .event import Series
from .files import DataError
from .projection import Array

_HOUR = 3600.0
_TIDE_MARGIN = 24 * _HOUR  # of record, either side of the event, that the tide is fitted to
_SHORTEST_RECORD = 2 * _HOUR
# Period in hours and the deep-ocean amplitude to expect in metres. Those amplitudes regularise
# the fit, so that a record too short to tell the constituents apart still gives a smooth tide.
_CONSTITUENTS = {
    "O1": (25.8193, 0.3),
    "K1": (23.9345, 0.3),
    "N2": (12.6583, 0.1),
    "M2": (12.4206, 0.5),
    "S2": (12.0, 0.2),
    "M3": (8.2804, 0.003),
    "M4": (6.2103, 0.003),
}
_NOISE = 0.01  # metres: what is left of a calm record without its tide
_HIGHEST_WAVE = 30.0  # no tide or tsunami in deep water comes near this
_COARSEST_STEP = 180.0  # seconds between readings that still resolve a crest
_LONGEST_QUIET_GAP = 900.0  # a buoy that sees no wave reports every 15 minutes
_SMALLEST_PEAK = 0.005


def detide(record: Series, begin: float, end: float) -> Series:
    """The surface anomaly from `begin` to `end`: the record without bad readings and the tide."""
    times, heights = record
    if not ((times >= begin) & (times <= end)).any():
        raise DataError(
            f"it has no readings from {begin / _HOUR:.1f} to {end / _HOUR:.1f} h after the "
            f"earthquake, and runs from {times[0] / _HOUR:.1f} to {times[-1] / _HOUR:.1f} h. "
            "Check the file, and that the origin time is in UTC"
        )
    near = (times >= begin - _TIDE_MARGIN) & (times <= end + _TIDE_MARGIN)
    near &= np.abs(heights - np.quantile(heights[near], 0.5, method="lower")) < _HIGHEST_WAVE
    times, heights = times[near], heights[near]
    if np.ptp(times) < _SHORTEST_RECORD:
        raise DataError(
            f"it spans {np.ptp(times) / 60:.0f} minutes, and fitting the tide needs at least "
            f"{_SHORTEST_RECORD / 60:.0f}. Include the day before the earthquake"
        )
    anomaly = heights - _tide(times, heights)
    keep = ~_spikes(times, anomaly) & (times >= begin) & (times <= end)
    return Series(times[keep], anomaly[keep])


def find_peak(series: Series, begin: float, end: float, name: str) -> tuple[float, float]:
    """Height and time of the highest crest from `begin` to `end`, between the readings."""
    times, heights = series
    span = f"from {begin / 60:.0f} to {end / 60:.0f} min"
    inside = np.flatnonzero((times >= begin) & (times <= end))
    if not inside.size:
        raise DataError(f"it has no readings {span}, when the wave is expected")
    top = inside[heights[inside].argmax()]
    where = f"its highest reading {span}, {heights[top]:.3f} m at {times[top] / 60:.1f} min,"
    if heights[top] < _SMALLEST_PEAK:
        raise DataError(f"{where} is no more than noise. Check the origin time and the position")
    near = slice(max(top - 1, 0), top + 2)
    if times[near].size < 3 or np.diff(times[near]).max() > _COARSEST_STEP:
        raise DataError(
            f"{where} has no neighbour within {_COARSEST_STEP / 60:.0f} min on one side, so the "
            "crest is not resolved. Check the origin time, or give the buoy another window"
        )
    if heights[near].max() > heights[top]:
        raise DataError(f"{where} is on the flank of a higher wave. Give the buoy a wider window")
    gap = np.diff([begin, *times[inside], end]).max()
    if gap > _LONGEST_QUIET_GAP:
        message = f"Buoy {name} has a gap of {gap / 60:.0f} min {span}; it may hide a higher wave."
        warnings.warn(message, stacklevel=2)
    curvature, slope, height = np.polyfit(times[near] - times[top], heights[near], 2)
    offset = -slope / (2 * curvature) if np.ptp(heights[near]) else 0.0
    return float(height + slope * offset / 2), float(times[top] + offset)


def _tide(times: Array, heights: Array) -> Array:
    """A harmonic fit that gives little weight to readings far from it, such as the tsunami."""
    hours = (times - times.mean()) / _HOUR
    # Each column is scaled by its expected size: the mean level, a drift and the constituents.
    columns = [np.full(hours.size, _HIGHEST_WAVE), 1e-3 * hours]
    for period, amplitude in _CONSTITUENTS.values():
        phase = 2 * np.pi * hours / period
        columns += [amplitude * np.cos(phase), amplitude * np.sin(phase)]
    design, level = np.column_stack(columns), np.median(heights)
    # Weighting by time keeps the dense readings of the event from outvoting the calm ones.
    duration = np.minimum(np.gradient(times) / _LONGEST_QUIET_GAP, 1)
    weights = duration / _NOISE**2
    for _ in range(30):
        normal = design.T @ (weights[:, None] * design) + np.eye(len(columns))
        tide = level + design @ np.linalg.solve(normal, design.T @ (weights * (heights - level)))
        weights = duration / (_NOISE**2 + (heights - tide) ** 2)
    return tide


def _spikes(times: Array, heights: Array) -> NDArray[np.bool_]:
    """Runs of up to three readings that jump away and back far faster than the sea moves.

    A real crest, however sharp, has steep flanks next to it as well.
    """
    bad = np.zeros(heights.size, bool)
    steps = np.pad(np.diff(heights), 4)
    resolved = np.pad(np.diff(times) <= _COARSEST_STEP, 4)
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
        threshold = np.minimum(3 * pace + _NOISE, 10 * (crest_pace + _NOISE))
        jump = np.minimum(np.abs(jump_in), np.abs(jump_out))
        found = (jump_in * jump_out < 0) & (jump > threshold)
        found &= off_level[1:-length] > jump / 2  # spares a good reading between two bad ones
        found &= sliding_window_view(resolved, length + 9)[:, 4:-4].all(axis=1)
        for offset in range(1, length + 1):
            bad[np.flatnonzero(found) + offset] = True
    return bad
