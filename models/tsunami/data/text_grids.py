"""Grids as text: ESRI ASCII, and GeoClaw's topo and dtopo types 1 to 3.

Types 2 and 3 and ESRI's have a header, then the values row by row from the north-west corner.
Type 1 lists its nodes: x, y and z, with the time in front for a dtopo.
"""

import math
import re
from collections.abc import Iterator
from itertools import islice

import numpy as np
from numpy.typing import NDArray

from .files import DataError, FilePath
from .finite_fault import is_finite_fault
from .projection import Array
from .raster import Axis, Raster, check_size, checked
from .text import read_lines, split_numbers, without_comment

MAX_GRID_BYTES = 500_000_000

_NUMBER = re.compile(r"[-+]?(\d+([.,]\d*)?|[.,]\d+)([ed][-+]?\d+)?|[-+]?nan", re.IGNORECASE)
_FAULT_HEADER = re.compile(r"(?=.*strike)(?=.*dip)(?=.*rake).*lat", re.IGNORECASE)
_TOPO = ("ncols", "nrows", "xlower", "ylower", "cellsize", "nodata")
_DTOPO = ("ncols", "nrows", "mt", "xlower", "ylower", "t0", "dx", "dy", "dt")
_LABELS = {name: name for name in (*_TOPO, *_DTOPO, "xllcorner", "yllcorner")}
_LABELS |= {"mx": "ncols", "my": "nrows", "nodata_value": "nodata", "nodataval": "nodata"}
_LABELS |= {
    axis + ending: axis + "lower"
    for axis in "xy"
    for ending in ("llcenter", "llcentre", "ll", "low")
}
_AXES = {
    "x": {"x", "lon", "long", "longitude"},
    "y": {"y", "lat", "latitude"},
    "t": {"t", "time"},
}
_LONGEST_TITLE = 200  # lines
_CHARACTERS_AT_ONCE = 2_000_000

Header = dict[str, list[float]]


def read_text_grid(path: FilePath) -> Raster | None:
    """The grid, or the last one of a series in time. None if the text is no grid."""
    lines = read_lines(path, MAX_GRID_BYTES)
    if is_finite_fault(lines):
        return None
    header, start = _labelled_header(lines)
    if "ncols" in header or "nrows" in header:
        return _with_header(header, _numbers(lines, start, path), path)
    head = list(islice(_content(lines, 0), _LONGEST_TITLE))
    first = next((k for k, (_, cells) in enumerate(head) if _is_data(cells)), None)
    if first is None or any(_FAULT_HEADER.match(lines[index][:2000]) for index, _ in head):
        return None
    start, cells = head[first]
    names = _column_names(lines[:start])
    if names or (len(cells) in (3, 4) and len(_floats(head[-1][1])) < 9):
        return _from_nodes(lines, start, names or list("txyz"[-len(cells) :]), path)
    if len(cells) > 1 or len(head) < first + 7:
        return None
    # GeoClaw reads a header by the order of its lines, so it need not have labels.
    labels = _DTOPO if _is_dtopo(head[first:], lines, path) else _TOPO
    rows = head[first : first + len(labels)]
    header = {name: _floats(cells) for name, (_, cells) in zip(labels, rows, strict=True)}
    return _with_header(header, _numbers(lines, rows[-1][0] + 1, path), path)


def _content(lines: list[str], start: int) -> Iterator[tuple[int, list[str]]]:
    """The index and the cells of each line that has any."""
    for index in range(start, len(lines)):
        if cells := split_numbers(without_comment(lines[index])):
            yield index, cells


def _is_data(cells: list[str]) -> bool:
    return bool(_NUMBER.fullmatch(cells[0])) or 2 * len(_floats(cells)) > len(cells)


def _floats(cells: list[str]) -> list[float]:
    numbers = filter(_NUMBER.fullmatch, cells)
    return [float(cell.lower().replace(",", ".").replace("d", "e")) for cell in numbers]


def _labelled_header(lines: list[str]) -> tuple[Header, int]:
    """Lines of a label and a value, in either order, and the index of the line after them."""
    header: Header = {}
    end = 0
    for index, line in enumerate(lines[:_LONGEST_TITLE]):
        cells = split_numbers(re.sub("[=:#!]", " ", line[:200]))
        labels = [_LABELS[cell.lower()] for cell in cells if cell.lower() in _LABELS]
        values = _floats(cells)
        if labels and values and (header or len(cells) == 2):
            if len(labels) == len(values):
                header |= {label: [value] for label, value in zip(labels, values, strict=True)}
            else:
                header[labels[0]] = values
            end = index + 1
        elif header and values:
            break
    return header, end


def _is_dtopo(head: list[tuple[int, list[str]]], lines: list[str], path: FilePath) -> bool:
    if len(head) <= len(_DTOPO) or any(len(cells) > 1 for _, cells in head[: len(_DTOPO)]):
        return False
    numbers = _numbers(lines, head[0][0], path)
    return numbers.size == len(_DTOPO) + numbers[:3].prod()


