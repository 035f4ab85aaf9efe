"""An event built from a user's own files."""

import math
import warnings
from collections.abc import Iterable, Sequence
from dataclasses import replace
from datetime import datetime, timedelta
from typing import Any

import numpy as np

from .arguments import Station, parse_box, parse_numbers, parse_position, parse_stations, parse_time
from .dart import read_dart
from .displacement import read_displacement
from .event import Buoy, Event
from .fields import Displacement
from .files import DataError, FilePath
from .projection import Array, Box, Projection
from .relief import DEPTHS_ADVICE, read_relief
from .waves import find_peak, separate

MAX_DISTANCE = 10_000e3  # from the epicentre to the farthest corner of the domain
MAX_END_TIME = 48 * 3600.0
MAX_DELAY = 1800.0

_GRAVITY = 9.81
_MARGIN = 300e3  # of the default domain around source and buoys, and the largest default shift
_SEISMIC_SPEED = 2000.0  # slower than the surface waves that shake a pressure sensor
_SHAKING_TIME = 600.0
_SERIES_MARGIN = 3600.0  # of record kept either side of the event, for plots


def event_from_files(
    relief: FilePath,
    source: FilePath,
    buoys: str | Iterable[Any],
    origin_time: str | datetime,
    epicentre: str | Sequence[float],
    *,
    domain_km: str | float | Sequence[float] | None = None,
    shift_km: str | float | Sequence[float] | None = None,
    end_time: str | float | None = None,
    delay: str | float = 0.0,
    name: str | None = None,
    fault_point: str | None = None,
) -> Event:
    """Read an event. Every argument may also be text, as typed on a command line.

    Parameters
    ----------
    relief
        A grid of longitude and latitude, such as GEBCO or ETOPO: NetCDF, GeoTIFF, ESRI ASCII or
        one of GeoClaw's topo types.
    source
        A grid of the sea floor's uplift, a finite-fault model or a table of patches.
    buoys
        (file, lon, lat) for each raw DART record; as text, "file,lon,lat;file,lon,lat".
        Two more numbers set the window, in seconds, in which its peak is found.
    origin_time
        When the earthquake began; in UTC unless it names a zone.
    epicentre
        (lon, lat), the centre of the projection.
    domain_km
        (x_min, x_max, y_min, y_max) from the epicentre, or one half-width. By default a square
        that reaches 300 km beyond the source and the buoys.
    shift_km
        The prior bounds of the shift, in the same form. By default 300 km each way, or as much as
        keeps the source in the domain.
    end_time
        Seconds to simulate. By default until the last observed peak has passed.
    delay
        Seconds from the origin time to time zero, when the model's sea floor moves.
    name
        For titles. By default the date.
    fault_point
        The point of a patch that a fault table gives, if it does not say so itself: "top",
        "centre", "bottom", "corner" or "sift".

    Returns
    -------
    Event
        For `setup(event=...)`. `plot_records` shows the peaks that were picked.

    Raises
    ------
    DataError
        An argument or a file cannot be used.

    Examples
    --------
    >>> event = event_from_files(
    ...     "gebco.nc", "basic_inversion.param", [("21418.txt", 148.694, 38.711)],
    ...     "2011-03-11 05:46:24", (142.372, 38.297),
    ... )  # doctest: +SKIP
    """
    projection = Projection(*parse_position(epicentre, "epicentre"))
    origin = parse_time(origin_time, "origin_time")
    stations = parse_stations(buoys)
    delay = _seconds(delay, "delay", 0, MAX_DELAY)
    latest = MAX_END_TIME if end_time is None else _seconds(end_time, "end_time", 1, MAX_END_TIME)
    domain = None if domain_km is None else parse_box(domain_km, "domain_km")
    shifts = None if shift_km is None else parse_box(shift_km, "shift_km")

    displacement = read_displacement(source, projection, fault_point)
    source_x, source_y = _strong_nodes(displacement)
    buoy_x, buoy_y = projection.to_metres([s.lon for s in stations], [s.lat for s in stations])
    for station, x, y in zip(stations, buoy_x, buoy_y, strict=True):
        _check_inside(station, x, y, domain)
    domain = domain or _square_around(np.append(source_x, buoy_x), np.append(source_y, buoy_y))
    _check_domain(domain, projection)
    room = _room_to_shift(domain, source_x, source_y)

    event = Event(
        name=name or f"Tsunami of {origin:%Y-%m-%d}",
        start=origin + timedelta(seconds=delay),
        end_time=latest,
        projection=projection,
        domain=domain,
        relief=read_relief(relief, projection, domain),
        displacement=displacement,
        buoys=(),
        shift_bounds=shifts or room,
    )
    observed = tuple(_observe(station, event, delay) for station in stations)
    if end_time is None:
        latest = max(buoy.window[1] for buoy in observed)
    return replace(event, buoys=observed, end_time=latest)


def _seconds(value: Any, argument: str, low: float, high: float) -> float:
    example = f"{low:g} to {high:g} seconds"
    (seconds,) = parse_numbers(value, (1,), argument, example)
    if not low <= seconds <= high:
        raise DataError(f"{argument} is {value!r}; give {example}.")
    return seconds


