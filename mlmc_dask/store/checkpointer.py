"""Deciding when to write, and doing it beside the run so that workers are not kept waiting."""

from __future__ import annotations

import time
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import numpy as np

from ..control.plan import Plan
from ..control.record import Record
from ..estimators.terms import Estimate
from ..mcmc.output import Columns
from . import codec
from .layout import solves_group
from .writer import Pending, Rows, Writer

_BUFFER_BYTES = 16 << 20
_FIRST_INTERVAL = 1.0
_USUAL_INTERVAL = 10.0
_LONGEST_INTERVAL = 45.0
_SHARE_OF_TIME = 0.02
_USUAL_PUBLISH_SECONDS = 0.1  # until it has been measured


class Checkpointer:
    def __init__(self, writer: Writer, record: Record, plan: Plan) -> None:
        self.writer, self.record, self.plan = writer, record, plan
        self._pending: Pending = {}
        self._pending_bytes = 0
        self._committed = {group for group, counts in record.draws.items() if any(counts)}
        self._thread = ThreadPoolExecutor(1, "mlmc-dask-store")
        self._writing: Future[None] | None = None
        self._interval = _FIRST_INTERVAL
        self._last = self._last_published = time.monotonic()
        self._commit_seconds, self._publish_seconds = 0.0, _USUAL_PUBLISH_SECONDS

    def snapshot(self) -> dict[str, codec.Encoded]:
        self.record.trace.spans()
        return {
            "record": codec.encode(self.record),
            "plan": codec.encode(self.plan),
        }

    def add_draws(self, family: int, chain: int, draws: list[Columns]) -> None:
        collector = self.record.collectors[family]
        for level, columns in zip(collector.levels, draws, strict=False):
            if columns:
                self._add(self.record.group(family, level), chain, collector.chains, columns)

    def add_solves(self, level: int, columns: Columns) -> None:
        if self.writer.durable:
            self.record.data_size[level] = columns.get("predictions", np.empty(0)).shape[-1]
            self._add(solves_group(level), 0, 1, columns)

    def _add(self, group: str, chain: int, chains: int, columns: Columns) -> None:
        counts = self.record.draws.setdefault(group, [0] * chains)
        rows = self._pending.setdefault(group, {}).setdefault(chain, Rows(counts[chain], []))
        rows.pieces.append(columns)
        counts[chain] += len(columns["theta"])
        self._pending_bytes += sum(values.nbytes for values in columns.values())
        if self._pending_bytes > _BUFFER_BYTES:
            self._in_background(self.writer.write_draws, self.record, *self._take_draws())

    def discard_draws(self, family: int) -> bool:
        """Forget a family's draws. True if a checkpoint must say so before they are overwritten."""
        groups = {self.record.group(family, level) for level in range(family + 1)}
        groups &= self.record.draws.keys()
        for group in groups:
            del self.record.draws[group]
            self._pending.pop(group, None)
        return bool(groups & self._committed)

    def tick(self) -> None:
        """Start a checkpoint if one is due, and raise what an earlier write ran into."""
        if self._writing is not None and not self._writing.done():
            return
        self._wait()
        affordable = min(self._commit_seconds / _SHARE_OF_TIME, _LONGEST_INTERVAL)
        if self.writer.durable and time.monotonic() - self._last > max(self._interval, affordable):
            self._interval = min(1.5 * self._interval, _USUAL_INTERVAL)
            self.checkpoint()

    def checkpoint(self) -> None:
        self._last = time.monotonic()
        self._committed = set(self.record.draws)
        self._in_background(self._commit, self.snapshot(), *self._take_draws(), self._last)

    def finish(self, result: Callable[[], Estimate | None]) -> None:
        """The last checkpoint. A temporary store needs none, and draws only once they are read."""
        self._wait()
        if self.writer.durable:
            self.flush_draws()
            self.writer.commit(self.snapshot())
            self.writer.publish(self.record, result())

    def flush_draws(self) -> None:
        self.writer.write_draws(self.record, *self._take_draws())

    def close(self) -> None:
        self._thread.shutdown()
        self.writer.close()

    def _commit(
        self,
        parts: dict[str, codec.Encoded],
        draws: Pending,
        counts: dict[str, list[int]],
        began: float,
    ) -> None:
        self.writer.write_draws(self.record, draws, counts)
        self.writer.commit(parts)
        committed = time.monotonic()
        self._commit_seconds = committed - began
        if committed - self._last_published > self._publish_seconds / _SHARE_OF_TIME:
            record = codec.decode(parts["record"])
            result = record.estimate() if record.labels else None
            self.writer.publish(record, result)
            self._last_published = time.monotonic()
            self._publish_seconds = self._last_published - committed

    def _take_draws(self) -> tuple[Pending, dict[str, list[int]]]:
        draws, self._pending, self._pending_bytes = self._pending, {}, 0
        return draws, {group: counts[:] for group, counts in self.record.draws.items()}

    def _in_background(self, function: Any, *arguments: Any) -> None:
        self._wait()  # back-pressure: a slow disk holds the run up, rather than filling memory
        self._writing = self._thread.submit(function, *arguments)

    def _wait(self) -> None:
        if self._writing is not None:
            self._writing.result()  # a failure stays, so that nothing is committed on top of it
