"""The long-running task on each worker thread: take chains from a Queue, advance them, put back."""

from __future__ import annotations

import contextlib
import pickle
import threading
import traceback
from collections.abc import Callable
from typing import Any

from distributed import Queue, Variable, get_client, get_worker, secede
from distributed.core import Status

from ..engine.jobs import Executor
from ..engine.transport import Done, Idle
from ..errors import ClusterError
from .names import RUNNING, Names

_VARIABLE_SECONDS = 30

# By worker. Runs that share a cluster take turns on its threads, job by job.
_turns: dict[str, threading.Semaphore] = {}


def serve(names: Names, slot: str, poll_seconds: float) -> None:
    worker, client = get_worker(), get_client()
    secede()  # leave the thread's place to other runs, and to the user's own tasks
    turn = _turns.setdefault(worker.address, threading.Semaphore(worker.state.nthreads))
    with contextlib.ExitStack() as stack:
        # The worker is closing or the run is over: both remove what these calls rely on.
        stack.enter_context(contextlib.suppress(KeyError, OSError, AttributeError))
        inbox, outbox = (Queue(name, client) for name in (slot, names.outbox))
        stack.callback(inbox.close)
        stack.callback(outbox.close)
        control = Variable(names.control, client)

        def send(event: Any) -> None:
            outbox.put(pickle.dumps(event, pickle.HIGHEST_PROTOCOL))

        executor = _executor(Variable(names.models, client).get(timeout=_VARIABLE_SECONDS), send)
        stack.callback(executor.close)
        send(Idle(slot, str(worker.name)))
        while worker.status in (Status.running, Status.paused):
            try:
                message = inbox.get(timeout=poll_seconds)
            except TimeoutError:
                if control.get(timeout=poll_seconds) != RUNNING:
                    return
                send(Idle(slot, str(worker.name)))
                continue
            if message is None:
                return
            with turn:
                outcome = executor.run(pickle.loads(message))
            send(Done(slot, outcome))


def _executor(payload: bytes, send: Callable[[Any], None]) -> Executor:
    try:
        return Executor(pickle.loads(payload), send)
    except Exception:
        raise ClusterError(
            "A worker cannot load levels or proposal. Install the modules that they use on the "
            f"workers, or send them with client.upload_file:\n\n{traceback.format_exc()}"
        ) from None
