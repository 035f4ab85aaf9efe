"""A row of column names, and how it splits the rows below it into cells."""

from __future__ import annotations

import csv
import re
from collections.abc import Iterator
from typing import NamedTuple

from . import fields
from .lines import Line

_DELIMITERS = ";|,\t"
_NAME = re.compile(r'"[^"]*"|\S+(?: ?\([^()]*\)| ?\[[^\[\]]*\])?(?!\S)')
_CELL = re.compile(r'"[^"]*"|\((?:[^()]|\([^()]*\))*\)(?!\S)|\S+')
_PROBE = re.compile(r"#\s*(Probe [0-9]+) \(")


class Header(NamedTuple):
    line: Line
    names: list[str]
    delimiter: str = ""  # none for spaces
    labels: int = 0  # leading columns without a name, which label the rows

    @property
    def width(self) -> int:
        return self.labels + len(self.names)

    def cells(self, row: Line) -> list[str] | None:
        """One for each column, or None if the row has more or fewer."""
        return next((cells for cells in self.splits(row) if len(cells) == self.width), None)

    def splits(self, row: Line) -> Iterator[list[str]]:
        if self.delimiter and self.delimiter in row.text:
            cells = _delimited(row.text, self.delimiter)
            yield cells if any(cells[self.width :]) else cells[: self.width]
            if self.delimiter != "\t":  # which also serves to align columns
                return
        if not re.search("[,;]", re.sub('"[^"]*"', "", row.text)):
            grouped = _CELL.findall(row.text.replace("[", " ").replace("]", " "))
            yield [cell.strip('"') for cell in grouped]
        try:  # Fortran's columns may touch
            yield [repr(value) for value in fields.numbers_in(row.text, has_points=True)]
        except ValueError:
            return

    def misfit(self, row: Line) -> ValueError:
        count = len(next(self.splits(row), fields.fields_of(row.text))) - self.labels
        return row.error(
            f"has {count} values under the {len(self.names)} names of line {self.line.number}: "
            "write every row in full, with nan where there is no value"
        )

    def is_plain(self) -> bool:
        """Whether nothing in it could be data, so that it may be passed over unasked."""
        names = [name for name in self.names if name]
        if len(self.names) == 1 and "=" in self.names[0]:
            return False
        return any(re.match(r"\W*[^\W\d]", name) for name in names) and all(
            re.search(r"[^\W\d]|%", name) and not fields.is_value(name) and " = " not in name
            for name in names
        )


def readings(line: Line) -> Iterator[Header]:
    """The ways in which a line may be split into names, the likeliest first."""
    for text in dict.fromkeys([line.text, line.raw.lstrip("#%!/ ")]):
        for delimiter in [one for one in _DELIMITERS if one in re.sub('"[^"]*"', "", text)]:
            names = _delimited(text, delimiter)
            while names and not names[-1]:
                names.pop()
            labels = next((at for at, name in enumerate(names) if name), 0)
            if names and (delimiter != "\t" or all(names[labels:])):
                yield Header(line, names[labels:], delimiter, labels)
        if re.search("[,;|]", re.sub(r'"[^"]*"|\([^()]*\)', "", text)) or not text.strip():
            continue
        yield Header(line, [name.strip('"') for name in _NAME.findall(text)])
        if len(spaced := re.split(r"\s{2,}|\t", text.strip())) > 1:
            yield Header(line, spaced)
        if not line.text.strip():  # OpenFOAM puts the names of a vector's parts in parentheses
            yield Header(line, re.sub("[()]", " ", text).split())


def fitted(header: Header, row: Line, asked: bool = False) -> Header | None:
    """The header if it suits its first row, which may begin with a label as R's and pandas' do."""
    if header.cells(row):
        return header
    labelled = header._replace(labels=1)
    if header.labels or not (cells := labelled.cells(row)):
        return None
    above, below = header.line.text.rstrip(), row.text.rstrip()
    printed = above[:1] == " " != below[:1] and len(above) == len(below)
    quoted = re.match(r'"[^"]*"[^"]*$', below) and above[:1] == '"'
    counted = asked and cells[0] in ("0", "1") and above
    return labelled if printed or quoted or counted else None


def probes(lines: list[Line]) -> Header | None:
    """OpenFOAM lists its probes in comments, one on each line."""
    found = [(line, match[1]) for line in lines if (match := _PROBE.match(line.raw))]
    return Header(found[-1][0], ["Time", *(name for _, name in found)]) if found else None


def _delimited(text: str, delimiter: str) -> list[str]:
    if delimiter == "|":
        text = text.strip().removeprefix("|").removesuffix("|")
    if '"' not in text:
        return [cell.strip() for cell in text.split(delimiter)]
    try:
        cells = next(csv.reader([text], delimiter=delimiter, skipinitialspace=True))
    except csv.Error:
        return [text]
    return [cell.strip() for cell in cells]
