"""Rows of numbers, with or without titles, a header and a row of units above them."""

from __future__ import annotations

import math
import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ...checks import shown
from . import fields
from .assignments import is_assignment
from .header import Header, fitted, probes, readings
from .lines import Line

_RULE = re.compile(r"(?=[-=_+|:\s]*?[-=_]{3})[-=_+|:\s]*+")
_THOUSANDS = re.compile(r"[+-]?[1-9][0-9]{0,2},[0-9]{3}")


class Table(NamedTuple):
    header: Header
    first: Line  # of its rows

    @property
    def line(self) -> Line:
        return self.header.line


def first_table(lines: list[Line], numbered_names: bool = True) -> Table | None:
    """The first rows of numbers, if a header stands above them."""
    above: list[Line] = []
    body = _filled(lines)
    for at, line in enumerate(body):
        if _RULE.fullmatch(line.text):
            continue
        is_row = fields.starts_with_value(line.text) and not _is_units(line)
        if is_row and (table := _under_numbers(body[at:], numbered_names)):
            return table
        if is_row or any(map(fields.is_value, fields.fields_of(line.text))):
            header = _header_above(above, line)
            if header and (is_row or header.labels):
                return Table(header, line)
        if is_row:
            break
        above.append(line)
    return None


def table_with(lines: list[Line], names: Sequence[str]) -> Table | None:
    """The first one that has these columns. Its header may be a comment."""
    body = [line for line in _filled(lines) if not _RULE.fullmatch(line.text)]
    numbers = [line.number for line in body]
    found, misfit = None, None
    for header in _headers_with(lines, names):
        if found and header.line.number >= found.first.number:
            break
        at = int(np.searchsorted(numbers, header.line.number, side="right"))
        below = body[at : at + 2]
        if len(below) == 2 and _describes_columns(header, *below):
            del below[0]
        if not below or (found and found.line is header.line):
            continue
        fit = fitted(header, below[0], asked=True)
        if fit and any(map(fields.starts_with_value, fit.cells(below[0]) or ())):
            found = Table(fit, below[0])
        elif fields.starts_with_value(below[0].text) and not is_assignment(header.line):
            misfit = misfit or header.misfit(below[0])
    if found is None and misfit:
        raise misfit
    return found


def names_in(lines: list[Line]) -> list[str]:
    """For a message: those above the first numbers."""
    if table := first_table(lines, numbered_names=False):
        return table.header.names
    if header := probes(lines):
        return header.names
    at = next((at for at, line in enumerate(lines) if fields.starts_with_value(line.text)), 1)
    return next((header.names for line in lines[:at][-1:] for header in readings(line)), [])


def read_all(lines: list[Line], table: Table | None) -> list[float]:
    if table is None:
        return _bare(_filled(lines))
    header = table.header
    for line in lines:
        if line.number < table.first.number:
            if line is not header.line or not header.delimiter or " " in line.text.strip():
                line.check_is_no_failure()
            if line.number < header.line.number and is_assignment(line):
                raise line.error(f"may be a title or a result: {fields.WAYS_OUT}")
    rows = list(_rows(lines, table, alone=True))
    if len(rows) == len(header.names) == 1 and (title := _filled(lines)[0]) is not header.line:
        raise title.error(f"is not a number: {fields.WAYS_OUT}")
    return _values(header, rows, range(len(header.names)))


def by_name(lines: list[Line], table: Table, names: Sequence[str]) -> list[float]:
    positions = []
    for name in names:
        first, *others = _matches(table.header, name)
        if others:
            raise table.line.error(f"has several columns {name!r}: give positions, counted from 0")
        positions.append(first)
    return _values(table.header, list(_rows(lines, table)), positions)


def by_position(lines: list[Line], positions: Sequence[int]) -> list[float]:
    table = first_table(lines, numbered_names=False)
    if table is None:
        first = next((line for line in lines if fields.starts_with_value(line.text)), None)
        if first is None:
            raise ValueError("none of its lines starts with a number")
        _check_gaps([line for line in lines if fields.starts_with_value(line.text)])
        try:
            fields.check_commas(first.text, any("." in line.text for line in lines))
        except ValueError as error:
            raise first.error(error) from None
        cells = next(Header(first, []).splits(first), fields.fields_of(first.text))
        table = Table(Header(first._replace(raw=""), [""] * len(cells)), first)
    positions = fields.positions_in(len(table.header.names), positions)
    return _values(table.header, list(_rows(lines, table)), positions)


