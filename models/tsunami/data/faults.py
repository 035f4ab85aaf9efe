"""Fault tables: one rectangular patch a row, with units in the column names."""

import csv
import re
import warnings
from collections.abc import Sequence
from itertools import zip_longest
from pathlib import Path

from .files import DataError, FilePath
from .finite_fault import is_finite_fault, read_finite_fault
from .okada import Patch
from .projection import Projection
from .subfaults import (
    DEGREES,
    MAX_PATCHES,
    METRES,
    POINT_CHOICES,
    POINTS,
    QUANTITIES,
    Point,
    Subfault,
    agreed_point,
    check_count,
    parse_point,
    parse_value,
    to_patch,
)
from .text import decimal_mark, read_lines, without_comment

__all__ = ["MAX_PATCHES", "read_faults", "write_faults"]

_HEADER = "lon,lat,top_depth_km,strike,dip,rake,length_km,width_km,slip_m"
_POINT_WORDS = {"top", "centre", "bottom"}
_SIFT_NAME = re.compile(r"[a-z]{2}sz-?[a-z]\d+", re.IGNORECASE)  # of a unit source: acszb31
_SIFT_UNITS = {"depth": "km", "length": "km", "width": "km", "slip": "m"}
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


def read_faults(
    path: FilePath, projection: Projection, fault_point: str | None = None
) -> list[Patch]:
    """The patches of a fault table or a finite-fault model, in projected metres."""
    given = None if fault_point is None else parse_point(fault_point, "fault_point")
    lines = read_lines(path)
    if is_finite_fault(lines):
        return read_finite_fault(lines, path, projection, given)
    header_index, delimiter = _find_header(lines, path)
    header = _split(lines[header_index], delimiter)
    rows = _rows(lines, header_index, delimiter, path)
    if rows and _is_unit_row(rows[min(rows)]):
        units = rows.pop(min(rows))
        header = [" ".join(pair).strip() for pair in zip_longest(header, units, fillvalue="")]
    sift_names = any(_SIFT_NAME.fullmatch(cell) for row in rows.values() for cell in row)
    stated, default_units = _geoclaw_preamble(lines[:header_index], path)
    if sift_names or given == POINTS["sift"]:
        default_units = default_units or _SIFT_UNITS
    columns = _columns(header, default_units, path)
    if not rows:
        raise DataError(f"{path} has column names but no patches.")
    mark = decimal_mark(
        row[index] for row in rows.values() for index, _ in columns.values() if index < len(row)
    )

    subfaults = {}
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
                values[quantity] = parse_value(quantity, cells[index], mark, factor)
            except ValueError as error:
                raise DataError(f"{where}, column {header[index]!r}: {error}.") from None
        subfaults[where] = values
    point = agreed_point(_point_in_names(header, columns, path) or stated, given, path)
    point = _settled_point(point, sift_names, list(subfaults.values()), path)
    return [to_patch(values, point, projection, where) for where, values in subfaults.items()]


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
            names = [_words(cell) & QUANTITIES.keys() for cell in _split(line[:2000], delimiter)]
            score = len({min(name) for name in names if len(name) == 1})
            # On a tie the later line wins: a comment that describes the columns comes first.
            if score > best or (found and score == best and index > found[0] and line[0] != "#"):
                best, found = score, (index, delimiter)
    if found is None:
        raise DataError(
            f"{path} has no line of column names, which a fault table needs: lon, lat, depth, "
            "strike, dip, rake, length, width and slip. Nor is it a .param, .fsp or UCSB model, "
            "or a grid in one of GeoClaw's or ESRI's formats."
        )
    return found


def _geoclaw_preamble(lines: list[str], path: FilePath) -> tuple[Point | None, dict[str, str]]:
    """The point and the units that GeoClaw writes above its own tables."""
    text = "\n".join(lines)
    if not (found := re.search(r"coordinate_specification:\s*([\w ]+)", text)):
        return None, {}
    units = dict.fromkeys(_SIFT_UNITS, "m") if "Units: {" in text else {}
    units |= re.findall(r"'(\w+)': '(\w+)'", text)
    return parse_point(found[1].strip(), f"{path}: coordinate_specification"), units