def _numbers(lines: list[str], start: int, path: FilePath) -> Array:
    """All numbers from a line on, however they are spread over lines."""
    parts = [np.empty(0)]
    step = max(_CHARACTERS_AT_ONCE // max(map(len, lines)), 1)
    for first in range(start, len(lines), step):
        chunk = lines[first : first + step]
        try:
            parts.append(np.array(" ".join(chunk).split(), float))
        except ValueError:
            parts += [_line(cells, first + k + 1, path) for k, cells in _content(chunk, 0)]
    return np.concatenate(parts)


def _line(cells: list[str], number: int, path: FilePath) -> Array:
    if len(values := _floats(cells)) < len(cells):
        bad = next(cell for cell in cells if not _NUMBER.fullmatch(cell))
        raise DataError(f"{path}, line {number}: {bad[:40]!r} is not a number.")
    return np.array(values)


def _with_header(header: Header, values: Array, path: FilePath) -> Raster:
    def entry(*labels: str, position: int = 0) -> float:
        for label in labels:
            if header.get(label) and math.isfinite(header[label][position]):
                return header[label][position]
        raise DataError(f"{path}: the grid's header has no {' or '.join(labels)}.")

    counts = [entry("mt") if "mt" in header else 1, entry("nrows"), entry("ncols")]
    if any(count < 1 or count % 1 for count in counts):
        raise DataError(f"{path}: the header's numbers of rows and columns must be whole.")
    times, rows, columns = map(int, counts)
    check_size("a side", max(rows, columns), path)
    if values.size != times * rows * columns:
        layers = f" at {times} times" if times > 1 else ""
        cause = " It may have been cut short." if values.size < times * rows * columns else ""
        raise DataError(
            f"{path} has {values.size} values, but its header announces {rows} rows of {columns}"
            f"{layers}, which makes {times * rows * columns}.{cause}"
        )
    axes = []
    for name, count, position in ("x", columns, 0), ("y", rows, -1):
        spacing = entry("cellsize", f"d{name}", position=position)
        if spacing <= 0:
            raise DataError(f"{path}: the size of a cell must be positive, not {spacing:g}.")
        corner = f"{name}llcorner"
        first = entry(corner, f"{name}lower") + (spacing / 2 if corner in header else 0)
        axes.append(Axis(name, first + spacing * np.arange(count)))
    grid = values[-rows * columns :].reshape(rows, columns)[::-1]
    # ESRI's default marks missing values when the header names none.
    grid = np.where(grid == header.get("nodata", [-9999.0])[0], np.nan, grid)
    return _in_memory(axes[0], axes[1], grid, "mt" in header, path)


def _from_nodes(lines: list[str], start: int, names: list[str], path: FilePath) -> Raster:
    axes = [next((axis for axis in _AXES if name in _AXES[axis]), "z") for name in names]
    if sorted(axes) not in (list("xyz"), list("txyz")):
        raise DataError(
            f"{path} has the columns {', '.join(names)}. A list of a grid's nodes has only the two "
            "coordinates and the value, and perhaps the time. A fault table needs lon, lat, depth, "
            "strike, dip, rake, length, width and slip."
        )
    numbers, width = _numbers(lines, start, path), len(names)
    # Counting is quicker than splitting every line, which is left for when the count is odd.
    if numbers.size != width * (len(lines) - start):
        for index, cells in _content(lines, start):
            if len(cells) != width:
                raise DataError(
                    f"{path}, line {index + 1} has {len(cells)} values instead of {width}."
                )
    table = dict(zip(axes, numbers.reshape(-1, width).T, strict=True))
    final = table["t"] == table["t"].max() if width == 4 else slice(None)
    (x, columns), (y, rows) = (np.unique(table[name][final], return_inverse=True) for name in "xy")
    if x.size * y.size > 4 * rows.size:
        raise DataError(
            f"{path} lists {rows.size} points that are not the nodes of a rectangular grid. "
            "Interpolate them to one first."
        )
    # A list may leave out nodes, such as those on land, but not so that it ends in mid-row.
    absent = max(x.size * y.size - rows.size, 0)
    if absent and (rows == rows[-1]).sum() + absent == x.size:
        raise DataError(f"{path} ends in the middle of a row. It may have been cut short.")
    grid = np.full((y.size, x.size), np.nan)
    grid[rows, columns] = table["z"][final]
    if not np.array_equal(grid[rows, columns], table["z"][final], equal_nan=True):
        raise DataError(f"{path} lists a node twice, with different values.")
    units = "" if "x" in names else "degrees"
    raster = _in_memory(Axis("x", x, units), Axis("y", y, units), grid, width == 4, path)
    return raster._replace(unsigned_depth="depth" in names)


def _column_names(title: list[str]) -> list[str] | None:
    """The first word of each name, if a line of the title is a header with both coordinates."""
    for line in reversed(title):
        line = re.sub(r"\(.*?\)|\[.*?\]|^\W+", "", line[:200].lower())
        cells = re.split(r"[,;|\t]" if re.search(r"[,;|\t]", line) else " ", line)
        names = [word[0] for cell in cells if (word := re.search("[a-z]+", cell))]
        is_remark = len(names) > 6 or _floats(split_numbers(line))  # "lon 140 to 150, lat ..."
        if len(names) >= 3 and not is_remark and all(_AXES[axis] & {*names} for axis in "xy"):
            return names
    return None


def _in_memory(x: Axis, y: Axis, grid: Array, moves: bool, path: FilePath) -> Raster:
    def load(rows: NDArray[np.intp], columns: NDArray[np.intp]) -> NDArray[np.float32]:
        values = grid[np.ix_(rows, columns)]
        return np.where(np.abs(values) < 1e30, values, np.nan).astype(np.float32)

    return Raster(checked(x, path), checked(y, path), load, moves=moves)