def _filled(lines: list[Line]) -> list[Line]:
    return [line for line in lines if line.text.strip("[] \t")]


def _header_above(above: list[Line], row: Line) -> Header | None:
    def header_in(line: Line) -> Header | None:
        fits = (fitted(header, row) for header in readings(line) if header.is_plain())
        return next(filter(None, fits), None)

    above = [line for line in above[-4:] if line.text.strip(",; \t")]
    if not above:
        return None
    last = header_in(above[-1])
    if len(above) > 1 and (before := header_in(above[-2])):
        if _is_units(above[-1]):
            return before
        if last and last.labels > before.labels and last.delimiter == before.delimiter != "":
            raise last.line.error(f"may hold the names or their units: {fields.WAYS_OUT}")
    return last


def _under_numbers(body: list[Line], doubt: bool) -> Table | None:
    """Pandas names the columns 0, 1, 2, ... if it is given no names."""
    if len(body) < 2 or not re.match(r'[\s,;"]*0\b', body[0].text):
        return None
    counting = (h for h in readings(body[0]) if h.names == list(map(str, range(len(h.names)))))
    header = next(filter(None, (fitted(one, body[1]) for one in counting)), None)
    if header is None or (header.width == 1):
        return None
    table = Table(header, body[1])
    if header.labels:
        return table if (header.cells(body[1]) or [""])[0] else None
    rows = [header.cells(line) or ["0"] for line in body[1:]]
    cells = [cell for row in rows for cell in row]
    if any(re.fullmatch(r"[+-]?[0-9]+", cell) for cell in cells):
        return None
    if any(re.fullmatch(r"-?[0-9]+\.0", cell) for cell in cells):
        return table  # this writer would have begun a row of data with 0.0
    try:
        steps = np.diff([0, *(float(row[0]) for row in rows)])
    except ValueError:
        return None
    if not doubt or (len(steps) > 1 and np.allclose(steps, steps[0], rtol=1e-3, atol=0)):
        return None  # times that count on from 0
    positions = list(range(header.width))
    raise header.line.error(
        f"may be data, or the names that pandas gives to columns: pass columns={shown(positions)} "
        f"if it is data, and columns={shown(header.names)} if not"
    )


def _headers_with(lines: list[Line], names: Sequence[str]) -> Iterator[Header]:
    listed = probes(lines)
    for line in lines:
        if listed and line is listed.line:
            headers = [listed]
        elif all(name in line.raw or name in line.text for name in names):
            headers = list(readings(line))
        else:
            continue
        yield from (one for one in headers if all(_matches(one, name) for name in names))


def _matches(header: Header, name: str) -> list[int]:
    exact = [at for at, one in enumerate(header.names) if one == name]
    return exact or [at for at, one in enumerate(header.names) if fields.without_unit(one) == name]


def _is_units(line: Line) -> bool:
    words = re.findall(r'\[[^\[\]]*\]|\([^()]*\)|[^\s,;|"]+', line.text)
    words = [word for word in words if word.strip("[]()") != "1"]
    return bool(words) and all(map(fields.is_unit, words))


def _describes_columns(header: Header, line: Line, following: Line) -> bool:
    """Whether a line below the header holds units or the like, and is no row that went wrong."""
    cells = (header.cells(following) or [""])[header.labels :]
    all_numbers = all(map(fields.starts_with_value, cells))
    no_numbers = not any(map(fields.is_value, fields.fields_of(line.text)))
    if _is_units(line):
        return all_numbers or no_numbers
    return all_numbers and no_numbers and bool(header.cells(line) and line.text.strip(',;"\t '))


