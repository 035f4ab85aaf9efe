"""A bounded record of which worker did what, from which the timeline is drawn."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from ..checks import Array

COLUMNS = ("worker", "level", "burn_in", "start", "end", "model_seconds")
_WORKER, _LEVEL, _BURN_IN, _START, _END, _MODEL = range(6)
_MOST_SPANS = 10_000


@dataclass(eq=False)
class Trace:
    """Spans are merged in pairs when there are too many; the totals stay exact."""

    older: Array = field(default_factory=lambda: np.empty((0, len(COLUMNS))))
    recent: list[tuple[float, ...]] = field(default_factory=list)
    worker_seconds: float = 0.0
    model_seconds: float = 0.0
    burn_in_seconds: float = 0.0
    jobs: int = 0
    level_changes: int = 0
    lost_workers: int = 0

    def add(
        self, worker: int, level: int, burn_in: bool, start: float, end: float, model: float
    ) -> None:
        self.recent.append((worker, level, burn_in, start, end, model))
        self.model_seconds += model
        self.burn_in_seconds += model * burn_in
        if len(self.recent) >= _MOST_SPANS // 10:
            self.spans()

    def spans(self) -> Array:
        """One row for each span, with the columns in `COLUMNS`."""
        if self.recent:
            self.older, self.recent = np.vstack([self.older, self.recent]), []
            if len(self.older) > _MOST_SPANS:
                self.older = merged(self.older, _MOST_SPANS // 2)
        return self.older


def merged(spans: Array, most: int) -> Array:
    """About `most` spans: those of a worker that start in one slice of time become one."""
    if len(spans) <= most:
        return spans
    slices = max(1, most // len(np.unique(spans[:, _WORKER])))
    edges = np.linspace(spans[:, _START].min(), spans[:, _END].max(), slices + 1)[1:-1]
    cell = spans[:, _WORKER] * slices + np.searchsorted(edges, spans[:, _START])
    order = np.lexsort((-spans[:, _MODEL], cell))  # the longest in a cell names it
    spans, first = spans[order], np.flatnonzero(np.diff(cell[order], prepend=-1))
    result = spans[first]
    result[:, _START] = np.minimum.reduceat(spans[:, _START], first)
    result[:, _END] = np.maximum.reduceat(spans[:, _END], first)
    result[:, _MODEL] = np.add.reduceat(spans[:, _MODEL], first)
    return result
