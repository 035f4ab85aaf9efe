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
from typing import Any

if __package__:
    from . import batch
else:
    import batch  # type: ignore[no-redef]

CANCEL_SECONDS = 900.0  # long enough to outlast a restart of the batch system's controller


class Guard:
    """The client's end. `secrets` is a folder that the guard removes at the end."""

    def __init__(self, system: str, secrets: str | None) -> None:
        self.ids: set[str] = set()
        self._settings = {"system": system, "secrets": secrets, "client": os.getpid()}
        self._process = self._spawn()

    def submit(self, script: str, log: str) -> str:
        self._send({"submit": [script, log]})
        assert self._process.stdout is not None
        line = self._process.stdout.readline()
        reply = json.loads(line) if line else {"error": "the process that submits jobs was killed"}
        if "error" in reply:
            raise batch.BatchError(reply["error"])
        self.ids.add(reply["id"])
        return reply["id"]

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
        settings = json.dumps({**self._settings, "ids": sorted(self.ids)})
        return subprocess.Popen(
            [sys.executable, "-S", "-B", __file__, settings],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            env={k: v for k, v in os.environ.items() if k != "PYTHONSAFEPATH"},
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


def _cancel_all(system: batch.BatchSystem, ids: set[str]) -> bool:
    deadline, pause = time.monotonic() + CANCEL_SECONDS, 0.1
    while ids and time.monotonic() < deadline:
        with contextlib.suppress(batch.BatchError):
            system.cancel(sorted(ids))
            ids = {i for i, status in system.poll(ids).items() if status.state != "ended"}
        if ids:
            time.sleep(pause)
            pause = min(2 * pause, 30.0)
    return not ids


def _main(settings: dict[str, Any]) -> int:
    # A batch system that ends the client's own job signals every process in it. Stay for the
    # clean-up. A handler, unlike SIG_IGN, is not inherited by the commands run from here.
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, lambda *_: None)
    system, ids = batch.SYSTEMS[settings["system"]], set(settings["ids"])
    try:
        for request in _requests(settings["client"]):
            if "forget" in request:
                ids.discard(request["forget"])
                continue
            try:
                reply = {"id": system.submit(*request["submit"])}
                ids.add(reply["id"])
            except batch.BatchError as error:
                reply = {"error": str(error)}
            print(json.dumps(reply), flush=True)
    finally:
        if settings["secrets"]:
            shutil.rmtree(settings["secrets"], ignore_errors=True)
        cancelled = _cancel_all(system, ids)
    return 0 if cancelled else 1


if __name__ == "__main__":
    sys.exit(_main(json.loads(sys.argv[1])))
