"""Numbers from the files that solvers write. What could be misread is refused."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from ...checks import Array, is_sequence, shown, suggestion
from . import arrays, assignments, tables
from .lines import Line, lines_of

MOST_BYTES = 256 << 20

Columns = list[str] | list[int]


def as_columns(columns: Any) -> Columns:
    given = list(columns) if is_sequence(columns) else [columns]
    if given and not isinstance(columns, set | frozenset):
        if all(isinstance(one, str) and one.strip() for one in given):
            return [str(one).strip() for one in given]
        if all(isinstance(one, int | np.integer) and not isinstance(one, bool) for one in given):
            return [int(one) for one in given]
    raise TypeError(
        'columns must be a list of names, such as ["height", "speed"], or of positions counted '
        f"from 0, not {shown(columns)}"
    )


def read_numbers(content: bytes, columns: Sequence[Any] = ()) -> Array:
    """One flat array, row by row. A ValueError names the line that cannot be read."""
    if len(content) > MOST_BYTES:
        raise ValueError(f"it is larger than {MOST_BYTES >> 20} MB: write only the results to it")
    if content.startswith(arrays.MARKS):
        return arrays.read(content, columns)
    lines = lines_of(content)
    if columns and isinstance(columns[0], str):
        return np.array(_by_name(lines, columns))
    if columns:
        return np.array(tables.by_position(lines, columns))
    table = tables.first_table(lines)
    if table is None and assignments.names_in(lines):
        return np.array(assignments.read_all(lines))
    return np.array(tables.read_all(lines, table))


def _by_name(lines: list[Line], names: Sequence[str]) -> list[float]:
    if assignments.has(lines, names):
        table = tables.first_table(lines, numbered_names=False)
        if table is not None and set(names) <= set(table.header.names):
            raise table.line.error("names these columns, but so do `name = value` lines")
        return assignments.read(lines, names)
    if (table := tables.table_with(lines, names)) is not None:
        return tables.by_name(lines, table, names)
    if assignments.has(labelled := assignments.from_labels(lines, names), names):
        return assignments.read(labelled, names)
    known = list(dict.fromkeys([*tables.names_in(lines), *assignments.names_in(lines)]))
    absent = next((name for name in names if name not in known), None)
    if absent is None:
        raise ValueError(f"columns={shown(names)} are not all in one table, or all `name = value`")
    others = f"its names are {shown(known)}" if known else "give positions, as in columns=[0, 2]"
    raise ValueError(f"it has no column {absent!r}{suggestion(absent, known[:1000])}: {others}")