def _strong_nodes(displacement: Displacement) -> tuple[Array, Array]:
    """Where the sea floor moves by at least a tenth of its largest displacement."""
    size = np.abs(displacement.grid.values)
    rows, columns = np.nonzero(size >= size.max() / 10)
    return displacement.grid.x[columns], displacement.grid.y[rows]


def _square_around(x: Array, y: Array) -> Box:
    half = max(np.ptp(x), np.ptp(y)) / 2 + _MARGIN
    middles = (x.min() + x.max()) / 2, (y.min() + y.max()) / 2
    return Box(*(float(middle + side * half) for middle in middles for side in (-1, 1)))


def _check_inside(station: Station, x: float, y: float, domain: Box | None) -> None:
    where = (
        f"Buoy {station.name} at longitude {station.lon:g}, latitude {station.lat:g} "
        f"(x = {x / 1e3:.0f} km, y = {y / 1e3:.0f} km)"
    )
    if math.hypot(x, y) > MAX_DISTANCE:
        raise DataError(
            f"{where} is over the limit of {MAX_DISTANCE / 1e3:.0f} km from the epicentre. "
            "Check its position: west and south are negative."
        )
    if domain and not domain.contains(x, y):
        raise DataError(
            f"{where} is outside the domain, {domain}. Check its position, or widen domain_km."
        )


def _check_domain(domain: Box, projection: Projection) -> None:
    advice = "Give a smaller domain_km, in kilometres, or leave out the farthest buoys."
    if math.hypot(max(map(abs, domain[:2])), max(map(abs, domain[2:]))) > MAX_DISTANCE:
        raise DataError(
            f"The domain, {domain}, reaches over the limit of {MAX_DISTANCE / 1e3:.0f} km from "
            f"the epicentre. {advice}"
        )
    if any(domain.contains(*map(float, projection.to_metres(0, pole))) for pole in (-90, 90)):
        raise DataError(f"The domain, {domain}, holds a pole. {advice}")


def _room_to_shift(domain: Box, x: Array, y: Array) -> Box:
    source = Box(x.min(), x.max(), y.min(), y.max())
    room = Box(*np.clip(np.subtract(domain, source), -_MARGIN, _MARGIN).tolist())
    if not room.contains(0, 0):
        raise DataError(
            f"The source, {source}, is not inside the domain, {domain}. Widen domain_km."
        )
    return room


def _observe(station: Station, event: Event, delay: float) -> Buoy:
    x, y = map(float, event.projection.to_metres(station.lon, station.lat))
    if (height := float(event.relief(x, y))) >= 0:
        raise DataError(
            f"Buoy {station.name} at longitude {station.lon:g}, latitude {station.lat:g} is on "
            f"land, {height:.0f} m high. Check its position: west and south are negative. "
            f"{DEPTHS_ADVICE}"
        )
    searched = begin, end = station.window or _expected_window(station.name, x, y, event, delay)
    record = read_dart(station.path, event.start)
    try:
        shaking = -delay, min(_end_of_shaking(x, y) - delay, begin)
        last = min(end, MAX_END_TIME) + _SERIES_MARGIN
        series, dropped = separate(record, -_SERIES_MARGIN, last, shaking)
        peak_height, peak_time = find_peak(series, begin, end, station.name, dropped)
    except DataError as error:
        raise DataError(f"{station.path}: {error}.") from None
    if peak_time >= event.end_time:
        raise DataError(
            f"Buoy {station.name} peaks at {peak_time:.0f} s, after the end_time of "
            f"{event.end_time:.0f} s. Raise end_time, or leave it out."
        )
    if station.window is None:
        # A simulated wave has no shaking before it, and need not be followed long past the peak.
        begin, end = 0.0, min(end, peak_time + max(600.0, 0.1 * peak_time))
    window = begin, min(end, event.end_time)
    return Buoy(station.name, x, y, peak_height, peak_time, window, series, dropped, searched)


def _end_of_shaking(x: float, y: float) -> float:
    """Seconds after the origin time."""
    return math.hypot(x, y) / _SEISMIC_SPEED + _SHAKING_TIME


def _expected_window(
    name: str, x: float, y: float, event: Event, delay: float
) -> tuple[float, float]:
    """From after the seismic shaking until the leading waves have passed."""
    source_x, source_y = _strong_nodes(event.displacement)
    distances = np.hypot(source_x - x, source_y - y)
    along, nearest = np.linspace(0, 1, 200), distances.argmin()
    depths = -event.relief(x + along * (source_x[nearest] - x), y + along * (source_y[nearest] - y))
    earliest = distances.min() / math.sqrt(_GRAVITY * depths.max()) - delay
    # The wave goes round land and shoals on the straight path, so they count as deeper water.
    slowness = np.mean(1 / np.sqrt(_GRAVITY * np.maximum(depths, depths.max() / 4)))
    latest = 1.1 * distances.max() * slowness + 1200

    calm = _end_of_shaking(x, y) - delay
    if earliest < calm:
        warnings.warn(
            f"Buoy {name} is so near the source that the wave may arrive while the ground still "
            "shakes. Check its peak with plot_records(event), and give the buoy a window if it is "
            "wrong.",
            stacklevel=2,
        )
    # Half the travel time allows for a source that is nearer than the files say.
    return float(max(min(max(calm, earliest / 2), earliest), 0)), float(latest)
