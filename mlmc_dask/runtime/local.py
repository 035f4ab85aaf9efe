"""A Dask cluster on this machine's loopback, for one run.

Workers are plain child processes and not those of `multiprocessing`, which would run the user's
script again and so need a `__main__` guard. One that dies is replaced.
"""

from __future__ import annotations

import contextlib
import importlib.util
import json
import logging
import os
import signal
import subprocess
import sys
import threading
from collections.abc import Sequence, Set
from typing import TYPE_CHECKING

from ..errors import ClusterError
from .queues import DaskBackend

if TYPE_CHECKING:
    from distributed import Client

_BOOT = (
    "import json, sys; sys.path[:] = json.loads(input()); "
    "from mlmc_dask.runtime.local_worker import main; main()"
)
_THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")
_FAILED_STARTS = 5
# Dask's watch over itself would take the GIL, or a core, from the chains a hundred times a second.
QUIET = {
    "distributed.worker.profile.enabled": False,
    "distributed.admin.system-monitor.gil.enabled": False,
    "distributed.admin.tick.interval": "500ms",
}
_configuring = threading.Lock()  # two runs starting at once would leave those settings behind


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class Local(DaskBackend):
    def __init__(self, workers: int, dashboard: bool) -> None:
        super().__init__()
        self._size = workers
        self._dashboard = dashboard and importlib.util.find_spec("bokeh") is not None
        self._processes: dict[str, subprocess.Popen[str]] = {}
        self._stack = contextlib.ExitStack()
        self._address = ""
        self._started = self._failed_starts = 0
        self._connected: set[str] = set()

    def connect(self, levels: int) -> Client:
        names = [self._launch() for _ in range(self._size)]  # they import while we do
        import dask
        from distributed import Client, LocalCluster

        with _configuring, dask.config.set(QUIET):
            cluster = LocalCluster(
                n_workers=0,
                host="127.0.0.1",
                protocol="tcp",
                dashboard_address="127.0.0.1:0",
                scheduler_kwargs={"dashboard": self._dashboard},
                silence_logs=logging.CRITICAL,
            )
        self._stack.callback(cluster.close)
        client = Client(cluster, set_as_default=False)
        self._stack.callback(client.close)
        self._address = cluster.scheduler_address
        for name in names:
            self._introduce(name)
        return client

    def _launch(self) -> str:
        name, self._started = f"local-{self._started}", self._started + 1
        self._processes[name] = subprocess.Popen(
            [sys.executable, "-P", "-c", _BOOT],
            stdin=subprocess.PIPE,
            text=True,
            env=os.environ | dict.fromkeys(_THREAD_VARIABLES, "1"),
            start_new_session=True,  # Ctrl-C is for the run, which then ends its workers
        )
        self._tell(name, [os.path.abspath(entry) for entry in sys.path])
        return name

    def _introduce(self, name: str) -> None:
        self._tell(name, [self._address, name])

    def _tell(self, name: str, message: list[str]) -> None:
        with contextlib.suppress(BrokenPipeError):  # `follow_load` finds it dead
            print(json.dumps(message), file=self._processes[name].stdin, flush=True)

    def capacity(self) -> int:
        return self._size

    def home_level(self, worker: str) -> None:
        self._connected.add(worker)

    def follow_load(
        self, wanted: Sequence[int], busy: Set[str], job_seconds: Sequence[float]
    ) -> None:
        for name, process in list(self._processes.items()):
            if process.poll() is None:
                continue
            self._end(self._processes.pop(name))
            self._failed_starts = 0 if name in self._connected else self._failed_starts + 1
            if self._failed_starts > _FAILED_STARTS + self._size:
                raise ClusterError(
                    f"Local workers end with code {process.returncode} before they are ready, "
                    "perhaps while importing your model: see their output, or pass workers=0"
                )
            self._introduce(self._launch())

    def waiting_for(self) -> str:
        return "local workers to start"

    def disconnect(self) -> None:
        for process in self._processes.values():
            self._end(process)
        self._processes.clear()
        self._stack.close()

    @staticmethod
    def _end(process: subprocess.Popen[str]) -> None:
        with contextlib.suppress(OSError):
            assert process.stdin is not None
            process.stdin.close()
        try:
            process.wait(timeout=1)
        except subprocess.TimeoutExpired:  # its model holds the GIL
            process.kill()
            process.wait()
        # Children that a model forked hold the worker's connections open, as if it were alive.
        with contextlib.suppress(ProcessLookupError, PermissionError):
            os.killpg(process.pid, signal.SIGTERM)
