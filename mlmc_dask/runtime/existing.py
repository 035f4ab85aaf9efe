"""A cluster that the user made, and keeps."""

from __future__ import annotations

import contextlib
import json
import math
import sys
import threading
from collections.abc import Callable, Sequence, Set
from typing import TYPE_CHECKING, Any

from ..checks import shown
from ..control.settings import Models
from .adaptive import Sizing
from .queues import DaskBackend

if TYPE_CHECKING:
    from distributed import Client


class Existing(DaskBackend):
    def __init__(self, client: Any) -> None:
        """From a client, or from a cluster object or an address to connect one to."""
        from distributed import Client

        if not isinstance(client, Client | str) and not hasattr(client, "scheduler_address"):
            raise TypeError(f"client must be a Dask Client or ml.Pools(...), not {shown(client)}")
        if isinstance(client, Client) and (client.status != "running" or client.asynchronous):
            raise ValueError("client is closed or asynchronous: pass a running, blocking Client")
        super().__init__()
        self._given = client
        self._capacity = 0
        self._sizing = Sizing(self.now())
        self._demand = ""
        self._seceded: threading.Thread | None = None

    def prepare(self, models: Models, on_connect: Callable[[Client], bool]) -> None:
        from distributed import secede

        super().prepare(models, on_connect)
        if in_dask_task():  # which holds a thread that the run may need
            with contextlib.suppress(KeyError, AttributeError):  # it has none, or has given it up
                secede()
                self._seceded = threading.current_thread()

    def connect(self, levels: int) -> Client:
        from distributed import Client

        given = self._given
        self._client = given if isinstance(given, Client) else Client(given, set_as_default=False)
        threads = list(self._client.nthreads().values())
        cluster = given.cluster if isinstance(given, Client) else given
        self._capacity = max(sum(threads), _most_workers(cluster) * min(threads, default=1))
        return self._client

    def capacity(self) -> int:
        return self._capacity

    def seconds_left(self, worker: str) -> float:
        return 0.0 if worker in self._sizing.leaving else math.inf

    def follow_load(
        self, wanted: Sequence[int], busy: Set[str], job_seconds: Sequence[float]
    ) -> None:
        if not self._adapts:
            return
        workers = self._workers.values()
        threads = {worker.name: worker.threads for worker in workers}
        asked = self._sizing.follow(sum(wanted), threads, busy, job_seconds, self.now())
        idle = self._sizing.leaving - busy
        spare = [worker.address for worker in workers if worker.name in idle]
        if (demand := json.dumps({"threads": asked, "spare": spare})) != self._demand:
            self._demand = demand
            self._in_loop(self._tell_demand())

    async def _tell_demand(self) -> None:
        from distributed import Variable

        if not self._closing:
            await Variable(self.names.demand, self._client).set(self._demand)

    def waiting_for(self) -> str:
        assert self._client is not None
        address = self._client.scheduler.address if self._client.scheduler else "the scheduler"
        return f"workers to connect to {address}, have a thread free and load the models"

    def disconnect(self) -> None:
        if self._client is not None and self._client is not self._given:
            self._client.close()
        self._client = None
        if self._seceded is threading.current_thread():
            from distributed import rejoin

            self._seceded = None
            rejoin()


def _most_workers(cluster: Any) -> int:
    """The `maximum` of a cluster that adapts, which Dask keeps to itself. Otherwise 0."""
    adaptive = getattr(cluster, "_adaptive", None)
    most = getattr(adaptive, "maximum", math.inf)
    return int(most) if math.isfinite(most) and getattr(adaptive, "periodic_callback", None) else 0


def in_dask_task() -> bool:
    if "distributed" not in sys.modules:
        return False
    from distributed import get_worker

    try:
        get_worker()
    except ValueError:
        return False
    return True


def current_client() -> Client | None:
    if "distributed" not in sys.modules:
        return None
    from distributed import Client

    try:
        client = Client.current()
    except ValueError:
        return None
    return client if client.status == "running" else None
