"""The long-running task on each worker thread: take chains from a Queue, advance them, put back."""

from __future__ import annotations

import contextlib
import os
import pickle
import threading
import traceback
from collections.abc import Callable, Iterator
from typing import Any, ClassVar

from distributed import Client, Queue, Variable, Worker, get_worker, secede
from distributed.core import Status

from ..errors import ClusterError
from ..scheduling.backend import Done, Idle
from ..scheduling.jobs import Executor
from .exchange import exchange
from .messages import encode
from .names import Names
from .process import empty_stdin, free_to_start_processes

_VARIABLE_SECONDS = 30


class _Shared:
    """What the slots on one worker have in common, whichever run they belong to."""

    _lock = threading.Lock()
    _by_worker: ClassVar[dict[str, _Shared]] = {}
    _process: ClassVar[contextlib.ExitStack] = contextlib.ExitStack()  # while it has any slot

    def __init__(self, worker: Worker) -> None:
        self.users, self.threads = 0, worker.state.nthreads
        self.turn = threading.Semaphore(worker.state.nthreads)  # runs take turns, job by job
        # Not `get_client`: workers in one process would share one, which dies with the first.
        self.client = Client(
            worker.scheduler,
            loop=worker.loop,
            security=worker.security,
            name="worker",  # which makes Dask use the worker's TLS certificate
            set_as_default=False,
        )

    @classmethod
    def threads_in_process(cls) -> int:
        return sum(shared.threads for shared in list(cls._by_worker.values()))

    @classmethod
    @contextlib.contextmanager
    def on(cls, worker: Worker, client_process: int) -> Iterator[_Shared]:
        with cls._lock:
            if worker.address not in cls._by_worker:
                cls._by_worker[worker.address] = cls(worker)
                if len(cls._by_worker) == 1:
                    cls._process.enter_context(free_to_start_processes())
                    if os.getpid() != client_process:  # whose input is the user's
                        cls._process.enter_context(empty_stdin())
            shared = cls._by_worker[worker.address]
            shared.users += 1
        try:
            yield shared
        finally:
            with cls._lock:
                shared.users -= 1
                unused = None if shared.users else cls._by_worker.pop(worker.address)
                if not cls._by_worker:
                    cls._process.close()
            if unused:
                unused.client.close()


def serve(names: Names, slot: str, poll_seconds: float, client_process: int) -> None:
    worker = get_worker()
    secede()  # leave the thread's place to other runs, and to the user's own tasks
    with contextlib.ExitStack() as stack:
        # The worker is closing or the run is over: both remove what these calls rely on.
        stack.enter_context(contextlib.suppress(KeyError, OSError, AttributeError))
        shared = stack.enter_context(_Shared.on(worker, client_process))
        client = shared.client
        stack.callback(Queue(slot, client).close)

        def send(event: Any, take: str | None = None) -> Any:
            puts = [(names.outbox, encode(event))]
            return client.sync(exchange, client, names, puts, take, poll_seconds)

        executor = _executor(Variable(names.models, client).get(timeout=_VARIABLE_SECONDS), send)
        stack.callback(executor.close)
        idle = Idle(slot, str(worker.name))
        messages = send(idle, slot)
        while messages is not None and None not in messages:
            event: Idle | Done = idle
            if messages:
                with shared.turn:
                    outcome = executor.run(pickle.loads(messages[0]))
                outcome.threads = _Shared.threads_in_process()
                event = Done(slot, outcome)
            if worker.status not in (Status.running, Status.paused):
                if messages:
                    send(event)
                return
            messages = send(event, slot)


def _executor(payload: bytes, send: Callable[[Any], Any]) -> Executor:
    try:
        return Executor(pickle.loads(payload), send)
    except Exception:
        raise ClusterError(
            "A worker cannot load levels or proposal. Install the modules that they use on the "
            f"workers, or send them with client.upload_file:\n\n{traceback.format_exc()}"
        ) from None
