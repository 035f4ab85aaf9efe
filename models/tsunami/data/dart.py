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
_NAMES = (
    {"yy", "yyyy", "yr", "year"},
    {"mo", "mon", "month"},
    {"dd", "dy", "day"},
    {"hh", "hr", "hour"},
    {"mm", "mn", "min", "minute"},
    {"ss", "s", "sec", "second"},
    {"t", "type", "mode"},
    {"height"},
)
_MISSING = {"", "MM", "NA", "N/A", "#N/A", "NAN", "NULL", "-"}
_GAP = 9999.0
_DATA_LINE = re.compile(r"""[\s"'|,;]*\d[\d.]*["']?[\s,;|]+["']?\d""")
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
    """The eight cells of each reading, by line number. Titles and comments are skipped."""
    rows = {}
    order, width = list(range(8)), 8  # NDBC's, unless a header says otherwise
    for number, line in enumerate(lines, 1):
        cells = _split(line[:1000])
        if not _DATA_LINE.match(line):
            if named := _named_columns(cells):
                order, width = named, len(cells)
            # What is left to read here is a row whose first column is a label.
            if line.lstrip().startswith("#") or sum(map(str.isdigit, cells)) < 7:
                continue
        if len(cells) <= max(order) or any(cells[width:]):
            raise DataError(
                f"{path}, line {number} has {len(cells)} values instead of {width}. "
                f"NDBC's DART format is {_COLUMNS}."
            )
        rows[number] = [cells[index] for index in order]
    if not rows:
        raise DataError(f"{path} has no DART readings: lines of {_COLUMNS}, as NDBC writes them.")
    return rows


def _named_columns(cells: list[str]) -> list[int] | None:
    """Where a header puts each of the eight columns; None if the line is no header."""
    names = [(re.findall("[a-z]+", cell.lower()) or [""])[0] for cell in cells]
    if names.count("mm") == 2:  # only the place next to the hour tells minute from month
        first, second = (index for index, name in enumerate(names) if name == "mm")
        beside_hour = [_NAMES[3] & {*names[max(i - 1, 0) : i + 2]} for i in (first, second)]
        names[second if beside_hour[0] and not beside_hour[1] else first] = "month"
    order = [[index for index, name in enumerate(names) if name in known] for known in _NAMES]
    return [indices[0] for indices in order] if all(order) else None


def _split(line: str) -> list[str]:
    line = re.sub(r"^\s*#|\s#\s.*", "", line)
    for delimiter in ";|\t,":
        if line.count(delimiter) >= 5:
            cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
            return [cell.strip(" \t\"'") for cell in cells]
    return re.sub(r"\s[(\[]\w*[)\]]", "", line).split()


def _reading(row: list[str], mark: str | None) -> tuple[datetime, int, float]:
    try:
        year, month, day, hour, minute, second, mode = map(_whole_number, row[:7])
        time = datetime(year + 2000 * (year < 100), month, day, hour, minute, second, tzinfo=UTC)
    except (ValueError, OverflowError):
        raise ValueError(f"{' '.join(row[:7])!r} is not a time and mode, {_COLUMNS[:-7]}") from None
    if mode not in _MODES:
        raise ValueError(f"the sampling mode T is {mode}, but must be 1, 2 or 3")
    return time, mode, _GAP if row[7].upper() in _MISSING else parse_number(row[7], mark)


def _whole_number(cell: str) -> int:
    # A spreadsheet may have saved 11 as 11.0, and 2011 as 2,011.
    return int(cell if cell.isdigit() else re.sub("[.,]0+$|(?<=^2)[ .,](?=...$)", "", cell))
