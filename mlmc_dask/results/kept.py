"""A level's kept draws in all families, read in bounded amounts."""

from __future__ import annotations

import math
from pathlib import Path

import numpy as np

from ..checks import Array
from ..control.record import POSTERIOR, Record
from ..estimators.influence import Stretch
from ..store.reader import read_column

_LATEST_BEGINNING = 0.75  # so that draws always span enough batches to show their own spread


class Kept:
    """All of them, or about `most` that are evenly spaced."""

    def __init__(self, folder: Path, record: Record, level: int, most: int) -> None:
        self._folder, self._record = folder, record
        self._rows: dict[str, int] = {}
        self.stretches: list[Stretch] = []
        for family in record.counted():
            group = record.group(family.level, level)
            rows = family.steps if group == POSTERIOR else min(record.draws.get(group, [0]))
            if level in family.levels and rows:
                # A level keeps draws only from when its subsampling is chosen.
                steps = family.with_tails()[family.levels.index(level)].count / family.chains
                missing = (1 - rows * record.choices.thin[level] / steps) * (len(family.levels) > 1)
                self.stretches.append(Stretch(family, min(max(missing, 0), _LATEST_BEGINNING)))
                self._rows[group] = rows
        self._every = 1
        self._every = max(1, math.ceil(self.count / most))

    @property
    def count(self) -> int:
        groups = zip(self.stretches, self._rows.values(), strict=True)
        return sum(one.family.chains * math.ceil(rows / self._every) for one, rows in groups)

    def has_for_each_chain(self, draws: int) -> bool:
        return self.count >= max(1, draws * sum(one.family.chains for one in self.stretches))

    def has(self, column: str) -> bool:
        return any((self._folder / group / column).exists() for group in self._rows)

    def read(self, column: str, entries: slice | np.ndarray = slice(None)) -> list[Array]:
        """For each family, an array by (chain, draw, entry). Weighted draws are resampled."""
        parts = []
        for group, rows in self._rows.items():
            where = (self._folder, self._record, group, rows, self._every)
            values, estimator = read_column(*where, column, entries), self._record.estimator
            if estimator.reweights and estimator.markov:
                values = resampled(values, read_column(*where, "weight")[..., 0])
            elif estimator.reweights:  # in plain Monte Carlo, a failed draw has no QoI
                values = resampled(values, np.where(np.isnan(values).any(axis=2), 0.0, 1.0))
            parts.append(values)
        return parts


def resampled(values: Array, weights: Array) -> Array:
    """Systematic resampling within each chain, which keeps the order of the draws."""
    totals = np.cumsum(weights, axis=1)
    marks = (np.arange(totals.shape[1]) + 0.5) / totals.shape[1]
    rows = np.array([np.searchsorted(row, marks * row[-1]) for row in totals])
    return values[np.arange(len(rows))[:, None], rows]
