"""A run's plugin on the scheduler: reports workers, and cleans up even if the client is killed."""

from __future__ import annotations

import math
import pickle
from dataclasses import dataclass
from typing import Any

from distributed import SchedulerPlugin

from . import exchange
from .adaptive import Demands
from .names import Names


@dataclass(frozen=True)
class WorkerJoined:
    address: str
    threads: int
    name: str


@dataclass(frozen=True)
class WorkerLeft:
    address: str
    retired: bool


@dataclass(frozen=True)
class ClusterAdapts:
    """Something has asked the scheduler how many workers there should be."""


class RunPlugin(SchedulerPlugin):
    def __init__(self, names: Names, client: str) -> None:
        self.name, self.names, self.client = names.run, names, client
        self.worker_ttl: float | None = None  # the scheduler's own, to be put back
        self.adapts = False

    def start(self, scheduler: Any) -> None:  # type: ignore[override]
        self.scheduler = scheduler
        exchange.install(scheduler)
        # A model that holds the GIL stops its worker's heartbeat, and is not dead for that.
        others = self._others()
        self.worker_ttl = others[0].worker_ttl if others else scheduler.worker_ttl
        scheduler.worker_ttl = scheduler.worker_ttl and math.inf
        self.demands: Demands = others[0].demands if others else Demands(scheduler, self._asked)
        for address in scheduler.workers:
            self.add_worker(scheduler, address)

    def add_worker(self, scheduler: Any, worker: str) -> None:
        state = scheduler.workers[worker]
        self._tell(WorkerJoined(worker, state.nthreads, str(state.name)))

    def remove_worker(
        self, scheduler: Any, worker: str, *, stimulus_id: str = "", **_: Any
    ) -> None:
        self._tell(WorkerLeft(worker, "retire" in stimulus_id))
        self._sweep(self.names.slots_of(worker))

    def remove_client(self, scheduler: Any, client: str) -> None:
        if client == self.client:
            self.unregister()

    def unregister(self) -> None:
        self._sweep(f"{self.names.run}/")
        self.scheduler.plugins.pop(self.name, None)
        if not self._others():
            self.scheduler.worker_ttl = self.worker_ttl
            self.demands.remove()

    def _asked(self) -> None:
        for plugin in [self, *self._others()]:
            if not plugin.adapts:
                plugin.adapts = True
                plugin._tell(ClusterAdapts())

    def _others(self) -> list[RunPlugin]:
        return [
            p for p in self.scheduler.plugins.values() if isinstance(p, RunPlugin) and p is not self
        ]

    def _tell(self, event: WorkerJoined | WorkerLeft | ClusterAdapts) -> None:
        queue = self.scheduler.extensions["queues"].queues.get(self.names.outbox)
        if queue is not None:
            queue.put_nowait({"type": "msgpack", "value": pickle.dumps(event)})

    def _sweep(self, prefix: str) -> None:
        """Queues count their users, and a killed user is never subtracted."""
        queues, variables = (self.scheduler.extensions[name] for name in ("queues", "variables"))
        for table in (queues.queues, queues.client_refcount, variables.variables):
            for name in [name for name in table if str(name).startswith(prefix)]:
                del table[name]


def unregister(run: str, dask_scheduler: Any) -> None:
    if run in dask_scheduler.plugins:
        dask_scheduler.plugins[run].unregister()
