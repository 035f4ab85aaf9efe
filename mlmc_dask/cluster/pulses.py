"""Tells a job that is frozen or cut off from one whose model is only busy.

A model that holds the GIL stops its worker's heartbeat. The worker's nanny is another process,
which runs no model: so when a heartbeat is missed, the nanny is asked.
"""

from __future__ import annotations

import asyncio
import pickle
import time
from typing import Any

import psutil
from distributed import Scheduler
from distributed.comm import connect
from distributed.core import send_recv
from distributed.metrics import time as dask_time
from tornado.ioloop import PeriodicCallback

from mlmc_dask.cluster.job import job_of

ANSWER_SECONDS = 10.0  # for a heartbeat, and then for the nanny
_MOST_AT_ONCE = 64  # each question takes a descriptor


class Pulses:
    """Runs on the scheduler's event loop. Other threads only read `heard` and `silent`."""

    def __init__(self, scheduler: Scheduler) -> None:
        self.heard: dict[str, float] = {}  # by job: its last sign of life, on the monotonic clock
        self.silent: set[str] = set()
        self._scheduler = scheduler
        self._reachable: set[str] = set()  # a firewall may allow no connection to a node
        self._asked: dict[str, float] = {}
        self._questions: dict[str, asyncio.Task[None]] = {}

    async def start(self) -> None:
        callback = PeriodicCallback(self._take, 100 * ANSWER_SECONDS)
        self._scheduler.periodic_callbacks["mlmc-dask-pulses"] = callback  # stopped with the rest
        callback.start()

    def _take(self) -> None:
        now, quietest = time.monotonic(), {}
        for worker in sorted(self._scheduler.workers.values(), key=lambda w: -w.last_seen):
            if of := job_of(str(worker.name)):
                quietest[of[1]] = worker
        self.heard = {job: when for job, when in self.heard.items() if job in quietest}
        self.silent = self.silent & quietest.keys()
        for job, worker in sorted(quietest.items(), key=lambda i: self._asked.get(i[0], 0)):
            beat = now - (dask_time() - worker.last_seen)
            self.heard[job] = max(beat, self.heard.get(job, beat))
            quiet = now - self.heard[job] > ANSWER_SECONDS
            if not quiet:
                self.silent.discard(job)
            # The first question, while the job is well, shows whether its nanny can be reached.
            due = job not in self._asked or (quiet and now - self._asked[job] > ANSWER_SECONDS)
            free = job not in self._questions and len(self._questions) < _MOST_AT_ONCE
            if due and free and worker.nanny:
                self._asked[job] = now
                self._questions[job] = asyncio.create_task(self._ask(job, worker.nanny))

    async def _ask(self, job: str, nanny: str) -> None:
        try:
            patience = ANSWER_SECONDS * (1 if job in self._reachable else 6)
            stopped = await asyncio.wait_for(self._call(nanny), patience)
            self._reachable.add(job)
        except Exception:
            stopped = True
        finally:
            del self._questions[job]
        if not stopped:
            self.heard[job] = time.monotonic()
            self.silent.discard(job)
        elif job in self._reachable:
            self.silent.add(job)

    async def _call(self, nanny: str) -> Any:
        comm = await connect(nanny, **self._scheduler.connection_args)
        try:
            reply = await send_recv(comm, op="run", function=pickle.dumps(has_stopped_worker))
            return reply.get("result", False)  # an error, too, is an answer
        finally:
            comm.abort()


def has_stopped_worker() -> bool:
    """Run by a nanny, whose process has all the workers of its job as children."""
    return any(child.status() == psutil.STATUS_STOPPED for child in psutil.Process().children())
