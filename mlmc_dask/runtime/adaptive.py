"""A run's demand, as `cluster.adapt()` sees it.

Dask sizes a cluster by the tasks that wait, and never retires a worker with a long task. A run has
no waiting tasks, and a long one on every worker. So it puts its demand in a Variable, and the two
methods of the scheduler that an adaptive cluster asks take that into account.
"""

from __future__ import annotations

import functools
import json
import math
from collections.abc import Callable, Iterator, Mapping, Sequence, Set
from contextlib import contextmanager
from typing import Any

from .demand import Demand, patience
from .names import DEMAND_SUFFIX, PREFIX, Names

_MOST_THREADS = 1 << 20


class Sizing:
    """On the client: how many threads the run wants, and which workers it can spare."""

    def __init__(self, now: float) -> None:
        self.leaving: set[str] = set()  # these get no more work, until it waits for them
        self._demand = Demand(1, _MOST_THREADS, 1, now)
        self._began = now
        self._queue_seconds: float | None = None

    def follow(
        self,
        wanted: int,
        threads: Mapping[str, int],
        busy: Set[str],
        job_seconds: Sequence[float],
        now: float,
    ) -> int:
        """The number of threads to ask for. `threads` are those that each worker has."""
        if threads and self._queue_seconds is None:
            self._queue_seconds = now - self._began
        quickest = min(filter(None, job_seconds), default=0.0)
        keep_for = patience(self._queue_seconds or 0.0, max(job_seconds))
        self._demand.follow(wanted, now, quickest, keep_for)
        surplus = sum(threads.values()) - max(self._demand.jobs, wanted)
        before, self.leaving = self.leaving, set()
        # Dask retires a worker only after naming it several times in a row.
        for worker in sorted(threads, key=lambda name: (name not in before, name in busy)):
            if threads[worker] <= surplus:
                surplus -= threads[worker]
                self.leaving.add(worker)
        return self._demand.jobs


class Demands:
    """On the scheduler: one for all runs, from the start of the first to the end of the last."""

    def __init__(self, scheduler: Any, on_asked: Callable[[], None]) -> None:
        self._scheduler, self._on_asked = scheduler, on_asked
        self._own = {
            name: getattr(scheduler, name) for name in ("adaptive_target", "workers_to_close")
        }
        for name, own in self._own.items():
            # Dask reads a handler's signature to learn what to pass to it.
            self._install(name, functools.wraps(own)(functools.partial(getattr(self, name))))

    def remove(self) -> None:
        for name, own in self._own.items():
            self._install(name, own)

    def _install(self, name: str, method: Callable[..., Any]) -> None:
        setattr(self._scheduler, name, method)
        self._scheduler.handlers[name] = method

    def adaptive_target(self, *arguments: Any, **options: Any) -> int:
        self._on_asked()
        with self._spare_slots_hidden():
            target = self._own["adaptive_target"](*arguments, **options)
        wanted = sum(demand["threads"] for _, demand in self._demands())
        threads = [worker.nthreads for worker in self._scheduler.workers.values()]
        # The first worker shows how large one is.
        needed = math.ceil(wanted * len(threads) / sum(threads)) if threads else min(wanted, 1)
        return max(target, needed)

    def workers_to_close(self, *arguments: Any, **options: Any) -> list[str]:
        with self._spare_slots_hidden():
            return self._own["workers_to_close"](*arguments, **options)

    def _demands(self) -> Iterator[tuple[Names, dict[str, Any]]]:
        for name, record in self._scheduler.extensions["variables"].variables.items():
            if str(name).startswith(PREFIX) and name.endswith(DEMAND_SUFFIX):
                yield Names(name.removesuffix(DEMAND_SUFFIX)), json.loads(record["value"])

    @contextmanager
    def _spare_slots_hidden(self) -> Iterator[None]:
        """Nothing else runs on the scheduler meanwhile, so nothing else sees this."""
        hidden = [
            (worker, task)
            for names, demand in self._demands()
            for address in demand["spare"]
            if (worker := self._scheduler.workers.get(address)) is not None
            for task in worker.long_running
            if str(task.key).startswith(names.tasks)
        ]
        for worker, task in hidden:
            worker.long_running.remove(task)
            worker.processing.remove(task)
        try:
            yield
        finally:
            for worker, task in hidden:
                worker.long_running.add(task)
                worker.processing.add(task)
