"""Raw DART records, as the National Data Buoy Center (NDBC) distributes them."""

import csv
import re
from datetime import UTC, datetime

import numpy as np
import pandas as pd

from .event import Series
from .files import DataError, FilePath
from .text import decimal_mark, parse_number, read_lines

_COLUMNS = "YY MM DD hh mm ss T HEIGHT"
_ORDERS = ("ymdhmsth", "ymdhmsmh")  # initials, with the seventh column called T or mode
_MISSING = {"", "MM", "NA", "N/A", "#N/A", "NAN", "NULL", "-"}
_GAP = 9999.0
_DATA_LINE = re.compile(r"""[\s"'|,;]*\d+["']?[\s,;|]+["']?\d""")
# Sampling modes, best first: a 1-minute mean, then the noisier 15-second and 15-minute readings.
_MODES = (2, 3, 1)


def read_dart(path: FilePath, start: datetime) -> Series:
    """The height of the water column, once for each time, in seconds after `start`."""
    rows = _rows(read_lines(path), path)
    mark = decimal_mark(row[-1] for row in rows.values())
    readings = []
    for number, row in rows.items():
        try:
            time, mode, height = _reading(row, mark)
        except ValueError as error:
            raise DataError(f"{path}, line {number}: {error}.") from None
        if abs(height) != _GAP:
            readings.append(((time - start).total_seconds(), _MODES.index(mode), height))
    if not readings:
        raise DataError(f"{path} has no valid heights: every line marks a gap.")
    table = pd.DataFrame(readings, columns=["time", "rank", "height"])
    best = table.groupby(["time", "rank"])["height"].median().groupby("time").first()
    return Series(np.array(best.index, float), np.array(best, float))


def _rows(lines: list[str], path: FilePath) -> dict[int, list[str]]:
    """The cells of each reading, by line number. Titles, comments and headers are skipped."""
    rows = {}
    for number, line in enumerate(lines, 1):
        if _DATA_LINE.match(line):
            rows[number] = _split(line)
        elif not rows:
            _check_header(line, f"{path}, line {number}")
    if not rows:
        raise DataError(f"{path} has no DART readings: lines of {_COLUMNS}, as NDBC writes them.")
    return rows


def _check_header(line: str, where: str) -> None:
    names = re.findall("[a-z]+", re.sub(r"[(\[].*?[)\]]|_\w+", "", line[:200].lower()))
    initials = "".join(name[0] for name in names)
    if initials not in _ORDERS and sorted(initials) in map(sorted, _ORDERS):
        raise DataError(f"{where}: the columns must be in NDBC's order, {_COLUMNS}.")


def _split(line: str) -> list[str]:
    line = line.partition(" #")[0] if not line.endswith("#N/A") else line
    cells = line.split()
    for delimiter in ";|\t,":
        if line.count(delimiter) >= 7:
            cells = next(csv.reader([line[:1000]], delimiter=delimiter, skipinitialspace=True))
            break
    cells = [cell.strip(" \t\"'") for cell in cells]
    while cells and not cells[0]:
        del cells[0]
    while len(cells) > 8 and not cells[-1]:
        del cells[-1]
    return cells or [""]


def _reading(row: list[str], mark: str | None) -> tuple[datetime, int, float]:
    if len(row) != 8:
        raise ValueError(f"found {len(row)} values where NDBC's DART format has 8, {_COLUMNS}")
    try:
        year, month, day, hour, minute, second, mode = map(_whole_number, row[:7])
        time = datetime(year + 2000 * (year < 100), month, day, hour, minute, second, tzinfo=UTC)
    except (ValueError, OverflowError):
        raise ValueError(f"{' '.join(row[:7])!r} is not a time and mode, {_COLUMNS[:-7]}") from None
    if mode not in _MODES:
        raise ValueError(f"the sampling mode T is {mode}, but must be 1, 2 or 3")
    return time, mode, _GAP if row[7].upper() in _MISSING else parse_number(row[7], mark)


def _whole_number(cell: str) -> int:
    # A spreadsheet may have saved 11 as 11.0.
    return int(cell if cell.isdigit() else re.sub("[.,]0+$", "", cell))
