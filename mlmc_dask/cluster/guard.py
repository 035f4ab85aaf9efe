"""A small process that submits a run's jobs and cancels them when the run ends, however it ends.

Because the guard does the submitting, there is no moment at which a job exists and only the
client knows of it. This file is also the guard's program, and imports nothing heavy.
"""

from __future__ import annotations

import contextlib
import json
import os
import select
import shutil
import signal
import subprocess
import sys
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from mlmc_dask.cluster.batch import BatchError, BatchSystem
from mlmc_dask.cluster.pbs import Pbs
from mlmc_dask.cluster.slurm import Slurm

SYSTEMS: dict[str, BatchSystem] = {"slurm": Slurm(), "pbs": Pbs()}

CANCEL_SECONDS = 3600.0  # long enough to outlast a restart of the batch system's controller
ARRIVAL_SECONDS = 600.0  # for a submission that went unanswered to show up as a job
_ENDING_SECONDS = 10.0  # a job on a lost node is listed as ending until the node is given up
_PROGRAM = (
    f"import sys; sys.path.append(sys.argv[1]); from {__name__} import main; main(sys.argv[2])"
)


class Guard:
    """The client's end. `secrets` is a folder that the guard removes at the end."""

    def __init__(self, system: str, secrets: str | None) -> None:
        self.ids: set[str] = set()
        self._unanswered: dict[str, float] = {}  # when each script was submitted
        self._settings = {"system": system, "secrets": secrets, "client": os.getpid()}
        self._process = self._spawn()

    def submit(self, script: str, log: str) -> str:
        self._send({"submit": [script, log]})
        assert self._process.stdout is not None
        line = self._process.stdout.readline()
        killed = {"error": ["the process that submits jobs was killed", "outage", True]}
        reply: dict[str, Any] = json.loads(line) if line else killed
        if "error" in reply:
            error = BatchError(*reply["error"])
            if error.maybe_queued:
                self._unanswered[script] = time.time()
            raise error
        self.ids.add(reply["id"])
        return reply["id"]

    def adopt(self, script: str, job_id: str) -> None:
        """A submission that went unanswered has made this job."""
        self.ids.add(job_id)
        self._unanswered.pop(script, None)
        self._send({"adopt": [script, job_id]})

    def forget(self, job_id: str) -> None:
        """The job has ended, and its id may be given to another."""
        self.ids.discard(job_id)
        self._send({"forget": job_id})

    def revive(self) -> None:
        """Start another guard if somebody killed this one."""
        if self._process.poll() is not None:
            self._close_pipes()
            self._process = self._spawn()

    def close(self, timeout: float) -> bool:
        """End all jobs. False if some are left after `timeout`; the guard then keeps trying."""
        self._send({"end": True})  # a forked child may hold the pipe open
        self._close_pipes()
        try:
            return self._process.wait(timeout) == 0
        except subprocess.TimeoutExpired:
            return False

    def _spawn(self) -> subprocess.Popen[bytes]:
        settings = json.dumps(
            {**self._settings, "ids": sorted(self.ids), "unanswered": self._unanswered}
        )
        root = str(Path(__file__).parents[2])
        return subprocess.Popen(
            [sys.executable, "-S", "-B", "-P", "-c", _PROGRAM, root, settings],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            start_new_session=True,  # out of reach of signals to the client's process group
        )

    def _send(self, request: dict[str, Any]) -> None:
        self.revive()
        assert self._process.stdin is not None
        with contextlib.suppress(BrokenPipeError):
            self._process.stdin.write(json.dumps(request).encode() + b"\n")
            self._process.stdin.flush()

    def _close_pipes(self) -> None:
        for pipe in (self._process.stdin, self._process.stdout):
            assert pipe is not None
            with contextlib.suppress(BrokenPipeError):
                pipe.close()


def _requests(client: int) -> Iterator[dict[str, Any]]:
    """The client's requests, until it says that it is done or dies."""
    unread = b""
    while os.getppid() == client:
        if not select.select([0], [], [], 0.5)[0]:
            continue
        chunk = os.read(0, 65536)
        if not chunk:
            return
        *lines, unread = (unread + chunk).split(b"\n")
        for line in lines:
            request = json.loads(line)
            if "end" in request:
                return
            yield request


class _Jobs:
    """The jobs that exist, and the submissions that may have made one."""

    def __init__(self, system: BatchSystem, ids: set[str], unanswered: dict[str, float]) -> None:
        self.system, self.ids, self.unanswered = system, ids, unanswered

    def submit(self, script: str, log: str) -> dict[str, Any]:
        try:
            job_id = self.system.submit(script, log)
        except BatchError as error:
            if error.maybe_queued:
                self.unanswered[script] = time.time()
            return {"error": [str(error), error.cause, error.maybe_queued]}
        self.ids.add(job_id)
        return {"id": job_id}

    def adopt(self, script: str, job_id: str) -> None:
        self.ids.add(job_id)
        self.unanswered.pop(script, None)

    def cancel_all(self) -> bool:
        """Whether all are gone that the batch system lists. It may list more later."""
        began, pause, looked = time.monotonic(), 0.25, False
        ending: set[str] = set()
        while time.monotonic() - began < CANCEL_SECONDS:
            with contextlib.suppress(BatchError):
                self.system.cancel(sorted(self.ids - ending))
            with contextlib.suppress(BatchError):
                if not looked:
                    found, looked = self._look_for_unanswered(), True
                    self.system.cancel(found)
            time.sleep(pause if self.ids or not looked else 0)
            pause = min(2 * pause, 60.0)
            with contextlib.suppress(BatchError):
                states = {i: status.state for i, status in self.system.poll(self.ids).items()}
                self.ids = {i for i, state in states.items() if state != "ended"}
                ending = {i for i, state in states.items() if state == "ending"}
            waited = time.monotonic() - began > _ENDING_SECONDS
            if looked and self.ids <= (ending if waited else set()):
                return True
        return False

    def _look_for_unanswered(self) -> list[str]:
        asked = time.time()
        found = self.system.find(self.unanswered) if self.unanswered else {}
        for script, job_id in found.items():
            self.adopt(script, job_id)
        self.unanswered = {s: t for s, t in self.unanswered.items() if asked - t < ARRIVAL_SECONDS}
        return list(found.values())


def main(text: str) -> None:
    # A batch system that ends the client's own job signals every process in it. Stay for the
    # clean-up. A handler, unlike SIG_IGN, is not inherited by the commands run from here.
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, lambda *_: None)
    settings = json.loads(text)
    jobs = _Jobs(SYSTEMS[settings["system"]], set(settings["ids"]), settings["unanswered"])
    try:
        for request in _requests(settings["client"]):
            if "forget" in request:
                jobs.ids.discard(request["forget"])
            elif "adopt" in request:
                jobs.adopt(*request["adopt"])
            else:
                os.write(1, json.dumps(jobs.submit(*request["submit"])).encode() + b"\n")
    finally:
        if settings["secrets"]:
            shutil.rmtree(settings["secrets"], ignore_errors=True)
        cancelled = jobs.cancel_all()
        # A busy controller may still take a submission in. The client need not wait for that.
        if cancelled and jobs.unanswered and os.fork() == 0:
            pause = 2.0
            while jobs.unanswered and cancelled:
                time.sleep(pause)
                pause = min(2 * pause, 120.0)
                cancelled = jobs.cancel_all()
    sys.exit(0 if cancelled else 1)