def _rows(lines: list[Line], table: Table, alone: bool = False) -> Iterator[tuple[Line, list[str]]]:
    """Text may follow a table that is not `alone`, but a row is never taken for such text."""
    header = table.header
    heading = {
        line.raw.strip() for line in lines if table.line.number <= line.number < table.first.number
    }
    has_labels = not fields.starts_with_value(table.first.text)
    body = [line for line in _filled(lines) if line.number >= table.first.number]
    end: Line | None = None  # the first line of text below it
    in_another = False
    for previous, line in zip([table.first, *body], body, strict=False):
        if line.raw.strip() in heading:  # again on a new page, or after a restart
            end, in_another = None, False
            continue
        if in_another or (_RULE.fullmatch(line.text) and (line is body[-1] or not alone)):
            end = end or line
            continue
        if not line.text.strip(",; \t"):
            raise line.error("may be a row of missing values or a gap: write nan, or nothing")
        cells, numeric = header.cells(line), fields.starts_with_value(line.text)
        apart = end is not None or line.number > previous.number + 1
        has_values = numeric or any(map(fields.is_value, fields.fields_of(line.text)))
        if end and cells and (numeric or (has_labels and has_values)):
            raise end.error(f"interrupts the table: start it with #, or {fields.OWN_READER}")
        labelled = has_labels and not apart and (cells or has_values)
        if not end and (numeric or labelled or (cells and has_values)):
            if cells is None:
                raise header.misfit(line)
            if not numeric and not has_labels and cells[0]:
                raise line.error(f"holds {shown(cells[0])}, which is not a number as above it")
            yield line, cells[header.labels :]
        elif alone:
            raise line.error(f"is not a number: {fields.WAYS_OUT}")
        else:
            in_another = bool(cells) and apart and not has_values  # these are its names
            end = end or line


def _values(
    header: Header, rows: list[tuple[Line, list[str]]], positions: Sequence[int]
) -> list[float]:
    cells = [(line, row[position]) for line, row in rows for position in positions]
    commas = [cell for _, cell in cells if fields.DECIMAL_COMMA.fullmatch(cell)]
    decimal_commas = not all(map(_THOUSANDS.fullmatch, commas)) and not any(
        "." in cell for _, cell in cells
    )
    values: list[float] = []
    for line, cell in cells:
        try:
            values += _numbers(cell, decimal_commas)
            fields.check_count(values)
        except ValueError as error:
            raise line.error(error) from None
    return values


def _numbers(cell: str, decimal_commas: bool) -> list[float]:
    if not cell or cell.lower() in fields.MISSING:
        return [math.nan]
    if cell[0] in "[(":
        return fields.numbers_in(cell, has_points=False)
    if "," in cell and cell[0] in "+-0123456789":
        if not decimal_commas:
            raise ValueError(fields.unclear_comma(cell))
        cell = cell.replace(",", ".")
    if len(values := fields.numbers(cell.strip("]"))) > 1:
        raise ValueError(f"holds {shown(cell)}, which is several numbers in one column")
    return values


def _bare(lines: list[Line]) -> list[float]:
    """Without names there are no columns: Fortran and NumPy wrap long rows where they please."""
    rows = [line for line in lines if fields.without_brackets(line.text).strip(",; \t")]
    if not any(re.search("[0-9]|nan|inf", line.text, re.I) for line in rows):
        only = f", only {shown(rows[0].text.strip())}" if rows else ""
        raise ValueError(f"it holds no numbers{only}")
    if len(rows) > 1 and not fields.starts_with_value(rows[0].text):
        rows[0].check_is_no_failure()
        header = next((one for one in readings(rows[0]) if one.is_plain()), None)
        if header and header.delimiter:
            if header.cells(rows[1]) is None and fields.starts_with_value(rows[1].text):
                raise header.misfit(rows[1])
            rows = [*rows[1:], rows[0]]  # a row is to blame, not the names
    has_points = any("." in line.text for line in rows)
    values: list[float] = []
    for line in rows:
        try:
            values += fields.numbers_in(line.text, has_points)
            fields.check_count(values)
        except ValueError as error:
            raise line.error(error) from None
    _check_gaps(rows)
    return values


def _check_gaps(rows: list[Line]) -> None:
    """A separator at a line's end, or two tabs, leave a gap only if other rows fill that place."""
    for delimiter in ",;\t":
        split = [(line, line.text.split(delimiter)) for line in rows if delimiter in line.text]
        if any("[" in line.text for line, _ in split):
            continue
        counts = [(line, len(cells), sum(bool(c.strip()) for c in cells)) for line, cells in split]
        full = {width for _, width, filled in counts if filled == width}
        for line, width, filled in counts:
            short = len(fields.fields_of(line.text)) < width if filled < width else False
            if short and width in full:
                raise line.error(fields.EMPTY_FIELD)
