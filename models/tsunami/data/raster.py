"""One field on a rectangular grid, whatever the format of its file."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .files import DataError, FilePath
from .projection import Array

MAX_AXIS_NODES = 2_000_000

_METRES = {"": 1.0, "m": 1.0, "km": 1e3, "cm": 1e-2, "mm": 1e-3, "ft": 0.3048, "feet": 0.3048}
_METRES |= {"foot": 0.3048} | {
    prefix + word: factor
    for prefix, factor in (("", 1.0), ("kilo", 1e3), ("centi", 1e-2), ("milli", 1e-3))
    for word in ("metre", "metres", "meter", "meters")
}

Indices = NDArray[np.intp]


class Axis(NamedTuple):
    name: str
    nodes: Array  # in the file's order
    units: str = ""  # empty if the file does not say


class Raster(NamedTuple):
    """A field that may still be on disk."""

    x: Axis
    y: Axis
    #: Given rows and columns in metres, positive up, with NaN where the file has no value.
    load: Callable[[Indices, Indices], NDArray[np.float32]]
    unsigned_depth: bool = False  # it is called a depth, and does not say which way is positive
    moves: bool = False  # its format is one for the motion of the sea floor


def check_size(name: str, count: int, path: FilePath) -> None:
    if count > MAX_AXIS_NODES:
        raise DataError(f"{path}: {name} has more than the limit of {MAX_AXIS_NODES} nodes.")


def checked(axis: Axis, path: FilePath) -> Axis:
    if not np.isfinite(axis.nodes).all() or np.unique(axis.nodes).size < 2:
        raise DataError(
            f"{path}: {axis.name} needs two or more different values and no missing ones."
        )
    return axis


def metres_per_unit(name: str, units: str, path: FilePath) -> float:
    """The length of `units`; metres if there are none."""
    first_word = (units.lower().split() or [""])[0]  # as in "meters above sea level"
    if first_word not in _METRES:
        raise DataError(f"{path}: {name} is in {units!r}; use m, km, cm, mm or ft.")
    return _METRES[first_word]
