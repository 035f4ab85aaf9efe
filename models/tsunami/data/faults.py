"""Fault tables: one rectangular patch a row, with units in the column names."""

import csv
import math
import re
from collections.abc import Sequence
from itertools import zip_longest
from pathlib import Path

from .files import DataError, FilePath
from .okada import Patch
from .projection import Projection
from .text import decimal_mark, parse_number, read_lines

MAX_PATCHES = 2_000

_HEADER = "lon,lat,top_depth_km,strike,dip,rake,length_km,width_km,slip_m"
_METRES = {"km": 1e3, "m": 1.0, "cm": 1e-2, "mm": 1e-3}
_DEGREES = {"": 1.0, "deg": 1.0, "rad": 180 / math.pi}
# For each quantity, its units and its range in metres or degrees. The ranges exceed anything on
# record, so a value outside them points to a wrong unit or swapped columns.
_QUANTITIES = {
    "lon": (_DEGREES, -360, 360),
    "lat": (_DEGREES, -90, 90),
    "depth": (_METRES, 0, 800e3),
    "strike": (_DEGREES, -360, 360),
    "dip": (_DEGREES, 0, 90),
    "rake": (_DEGREES, -360, 360),
    "length": (_METRES, 100, 2000e3),
    "width": (_METRES, 100, 500e3),
    "slip": (_METRES, 0, 200),
}
_SYNONYMS = {
    word: meaning
    for meaning, words in {
        "lon": ("long", "longitude", "lng"),
        "lat": ("latitude",),
        "centre": ("center", "centroid"),
        "km": ("kilometres", "kilometers"),
        "m": ("metres", "meters"),
        "deg": ("degree", "degrees"),
        "rad": ("radians",),
        "": ("in", "of", "fault", "angle", "e", "east", "n", "north"),
    }.items()
    for word in words
}


def read_faults(path: FilePath, projection: Projection) -> list[Patch]:
    """The patches of a fault table, in projected metres."""
    lines = read_lines(path)
    header_index, delimiter = _find_header(lines, path)
    header = _split(lines[header_index], delimiter)
    rows = _rows(lines, header_index, delimiter, path)
    if rows and _is_unit_row(rows[min(rows)]):
        units = rows.pop(min(rows))
        header = [" ".join(pair).strip() for pair in zip_longest(header, units, fillvalue="")]
    columns, centred = _columns(header, path)
    if not rows:
        raise DataError(f"{path} has column names but no patches.")
    mark = decimal_mark(
        row[index] for row in rows.values() for index, _ in columns.values() if index < len(row)
    )

    patches = []
    for number, row in rows.items():
        where = f"{path}, line {number}"
        if any(row[len(header) :]):
            raise DataError(
                f"{where} has {len(row)} values under {len(header)} column names. "
                "Numbers with a decimal comma need semicolons between them."
            )
        cells = [cell for cell, _ in zip_longest(row, header, fillvalue="")]
        values = {}
        for quantity, (index, factor) in columns.items():
            try:
                values[quantity] = _value(quantity, cells[index], mark, factor)
            except ValueError as error:
                raise DataError(f"{where}, column {header[index]!r}: {error}.") from None
        patches.append(_patch(values, centred, projection, where))
    return patches


def write_faults(
    path: FilePath, patches: Sequence[Patch], projection: Projection, comment: str
) -> None:
    """Write a table that `read_faults` reads back."""
    lines = [f"# {comment}", _HEADER]
    for patch in patches:
        lon, lat = map(float, projection.to_degrees(patch.x, patch.y))
        strike = patch.strike - projection.north(lon, lat)
        lines.append(
            f"{lon:.4f},{lat:.4f},{patch.top_depth / 1e3:.2f},{strike:.2f},{patch.dip:.2f},"
            f"{patch.rake:.2f},{patch.length / 1e3:.2f},{patch.width / 1e3:.2f},{patch.slip:.2f}"
        )
    Path(path).write_text("\n".join(lines) + "\n", encoding="utf-8")


def _split(line: str, delimiter: str) -> list[str]:
    line = line.strip().lstrip("#%") if delimiter == " " else line
    if delimiter == " ":
        # "slip (m)" is one name, not two.
        return re.findall(r"\S+(?:\s+[(\[]\S*[)\]])?", line)
    try:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    except csv.Error:
        return [line]
    return [cell.strip().strip("'") for cell in cells]


def _words(name: str) -> set[str]:
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower()
    return {_SYNONYMS.get(word, word) for word in re.findall("[a-z]+", spaced)} - {""}


