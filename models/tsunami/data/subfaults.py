"""From the nine numbers of a published subfault to a patch, whichever point of it they give."""

import math
import re
from typing import NamedTuple

from .files import DataError, FilePath
from .okada import Patch
from .projection import Projection
from .text import parse_number

MAX_PATCHES = 2_000

METRES = {"km": 1e3, "m": 1.0, "cm": 1e-2, "mm": 1e-3}
DEGREES = {"": 1.0, "deg": 1.0, "rad": 180 / math.pi}
# For each quantity, its units and its range in metres or degrees. The ranges exceed anything on
# record, so a value outside them points to a wrong unit or swapped columns.
QUANTITIES = {
    "lon": (DEGREES, -360, 360),
    "lat": (DEGREES, -90, 90),
    "depth": (METRES, 0, 800e3),
    "strike": (DEGREES, -360, 450),  # some of SIFT's run on past north
    "dip": (DEGREES, 0, 90),
    "rake": (DEGREES, -360, 360),
    "length": (METRES, 100, 2000e3),
    "width": (METRES, 100, 500e3),
    "slip": (METRES, 0, 200),
}

Subfault = dict[str, float]  # the quantities, in metres and degrees


class Point(NamedTuple):
    """Where on a patch its position and its depth are given."""

    position: float  # down the dip from the top edge, as a share of the width
    depth: float  # likewise
    along: float = 0.0  # along the strike from the middle, as a share of the length


POINTS = {
    "top": Point(0, 0),
    "centre": Point(0.5, 0.5),
    "bottom": Point(1, 1),
    "sift": Point(1, 0),
    "corner": Point(0, 0, 0.5),
}
POINT_CHOICES = (
    "'top' for the middle of the top edge, 'centre', 'bottom' for the middle of the bottom edge, "
    "'corner' for the end of the top edge that the strike points to, or 'sift' for NOAA SIFT's "
    "convention: the position of the bottom edge's middle, with the depth of the top edge"
)
# The spellings of GeoClaw's coordinate_specification, and of .fsp files.
_OTHER_NAMES = {
    "top center": "top",
    "center": "centre",
    "centroid": "centre",
    "bottom center": "bottom",
    "noaa sift": "sift",
    "top upstrike corner": "corner",
}


def parse_point(name: object, argument: str) -> Point:
    words = " ".join(re.findall("[a-z]+", str(name).lower()))
    known = _OTHER_NAMES.get(words.replace("centre", "center"), words)
    if known not in POINTS:
        raise DataError(f"{argument} is {name!r}; give {POINT_CHOICES}.")
    return POINTS[known]


def agreed_point(stated: Point | None, given: Point | None, path: FilePath) -> Point | None:
    """The point that the file states or that the user gave. They must not differ."""
    if stated and given and stated != given:
        raise DataError(
            f"{path} itself says which point of a patch it gives, and fault_point names another. "
            "Leave out fault_point."
        )
    return stated or given


def parse_value(quantity: str, cell: str, mark: str | None, factor: float) -> float:
    """The cell in metres or degrees; else a ValueError saying why."""
    units, low, high = QUANTITIES[quantity]
    own_unit = next(unit for unit in filter(None, units) if units[unit] == factor)
    value = parse_number(re.sub(rf"(?<=\d)\s*(°|{own_unit})$", "", cell), mark) * factor
    if not low <= value <= high:
        raise ValueError(
            f"{cell} is outside {low / factor:g} to {high / factor:g}; check the column's unit"
        )
    return value


def check_count(count: int, path: FilePath) -> None:
    if count > MAX_PATCHES:
        raise DataError(
            f"{path} has more than the limit of {MAX_PATCHES} patches. "
            "Merge patches, or give the displacement as a grid."
        )


def to_patch(subfault: Subfault, point: Point, projection: Projection, where: str) -> Patch:
    lon, lat = subfault["lon"], subfault["lat"]
    dip, length, width = subfault["dip"], subfault["length"], subfault["width"]
    strike = subfault["strike"] + projection.north(lon, lat)
    sin, cos = math.sin(math.radians(strike)), math.cos(math.radians(strike))
    up_dip, back = point.position * width * math.cos(math.radians(dip)), point.along * length
    x, y = map(float, projection.to_metres(lon, lat))
    x, y = x - up_dip * cos - back * sin, y + up_dip * sin - back * cos
    depth = subfault["depth"] - point.depth * width * math.sin(math.radians(dip))
    if depth < -0.01 * width:  # a little is rounding in the table
        raise DataError(
            f"{where}: the patch sticks {-depth / 1e3:.1f} km out of the sea floor. Check its "
            "width, and look up which point of a patch the model's authors give."
        )
    return Patch(
        x, y, max(depth, 0.0), strike, dip, subfault["rake"], length, width, subfault["slip"]
    )
