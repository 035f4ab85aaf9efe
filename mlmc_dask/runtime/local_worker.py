"""A worker of the local cluster. It ends when its standard input does, so with its parent."""

from __future__ import annotations

import asyncio
import json
import logging
import os
import signal
import sys
import threading

import dask
from distributed import Worker

from . import slot  # noqa: F401  # imported while the scheduler is still starting
from .local import QUIET


def main() -> None:
    line = sys.stdin.readline()
    if not line:
        return
    address, name = json.loads(line)
    # Its own copy, since the slots give models an empty standard input.
    threading.Thread(target=_end_with_parent, args=[os.dup(0)], daemon=True).start()
    logging.getLogger("distributed").setLevel(logging.CRITICAL)
    dask.config.set(QUIET)
    asyncio.run(_work(address, name))
    _leave()


async def _work(address: str, name: str) -> None:
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "dashboard": False}
    async with Worker(address, nthreads=1, name=name, memory_limit=0, **options) as worker:  # type: ignore[arg-type]
        await worker.finished()


def _end_with_parent(pipe: int) -> None:
    while os.read(pipe, 1):
        pass
    sys.stdout.flush()
    os.killpg(os.getpid(), signal.SIGTERM)  # with whatever its models started
    _leave()


def _leave() -> None:
    sys.stdout.flush()
    os._exit(0)
