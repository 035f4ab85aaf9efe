"""The client's end of a run on Dask: a slot on every worker thread, and a Queue to each."""

from __future__ import annotations

import asyncio
import contextlib
import itertools
import json
import os
import pickle
import queue
import threading
import time
import uuid
from collections import Counter
from collections.abc import Callable, Coroutine
from typing import TYPE_CHECKING, Any

from ..control.settings import Models
from ..errors import ClusterError
from ..levels.shipping import pickled
from ..scheduling.backend import Backend, Done, Event, Idle, Left
from ..scheduling.jobs import Job
from .exchange import Put, exchange
from .forks import dask_is_dead
from .messages import encode
from .names import PREFIX, Names
from .process import raise_descriptor_limit, warn_of_descriptors

if TYPE_CHECKING:
    from distributed import Client, Future

    from .plugin import WorkerJoined

_LEAVING_SECONDS = 1.0
_POLL_SECONDS = 5.0
_SLOT_FAILURES = 20


def packed(models: Models) -> bytes:
    """The user's code as bytes, or an error that says which part of it cannot travel."""
    try:
        return pickled(models)
    except Exception as error:
        moves = models.moves
        parts = {
            f"levels[{name}]": level
            for name, level in zip(models.names, models.levels, strict=True)
        }
        parts |= {"proposal": moves.proposal, "fine_proposal": moves.fine_proposals}
        culprit = next((name for name, part in parts.items() if not _pickles(part)), "combine")
        raise TypeError(
            f"{culprit} cannot be pickled, so it cannot be sent to the workers ({error}). Give a "
            "level as a factory, a function of no arguments that builds it on each worker, or "
            "pass workers=0 to run in this process"
        ) from error


def _pickles(value: Any) -> bool:
    with contextlib.suppress(Exception):
        return bool(pickled(value))
    return False


