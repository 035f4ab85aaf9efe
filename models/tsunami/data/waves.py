"""From the height of the water column to the tsunami: bad readings, the tide and the peak."""

import warnings

import numpy as np
from numpy.typing import NDArray

from .event import Series
from .files import DataError
from .projection import Array
from .spikes import COARSEST_STEP, NOISE, Mask, bad_readings, largest_jump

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
_HIGHEST_WAVE = 30.0  # no tide or tsunami in deep water comes near this
_LONGEST_QUIET_GAP = 900.0  # a buoy that sees no wave reports every 15 minutes
_SMALLEST_PEAK = 0.005
_CREST_READINGS = 4  # on each side
_STEEPEST_CREST = 0.7  # of its height in a minute
_STRONGEST_SHAKING = 5.0  # metres of water


def detide(record: Series, begin: float, end: float) -> Series:
    """The surface anomaly from `begin` to `end`: the record without bad readings and the tide."""
    return separate(record, begin, end)[0]


def separate(
    record: Series, begin: float, end: float, shaking: tuple[float, float] = (0, 0)
) -> tuple[Series, Series]:
    """The good and the bad readings from `begin` to `end`, both without the tide.

    Seismic waves look like bad readings. Those in the span `shaking` are kept, unless some are too
    large to be seismic.
    """
    times, heights = record
    if not ((times >= begin) & (times <= end)).any():
        raise DataError(
            f"it has no readings from {begin / _HOUR:.1f} to {end / _HOUR:.1f} h after the "
            f"earthquake, and runs from {times[0] / _HOUR:.1f} to {times[-1] / _HOUR:.1f} h. "
            "Check the file, and that the origin time is in UTC"
        )
    near = (times >= begin - _TIDE_MARGIN) & (times <= end + _TIDE_MARGIN)
    times, heights = times[near], heights[near]
    bad = np.abs(heights - np.quantile(heights, 0.5, method="lower")) >= _HIGHEST_WAVE
    if np.ptp(times[~bad]) < _SHORTEST_RECORD:
        raise DataError(
            f"it spans {np.ptp(times[~bad]) / 60:.0f} minutes, and fitting the tide needs at least "
            f"{_SHORTEST_RECORD / 60:.0f}. Include the day before the earthquake"
        )
    anomaly = heights - _tide(times, heights, ~bad)
    bad[~bad] = bad_readings(times[~bad], anomaly[~bad])
    anomaly = heights - _tide(times, heights, ~bad)
    shaken = (times > shaking[0]) & (times < shaking[1])
    if np.all(np.abs(anomaly[shaken]) < _STRONGEST_SHAKING):
        bad &= ~shaken
    wanted = (times >= begin) & (times <= end)
    good, bad = wanted & ~bad, wanted & bad
    return Series(times[good], anomaly[good]), Series(times[bad], anomaly[bad])


def find_peak(
    series: Series, begin: float, end: float, name: str, dropped: Series | None = None
) -> tuple[float, float]:
    """Height and time of the highest crest from `begin` to `end`, between the readings.

    `dropped` are the record's bad readings, which messages name.
    """
    times, heights = series
    span = f"from {begin / 60:.0f} to {end / 60:.0f} min"
    inside = np.flatnonzero((times >= begin) & (times <= end))
    lost = np.empty(0) if dropped is None else dropped.times
    lost = lost[(lost >= begin) & (lost <= end)]
    if not inside.size:
        kind = "only bad" if lost.size else "no"
        raise DataError(f"it has {kind} readings {span}, when the wave is expected")
    top = inside[heights[inside].argmax()]
    where = f"its highest reading {span}, {heights[top]:.3f} m at {times[top] / 60:.1f} min,"
    if heights[top] < _SMALLEST_PEAK:
        spikes = f", apart from {lost.size} reading(s) that jump as spikes do" if lost.size else ""
        raise DataError(
            f"{where} is no more than noise{spikes}. Check the origin time and the position"
        )
    near = slice(max(top - 1, 0), top + 2)
    if times[near].size < 3 or np.diff(times[near]).max() > COARSEST_STEP:
        if (beside := lost[(lost > times[near][0]) & (lost < times[near][-1])]).size:
            raise DataError(
                f"{where} is beside {beside.size} bad readings (spikes) from {beside[0] / 60:.1f} "
                f"to {beside[-1] / 60:.1f} min, which hide the crest. Leave this buoy out"
            )
        raise DataError(
            f"{where} has no neighbour within {COARSEST_STEP / 60:.0f} min on one side, so the "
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
    height, time = float(height + slope * offset / 2), float(times[top] + offset)
    if doubts := _doubts(series, top, inside, lost, span):
        warnings.warn(
            f"Buoy {name}: {'; '.join(doubts)}. Its peak is taken as {height:.3f} m at "
            f"{time / 60:.1f} min. Check it with mlmc_dask_models.tsunami.plot_records(event).",
            stacklevel=2,
        )
    return height, time


def _doubts(
    series: Series, top: int, inside: NDArray[np.intp], lost: Array, span: str
) -> list[str]:
    """Reasons to look at a record whose highest reading of those `inside` is `top`."""
    times, heights = series
    doubts = []
    if lost.size:
        doubts.append(f"{lost.size} bad reading(s) {span} were dropped")
        after = np.searchsorted(times, lost).clip(1, times.size - 1)
        if (holes := times[after] - times[after - 1]).max() > COARSEST_STEP:
            doubts.append(
                f"that leaves a hole of {holes.max() / 60:.0f} min from "
                f"{times[after[holes.argmax()] - 1] / 60:.0f} min, which may hide a higher crest"
            )
    # What is left of bad readings is a crest that gains or loses most of its height in one step.
    around = slice(max(top - _CREST_READINGS, 0), top + _CREST_READINGS + 1)
    steps = np.abs(np.diff(heights[around])) / np.maximum(np.diff(times[around]) / 60, 1)
    if steps.max() > _STEEPEST_CREST * heights[top] + NOISE:
        doubts.append(f"the record jumps by {steps.max():.2f} m beside its crest, as spikes do")
    elif inside.size > 3:
        jump, time = largest_jump(times[inside], heights[inside])
        if jump > heights[top] / 5:
            doubts.append(f"the record jumps by {jump:.2f} m at {time / 60:.1f} min, as spikes do")
    return doubts


def _tide(times: Array, heights: Array, good: Mask) -> Array:
    """A harmonic fit to the good readings that discounts those far from it, such as the tsunami."""
    hours = (times - times.mean()) / _HOUR
    # Each column is scaled by its expected size: the mean level, a drift and the constituents.
    columns = [np.full(hours.size, _HIGHEST_WAVE), 1e-3 * hours]
    for period, amplitude in _CONSTITUENTS.values():
        phase = 2 * np.pi * hours / period
        columns += [amplitude * np.cos(phase), amplitude * np.sin(phase)]
    design, level = np.column_stack(columns), np.median(heights[good])
    # Weighting by time keeps the dense readings of the event from outvoting the calm ones.
    duration = good * np.minimum(np.gradient(times) / _LONGEST_QUIET_GAP, 1)
    weights = duration / NOISE**2
    for _ in range(30):
        normal = design.T @ (weights[:, None] * design) + np.eye(len(columns))
        tide = level + design @ np.linalg.solve(normal, design.T @ (weights * (heights - level)))
        weights = duration / (NOISE**2 + (heights - tide) ** 2)
    return tide
