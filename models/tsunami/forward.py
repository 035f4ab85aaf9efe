"""From the position of the source to the peaks at the buoys."""

from dataclasses import replace
from numbers import Integral
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike
from scipy.interpolate import CubicSpline

from . import seafloor
from .data import Event
from .solver import (
    SUBCELLS,
    AderDG,
    Basin,
    FiniteVolume,
    Scheme,
    Series,
    UnlimitedAderDG,
    last_influence,
)
from .solver.basin import Array, Boundary

_MOST_CELLS = 4000
_DRY_DEPTH = 1e-3
_CALM = 1e-5  # metres: ripples below this do not wake the sea ahead of the wave


class BuoyModel:
    """`model(shift)`: each buoy's peak height in metres, then each one's peak time in minutes.

    The shift (east, north) of the event's displacement is in kilometres. Only the uplift under the
    sea makes a wave. If the event is `offshore_only`, the result is None for a shift that moves the
    centre of the uplift from the sea onto land. `cells` counts the scheme's cells along the longer
    side of the domain. `relief` is "full", "smoothed", "flat" (at the depth that keeps the travel
    time to the buoys) or a depth in metres. Over a flat bottom, ADER-DG runs without its limiter.
    """

    def __init__(
        self,
        event: Event,
        cells: int,
        relief: seafloor.Relief = "full",
        *,
        scheme: Literal["dg", "fv"] = "dg",
        boundary: Boundary = "open",
        threads: int = 1,
    ) -> None:
        check_options(cells, scheme, boundary, threads)
        self.event, self._threads = event, int(threads)
        self._scheme: type[Scheme] = FiniteVolume
        if scheme == "dg":
            self._scheme = AderDG if relief in ("smoothed", "full") else UnlimitedAderDG
        west, east, south, north = event.domain
        width = max(east - west, north - south) / cells
        split = SUBCELLS if scheme == "dg" else 1
        shape = (
            split * max(round((north - south) / width), 2),
            split * max(round((east - west) / width), 2),
        )
        bed = seafloor.bed(event, shape, relief)
        self.basin = Basin(bed, event.domain, boundary, dry_depth=_DRY_DEPTH)
        self._uplift = seafloor.Uplift(event.displacement, event.domain, shape)
        self._centre = seafloor.source_centre(event.displacement)
        # A source that is published under land cannot be held to the rule.
        self._offshore_only = event.offshore_only and event.relief(*self._centre) < 0
        # A flat bottom has no coast to keep the land's uplift from the water.
        coastless = relief not in ("smoothed", "full") and not self._offshore_only
        self._wet = seafloor.sea_share(event, shape) if coastless else 1.0
        self._gauges = [(buoy.x, buoy.y) for buoy in event.buoys]
        self._windows = np.minimum([buoy.window for buoy in event.buoys], event.end_time)
        self._needed_until = last_influence(self.basin, self._gauges, self._windows[:, 1])

    def __call__(self, shift: ArrayLike) -> Array | None:
        if self._offshore_only and self.event.relief(*(self._centre + _in_metres(shift))) >= 0:
            return None
        simulation = self.simulation(shift, for_peaks=True)
        return self.peaks(simulation.run(self._windows.max(), self._gauges))

    def simulation(self, shift: ArrayLike = (0, 0), *, for_peaks: bool = False) -> Scheme:
        """The sea just after the earthquake, ready to run.

        With `for_peaks`, it will skip the water that can no longer reach a buoy within its window.
        """
        # The water column rides on the sea floor, and dry land stays dry.
        uplift = self._wet * self._uplift(_in_metres(shift))
        return self._scheme(
            replace(self.basin, bed=self.basin.bed + uplift),
            np.maximum(self.basin.bed, 0.0) + uplift,
            threads=self._threads,
            calm=_CALM,
            needed_until=self._needed_until if for_peaks else None,
        )

    def series(self, shift: ArrayLike = (0, 0), until: float | None = None) -> Series:
        """The surface at the buoys, up to `until` seconds or else the event's end."""
        until = self.event.end_time if until is None else until
        return self.simulation(shift).run(until, self._gauges)

    def peaks(self, series: Series) -> Array:
        """The model's outputs for these series."""
        heights, times = np.transpose(
            [
                interpolated_peak(series.times, heights, *window)
                for heights, window in zip(series.heights.T, self._windows, strict=True)
            ]
        )
        return np.concatenate([heights, times / 60])


def check_options(cells: int, scheme: str, boundary: str, threads: int) -> None:
    """Refuse what `BuoyModel` cannot use, before any work is done."""
    for name, count, least, most in ("cells", cells, 2, _MOST_CELLS), ("threads", threads, 1, 256):
        if not (isinstance(count, Integral) and least <= count <= most):
            raise ValueError(f"{name} must be an integer from {least} to {most}, not {count!r}")
    if scheme not in ("dg", "fv"):
        raise ValueError(f"scheme must be 'dg' or 'fv', not {scheme!r}")
    if boundary not in ("open", "wall"):
        raise ValueError(f"boundary must be 'open' or 'wall', not {boundary!r}")


def interpolated_peak(
    times: Array, heights: Array, begin: float, end: float
) -> tuple[float, float]:
    """The height and time of the maximum in a window, on the cubic spline through the samples.

    A spline has no kinks at the samples, so the peak moves smoothly as the wave does.
    """
    spline = CubicSpline(times, heights)
    turns = spline.derivative().roots(extrapolate=False)
    candidates = np.append(turns[(begin < turns) & (turns < end)], [begin, end])
    values = spline(candidates)
    return float(values.max()), float(candidates[values.argmax()])


def _in_metres(shift: ArrayLike) -> Array:
    kilometres = np.asarray(shift, dtype=float)
    if kilometres.shape != (2,) or not np.isfinite(kilometres).all():
        raise ValueError(f"the shift must be two finite numbers, in kilometres, not {shift!r}")
    return 1e3 * kilometres