def _find_header(lines: list[str], path: FilePath) -> tuple[int, str]:
    """The line and the delimiter that give the most known column names."""
    best, found = 2, None
    for index, line in enumerate(lines[:200]):
        for delimiter in ",;\t| ":
            names = [_words(cell) & _QUANTITIES.keys() for cell in _split(line[:2000], delimiter)]
            score = len({min(name) for name in names if len(name) == 1})
            # On a tie the later line wins: a comment that describes the columns comes first.
            if score > best or (found and score == best and index > found[0] and line[0] != "#"):
                best, found = score, (index, delimiter)
    if found is None:
        raise DataError(f"{path} has no line of column names. A fault table starts: {_HEADER}")
    return found


def _columns(header: list[str], path: FilePath) -> tuple[dict[str, tuple[int, float]], bool]:
    """Each quantity's column and factor to metres or degrees, and whether rows give centres."""
    columns: dict[str, tuple[int, float]] = {}
    points: set[str] = set()
    for index, name in enumerate(header):
        words = _words(name)
        quantity = min(words & _QUANTITIES.keys(), default="")
        unit = words - {quantity, "top", "centre"}
        if not quantity or len(unit) > 1 or not unit <= {*_METRES, *_DEGREES}:
            continue  # some other column, such as "slip rate"
        units = _QUANTITIES[quantity][0]
        if min(unit, default="") not in units:
            example = f"{quantity}_{'m' if quantity == 'slip' else next(filter(None, units))}"
            raise DataError(
                f"{path}: column {name!r} needs its unit in its name, as in {example}. "
                f"Known units: {', '.join(filter(None, units))}."
            )
        if quantity in columns:
            first = header[columns[quantity][0]]
            raise DataError(f"{path}: both {first!r} and {name!r} give the {quantity}. Keep one.")
        columns[quantity] = index, units[min(unit, default="")]
        points |= words & {"top", "centre"}
    if missing := [quantity for quantity in _QUANTITIES if quantity not in columns]:
        raise DataError(
            f"{path} has no column for {', '.join(missing)}. It has {', '.join(header)}; "
            f"a fault table starts: {_HEADER}"
        )
    if len(points) != 1:
        raise DataError(
            f"{path} does not say which one point of a patch its lon, lat and depth give. Name the "
            "depth top_depth_km for the middle of the top edge, or centre_depth_km for the centre."
        )
    return columns, "centre" in points


def _rows(
    lines: list[str], header_index: int, delimiter: str, path: FilePath
) -> dict[int, list[str]]:
    """The cells of each patch, by line number."""
    rows = {}
    numbered = enumerate(lines[header_index + 1 :], header_index + 2)
    for number, line in numbered:
        if not line.strip(',;|\t"`-: ') or line.lstrip('" ').startswith(("#", "%")):
            continue
        if line.count('"') % 2:  # a quoted cell that goes on in the next lines
            for _, rest in numbered:
                line += " " + rest
                if rest.count('"') % 2:
                    break
            else:
                raise DataError(f"{path}, line {number} opens a quote that is never closed.")
        if line != lines[header_index]:  # joined tables repeat their header
            rows[number] = _split(line, delimiter)
        if len(rows) > MAX_PATCHES:
            raise DataError(
                f"{path} has more than the limit of {MAX_PATCHES} patches. "
                "Merge patches, or give the displacement as a grid."
            )
    return rows


def _is_unit_row(cells: list[str]) -> bool:
    return not re.search(r"\d", "".join(cells))


def _value(quantity: str, cell: str, mark: str | None, factor: float) -> float:
    units, low, high = _QUANTITIES[quantity]
    own_unit = next(unit for unit in filter(None, units) if units[unit] == factor)
    value = parse_number(re.sub(rf"(?<=\d)\s*(°|{own_unit})$", "", cell), mark) * factor
    if not low <= value <= high:
        raise ValueError(
            f"{cell} is outside {low / factor:g} to {high / factor:g}; check the column's unit"
        )
    return value


def _patch(values: dict[str, float], centred: bool, projection: Projection, where: str) -> Patch:
    x, y = map(float, projection.to_metres(values["lon"], values["lat"]))
    strike = values["strike"] + projection.north(values["lon"], values["lat"])
    depth, dip, width = values["depth"], values["dip"], values["width"]
    if centred:
        up_dip = width / 2 * math.cos(math.radians(dip))
        x -= up_dip * math.cos(math.radians(strike))
        y += up_dip * math.sin(math.radians(strike))
        depth -= width / 2 * math.sin(math.radians(dip))
        if depth < -0.01 * width:  # a little is rounding in the table
            raise DataError(
                f"{where}: the patch sticks {-depth / 1e3:.1f} km out of the sea floor. "
                "If the table gives top edges, name the depth top_depth_km."
            )
    return Patch(
        x, y, max(depth, 0.0), strike, dip, values["rake"], values["length"], width, values["slip"]
    )