def _columns(
    header: list[str], default_units: dict[str, str], path: FilePath
) -> dict[str, tuple[int, float]]:
    """Each quantity's column, and its factor to metres or degrees."""
    columns: dict[str, tuple[int, float]] = {}
    for index, name in enumerate(header):
        words = _words(name)
        quantity = min(words & QUANTITIES.keys(), default="")
        others = words - {quantity, *_POINT_WORDS}
        if not quantity or len(others) > 1 or not others <= {*METRES, *DEGREES}:
            continue  # some other column, such as "slip rate"
        units, unit = QUANTITIES[quantity][0], min(others, default=default_units.get(quantity, ""))
        if unit not in units:
            choices = " or ".join(f"{quantity}_{known}" for known in units if known)
            raise DataError(
                f"{path}: column {name!r} needs its unit in its name. Look up which it is: "
                f"{choices}. For a table from NOAA's SIFT, give fault_point='sift' instead."
            )
        if quantity in columns:
            first = header[columns[quantity][0]]
            raise DataError(f"{path}: both {first!r} and {name!r} give the {quantity}. Keep one.")
        columns[quantity] = index, units[unit]
    if missing := [quantity for quantity in QUANTITIES if quantity not in columns]:
        raise DataError(
            f"{path} has no column for {', '.join(missing)}. It has {', '.join(header)}; "
            "a fault table needs lon, lat, depth, strike, dip, rake, length, width and slip."
        )
    return columns


def _point_in_names(
    header: list[str], columns: dict[str, tuple[int, float]], path: FilePath
) -> Point | None:
    """A point named on the position or on the depth alone holds for both."""
    lon, lat, depth = (
        _words(header[columns[quantity][0]]) & _POINT_WORDS for quantity in ("lon", "lat", "depth")
    )
    position, depth = lon | lat or depth, depth or lon | lat
    if len(position) > 1 or len(depth) > 1:
        raise DataError(f"{path}: its lon, lat and depth name more than one point of a patch each.")
    return Point(POINTS[min(position)].position, POINTS[min(depth)].depth) if position else None


def _settled_point(
    point: Point | None, sift_names: bool, subfaults: list[Subfault], path: FilePath
) -> Point:
    """The point that the file or the user names, or else SIFT's if the patches are SIFT's."""
    if sift_names and len(subfaults) > 500 and all(values["slip"] == 1 for values in subfaults):
        raise DataError(
            f"{path} is SIFT's catalogue of unit sources, not an earthquake. Keep the rows of "
            "those that slipped, and put in their slip."
        )
    if sift_names and point not in (None, POINTS["sift"]):
        warnings.warn(
            f"{path} lists SIFT's unit sources, but is read as its header or fault_point says. "
            "SIFT gives the position of the bottom edge's middle and the depth of the top edge; "
            "for that, call the depth just depth_km and leave out fault_point.",
            stacklevel=2,
        )
    if point or sift_names:
        return point or POINTS["sift"]
    reach = f"{max(values['width'] for values in subfaults) / 1e3:.0f} km"
    if all((v["length"], v["width"], abs(v["rake"])) == (100e3, 50e3, 90) for v in subfaults):
        warnings.warn(
            f"{path} does not say which point of a patch it gives. Its patches are those of NOAA's "
            "SIFT, so it is read as SIFT gives them: the position of the bottom edge's middle, "
            "with the depth of the top edge. Confirm that with fault_point='sift', or give "
            f"another fault_point, which moves the source by up to {reach}.",
            stacklevel=2,
        )
        return POINTS["sift"]
    raise DataError(
        f"{path} does not say which point of a patch its lon, lat and depth give, and a wrong "
        f"guess moves the source by up to {reach}. Look it up where the table came from, and give "
        f"fault_point: {POINT_CHOICES}."
    )


def _rows(
    lines: list[str], header_index: int, delimiter: str, path: FilePath
) -> dict[int, list[str]]:
    """The cells of each patch, by line number."""
    rows = {}
    numbered = enumerate(lines[header_index + 1 :], header_index + 2)
    for number, line in numbered:
        if not without_comment(line).strip(',;|\t"`-: '):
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
        check_count(len(rows), path)
    return rows


def _is_unit_row(cells: list[str]) -> bool:
    return not re.search(r"\d", "".join(cells))
