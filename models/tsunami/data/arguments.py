"""Arguments that describe an event, given as Python values or as text from a command line."""

import ast
import math
import os
import re
from collections.abc import Iterable, Mapping
from datetime import UTC, datetime
from pathlib import Path
from typing import Any, NamedTuple

from .files import DataError, FilePath
from .projection import Box

MAX_BUOYS = 200

_BUOY_EXAMPLE = "'21418.txt,148.694,38.711;21419.txt,155.736,44.455'"
_COORDINATE = r"([-+]?[\d.]+)\s*°?\s*([NSEW])"


class Station(NamedTuple):
    """A DART file, where it was recorded and, if the user chose it, when to find its peak."""

    name: str
    path: FilePath
    lon: float
    lat: float
    window: tuple[float, float] | None


def parse_numbers(value: Any, counts: tuple[int, ...], argument: str, example: str) -> list[float]:
    """Finite numbers from a number, a sequence, or text such as "1,2" or "(1, 2)"."""
    items = value
    if isinstance(value, str):
        items = re.findall(r"[^\s,;()\[\]]+", value.replace("−", "-"))
    try:
        numbers = [float(item) for item in (items if isinstance(items, Iterable) else [items])]
    except (TypeError, ValueError):
        numbers = []
    if len(numbers) not in counts or not all(map(math.isfinite, numbers)):
        raise DataError(f"{argument} is {value!r}; give {example}.")
    return numbers


def parse_position(value: Any, argument: str) -> tuple[float, float]:
    """(lon, lat) in degrees. With hemisphere letters, as in "38.3N 142.4E", either comes first."""
    text = ",".join(map(str, value)) if isinstance(value, list | tuple) else str(value)
    if lettered := re.fullmatch(rf"\s*{_COORDINATE}[\s,]*{_COORDINATE}\s*", text.upper()):
        sides = {lettered[2]: lettered[1], lettered[4]: lettered[3]}
        value = [sides.get("E", f"-{sides.get('W')}"), sides.get("N", f"-{sides.get('S')}")]
    example = "longitude and latitude in degrees, as in 142.372,38.297"
    lon, lat = parse_numbers(value, (2,), argument, example)
    if abs(lat) >= 90 or abs(lon) > 360:
        raise DataError(f"{argument} has longitude {lon:g} and latitude {lat:g}; give {example}.")
    return lon, lat


def parse_box(value: Any, argument: str) -> Box:
    """A box in metres, from its four bounds in kilometres or from one half-width."""
    example = "x_min,x_max,y_min,y_max in km from the epicentre, or one half-width"
    numbers = parse_numbers(value, (1, 4), argument, example)
    bounds = numbers if len(numbers) == 4 else [-numbers[0], numbers[0]] * 2
    box = Box(*(1e3 * bound for bound in bounds))
    if box.x_min >= box.x_max or box.y_min >= box.y_max:
        raise DataError(f"{argument} is {value!r}, which is empty; give {example}.")
    return box


def parse_time(value: Any, argument: str) -> datetime:
    """An instant in UTC, which is also the zone of a time that names none."""
    text = re.sub(r"\s*(UTC|GMT)$", "", str(value).strip().upper())
    try:
        time = datetime.fromisoformat(text)
    except ValueError:
        time = None
    if time is None or len(text) <= len("2011-03-11"):
        raise DataError(
            f"{argument} is {value!r}; give a date and time such as 2011-03-11T05:46:24 (UTC) "
            "or 2011-03-11T14:46:24+09:00."
        )
    return time.astimezone(UTC) if time.tzinfo else time.replace(tzinfo=UTC)


def parse_stations(value: Any) -> list[Station]:
    """Entries (file, lon, lat) or (file, lon, lat, from, to), or a mapping from file to those."""
    entries = _entries(value)
    if not 1 <= len(entries) <= MAX_BUOYS:
        raise DataError(
            f"buoys has {len(entries)} entries; give 1 to {MAX_BUOYS}, as in {_BUOY_EXAMPLE}."
        )
    stations = [_station(entry) for entry in entries]
    names = [station.name for station in stations]
    if len(set(names)) < len(names):
        stations = [station._replace(name=Path(station.path).stem) for station in stations]
        names = [station.name for station in stations]
    if repeated := [name for name in names if names.count(name) > 1]:
        raise DataError(f"buoys has two files named {repeated[0]}; give each buoy its own name.")
    return stations


def _entries(value: Any) -> list[Any]:
    if isinstance(value, str) and value.lstrip().startswith(("[", "(", "{")):
        try:
            value = ast.literal_eval(value.strip())
        except (ValueError, SyntaxError, TypeError):
            raise DataError(
                f"buoys is {value!r}; put file names in quotes, or write {_BUOY_EXAMPLE}."
            ) from None
    if isinstance(value, str):
        return [entry for entry in re.split("[;\n]", value) if entry.strip()]
    if isinstance(value, Mapping):
        return [(path, *_parts(place)) for path, place in value.items()]
    entries = list(value) if isinstance(value, Iterable) else [value]
    one_buoy = len(entries) > 1 and isinstance(entries[1], int | float)
    return [entries] if one_buoy else entries


def _parts(entry: Any) -> list[Any]:
    if isinstance(entry, str):
        return [part.strip() for part in entry.split(",")]
    return list(entry) if isinstance(entry, Iterable) else [entry]


def _station(entry: Any) -> Station:
    parts = _parts(entry)
    if len(parts) not in (3, 5) or not isinstance(parts[0], str | os.PathLike):
        raise DataError(
            f"buoys has the entry {entry!r}; give a file, a longitude and a latitude for each, "
            f"as in {_BUOY_EXAMPLE}."
        )
    path, window = parts[0], None
    lon, lat = parse_position(parts[1:3], f"The position of {path}")
    if parts[3:]:
        example = "two ascending times in seconds"
        begin, end = parse_numbers(parts[3:], (2,), f"The window of {path}", example)
        if not 0 <= begin < end:
            raise DataError(f"The window of {path} is {begin:g} to {end:g}; give {example}.")
        window = begin, end
    # NDBC names its files after the station: 21418.dart, 21418t2011.txt.gz.
    number = re.search(r"(?<!\d)\d{5}(?!\d)", Path(path).name)
    return Station(number[0] if number else Path(path).stem, path, lon, lat, window)