class DaskBackend(Backend):
    """Each kind of cluster is a subclass, which supplies `connect` and `disconnect`."""

    def __init__(self) -> None:
        if dask_is_dead():
            raise ClusterError(
                "This process was forked from one that had used Dask, which cannot work here: "
                'pass workers=0, or start it with multiprocessing.get_context("spawn")'
            )
        self.names = Names(PREFIX + uuid.uuid4().hex[:12])
        self._client: Client | None = None
        self._heard: queue.SimpleQueue[Any] = queue.SimpleQueue()
        self._slots: dict[str, tuple[str, Future]] = {}  # its worker's address, and its task
        self._outgoing: list[Put] = []
        self._outgoing_lock = threading.Lock()
        self._workers: dict[str, WorkerJoined] = {}
        self._failures: Counter[str] = Counter()  # of a worker's slots, since one last did a job
        self._serial = itertools.count()
        self._closing = self._watched = self._adapts = self._warned = False
        self._listening: Any = None

    def connect(self, levels: int) -> Client:
        """Reach the scheduler for a run with so many levels, without waiting for workers."""
        raise NotImplementedError

    def disconnect(self) -> None:
        """Give back whatever `connect` acquired. Safe to call twice, and after a failure."""
        raise NotImplementedError

    def prepare(self, models: Models, on_connect: Callable[[Client], bool]) -> None:
        """Pickle the models, so that one that cannot travel is refused before anything starts.

        `on_connect` may add a dashboard page, and says whether it did.
        """
        self._payload, self._on_connect = packed(models), on_connect

    def open(self, models: Models) -> None:
        raise_descriptor_limit()
        client = self._client = self.connect(len(models.levels))
        from distributed import Queue, Variable

        from .plugin import RunPlugin

        self._outbox = Queue(self.names.outbox, client)
        self._status = Variable(self.names.status, client)
        try:
            client.register_plugin(RunPlugin(self.names, client.id))
        except ImportError as error:
            self._outbox.close()
            raise ClusterError(f"Install mlmc-dask where the scheduler runs: {error}") from error
        Variable(self.names.models, client).set(self._payload)
        self._watched = self._on_connect(client)
        self._listening = self._in_loop(self._listen())

    async def _listen(self) -> None:
        assert self._client is not None
        try:
            while not self._closing:
                messages = await exchange(
                    self._client, self.names, [], self.names.outbox, _POLL_SECONDS
                )
                if messages is None:
                    raise LookupError("it has dropped the run")
                for message in messages:
                    self._heard.put(message)
        except Exception as error:
            self._heard.put(
                ClusterError(f"The connection to the Dask scheduler is lost: {error!r}")
            )

    def send(self, slot: str, job: Job) -> None:
        if slot in self._slots:
            self._put(slot, encode(job))

    def _put(self, name: str, message: bytes | None) -> None:
        with self._outgoing_lock:
            self._outgoing.append((name, message))
            first = len(self._outgoing) == 1
        if first:  # those that follow before the event loop gets its turn go along
            self._in_loop(self._flush())

    async def _flush(self) -> None:
        """If this fails, the slots report that they are idle."""
        assert self._client is not None
        with self._outgoing_lock:
            puts, self._outgoing = self._outgoing, []
        await exchange(self._client, self.names, puts)

    def _in_loop(self, coroutine: Coroutine[Any, Any, Any]) -> Any:
        assert self._client is not None
        loop: Any = self._client.loop
        try:
            return asyncio.run_coroutine_threadsafe(coroutine, loop.asyncio_loop)
        except (RuntimeError, AttributeError) as error:
            coroutine.close()
            raise ClusterError("The Dask client was closed during the run") from error

    def receive(self, timeout: float) -> list[Event]:
        assert self._client is not None
        messages = []
        with contextlib.suppress(queue.Empty):
            messages.append(self._heard.get(timeout=timeout))
            while True:
                messages.append(self._heard.get_nowait())
        if not messages and self._client.status != "running":
            raise ClusterError("The connection to the Dask scheduler is lost")
        return [event for message in messages for event in self._events(message)]

    def _events(self, message: Any) -> list[Event]:
        from .plugin import ClusterAdapts, WorkerJoined, WorkerLeft

        if isinstance(message, Exception):
            raise message
        if isinstance(message, tuple):
            return self._slot_ended(*message)
        event = pickle.loads(message)
        if isinstance(event, ClusterAdapts):
            self._adapts = True
            return []
        if isinstance(event, WorkerJoined | Idle) and not self._warned:
            self._warned = warn_of_descriptors(len(self._workers))
        if isinstance(event, WorkerJoined):
            if event.address not in self._workers:
                self._workers[event.address] = event
                for _ in range(event.threads):
                    self._start_slot(event.address)
            return []
        if isinstance(event, WorkerLeft):
            self._workers.pop(event.address, None)
            gone = [slot for slot, (address, _) in self._slots.items() if address == event.address]
            return [self._drop(slot, event.retired) for slot in gone]
        if isinstance(event, Done) and event.slot in self._slots:
            del self._failures[self._slots[event.slot][0]]
        return [] if isinstance(event, Idle) and event.slot not in self._slots else [event]

    def _start_slot(self, address: str) -> None:
        from .slot import serve

        assert self._client is not None
        number = next(self._serial)
        slot, poll_seconds = (
            f"{self.names.slots_of(address)}{number}",
            _POLL_SECONDS + self.capacity() / 50,
        )
        task = self._client.submit(
            serve,
            self.names,
            slot,
            poll_seconds,
            os.getpid(),
            key=f"{self.names.tasks}{number:020x}",
            workers=[address],
            priority=100,
        )
        self._slots[slot] = (address, task)
        task.add_done_callback(lambda ended: self._heard.put((slot, ended)))

    def _slot_ended(self, slot: str, task: Future) -> list[Event]:
        if slot not in self._slots:
            return []
        address = self._slots[slot][0]
        error = task.exception() if task.status == "error" else None
        if isinstance(error, ClusterError):
            raise error
        if isinstance(error, ImportError):
            raise ClusterError(f"Install mlmc-dask on the worker at {address}: {error}")
        self._failures[address] += error is not None
        if self._failures[address] > _SLOT_FAILURES:
            raise ClusterError(f"The chains' task on {address} failed: {error!r}") from error
        left = self._drop(slot, retired=type(error).__name__ != "KilledWorker")
        if address in self._workers:
            self._start_slot(address)
        return [left]

    def _drop(self, slot: str, retired: bool) -> Left:
        self._slots.pop(slot)[1].release()
        return Left(slot, retired)

    def close(self) -> None:
        self._closing = True
        try:
            if self._client is not None and self._client.status == "running":
                with contextlib.suppress(Exception):  # the scheduler may be going too
                    self._leave(self._client)
        finally:
            self.disconnect()

    def _leave(self, client: Client) -> None:
        from .plugin import unregister

        try:
            for name in (*self._slots, self.names.outbox):  # the last ends the listener's wait
                self._put(name, None)
            limit = time.monotonic() + _LEAVING_SECONDS + len(self._slots) / 100
            while time.monotonic() < limit and not all(t.done() for _, t in self._slots.values()):
                time.sleep(0.005)
            if self._listening is not None:
                self._listening.result(timeout=2 * _POLL_SECONDS)
        finally:
            for _, task in self._slots.values():
                task.release()
            client.run_on_scheduler(unregister, self.names.run)

    def publish(self, status: dict[str, Any]) -> None:
        async def publish(text: str) -> None:
            if not self._closing:
                await self._status.set(text)

        if self._watched:
            self._in_loop(publish(json.dumps(status)))

    def watched(self) -> bool:
        return self._watched

    def dashboard_link(self) -> str | None:
        if not self._watched or self._client is None:
            return None
        return self._client.dashboard_link.removesuffix("status") + "levels"
