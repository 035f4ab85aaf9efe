"""One life of the processes that host a model: started together, called together, ended."""

from __future__ import annotations

import math
import os
import pickle
import selectors
import socket
import subprocess
import threading
from collections import deque
from contextlib import closing, suppress
from multiprocessing.connection import Connection, wait
from time import monotonic
from typing import IO, Any

from ..errors import ModelCrash
from . import allocation
from .faults import Unavailable
from .launch import Launch
from .process import Child, ending, last_lines
from .rendezvous import Listener
from .wire import CALLS, Failure

START_SECONDS = 600.0  # for Python and MPI to load; building the model has no limit
STRAGGLER_SECONDS = 1.0  # for the other ranks to raise too, once one has
CLOSE_SECONDS = 10.0
_POLL_SECONDS = 0.1
# A launcher may wait for ever for a node that is lost. Once a start is timed, the next gets less.
_start_seconds: dict[Launch, float] = {}


class Group:
    """Each rank has a socket to the worker, so whatever a model prints is only output."""

    def __init__(self, launch: Launch, import_path: list[str]) -> None:
        self.launch = launch
        self.alive = True
        self.released: deque[int] = deque()  # keys of solutions that the ranks may forget
        self._ranks: list[Connection] = []
        self._lifelines: list[Connection] = []
        self._selector = selectors.DefaultSelector()
        self._child: Child | None = None
        self._stderr = bytearray()
        try:
            self._start(import_path)
        except BaseException as error:
            self.kill()
            if launch.hosts() and isinstance(error, ModelCrash | Unavailable):
                allocation.give_up_job_if_broken(error)
            raise

    def call(self, method: str, *arguments: Any, seconds: float = math.inf) -> Any:
        """Rank 0's result. Unless all ranks end the call alike, the group is killed."""
        released = [self.released.popleft() for _ in range(len(self.released))]
        request = pickle.dumps((method, arguments, released))
        try:
            replies = self._exchange(request, seconds)
        except BaseException:
            self.kill()
            raise
        failures = {rank: reply for rank, reply in replies.items() if isinstance(reply, Failure)}
        if not failures:
            return replies[0]
        rank, failure = next(iter(failures.items()))
        if sum(other.place == failure.place for other in failures.values()) < len(self._ranks):
            self.kill()  # the others wait for that rank, or have sent it what it never received
            raise failure.exception(f"on rank {rank} of {len(self._ranks)}")
        raise failure.exception("on every rank" if self._ranks[1:] else "in the model's process")

    def close(self) -> None:
        """Let the model clean up and MPI finalise, within bounds."""
        try:
            with suppress(ModelCrash, TimeoutError, subprocess.TimeoutExpired):
                self.call("close", seconds=CLOSE_SECONDS)
                self._process.wait(CLOSE_SECONDS)
        finally:
            self.kill()

    def interrupt(self) -> None:
        """Make a call that another thread is in fail."""
        if self._child is not None:
            self._child.kill()

    def kill(self) -> None:
        self.alive = False
        self.interrupt()
        self._selector.close()
        for connection in self._lifelines + self._ranks:
            connection.close()

    @property
    def _process(self) -> subprocess.Popen[bytes]:
        assert self._child is not None
        return self._child.process

    def _start(self, import_path: list[str]) -> None:
        command, count, began = self.launch.command(), self.launch.ranks, monotonic()
        deadline = began + _start_seconds.get(self.launch, START_SECONDS)
        with closing(Listener(count, self.launch.hosts())) as listener:
            self._spawn(command, self.launch.environment(listener.contact, import_path))
            while min(len(self._ranks), len(self._lifelines)) < count:
                self._await(listener.socket, began, deadline)
                if accepted := listener.accept():
                    purpose, connection = accepted
                    (self._ranks if purpose == CALLS else self._lifelines).append(connection)
        for connection in self._ranks:
            self._await(connection, began, deadline)
            rank, size = self._receive(connection)
            if size != count:
                raise Unavailable(
                    f"{command[0]} started a communicator of size {size}, but ranks={count}: "
                    "pass the launcher of the MPI library that mpi4py uses as launcher="
                )
            self._selector.register(connection, selectors.EVENT_READ, (rank, connection))
        if self.launch.hosts():
            allocation.note_that_ranks_start()
            _start_seconds[self.launch] = min(START_SECONDS, 60 + 10 * (monotonic() - began))

    def _spawn(self, command: list[str], environment: dict[str, str]) -> None:
        try:
            self._child = Child(command, env=environment, stderr=subprocess.PIPE)
        except OSError as error:
            raise Unavailable(
                f"the launcher {command[0]!r} cannot be run ({error.strerror}): "
                "give its full path as launcher="
            ) from None
        arguments = (self._process.stderr, self._stderr)
        self._relay = threading.Thread(target=_relay, args=arguments, daemon=True)
        self._relay.start()

    def _await(self, source: Connection | socket.socket, began: float, deadline: float) -> None:
        while not wait([source], _POLL_SECONDS):
            if self._process.poll() is not None:
                raise self._crash()
            if monotonic() > deadline:
                raise Unavailable(
                    f"only {len(self._ranks)} of {self.launch.ranks} processes came up in "
                    f"{deadline - began:.0f} s: check the launcher{self._last_words()}"
                )

    def _exchange(self, request: bytes, seconds: float) -> dict[int, Any]:
        """The replies by rank, in order of arrival. Some may be missing if one is a Failure."""
        try:
            for connection in self._ranks:
                connection.send_bytes(request)
        except OSError:
            raise self._crash() from None
        replies: dict[int, Any] = {}
        deadline, failed = monotonic() + seconds, False
        while len(replies) < len(self._ranks):
            ready = self._selector.select(min(deadline - monotonic(), _POLL_SECONDS))
            for key, _ in ready:
                rank, connection = key.data
                replies[rank] = self._receive(connection)
                if isinstance(replies[rank], Failure) and not failed:
                    deadline, failed = monotonic() + STRAGGLER_SECONDS, True
            if ready:
                continue
            if self._process.poll() is not None:  # a process that it forked holds the socket
                raise self._crash()
            if monotonic() >= deadline:
                if failed:
                    break
                raise TimeoutError(
                    f"the model ran past its time limit of {seconds:g} s and was killed: "
                    "if it is only slow, raise time_limit"
                )
        return replies

    def _receive(self, connection: Connection) -> Any:
        try:
            message = connection.recv_bytes()
        except (EOFError, OSError):
            raise self._crash() from None
        return pickle.loads(message)

    def _crash(self) -> ModelCrash:
        try:
            how = ending(self._process.wait(1))
        except subprocess.TimeoutExpired:
            how = "had to be killed"
        self.kill()
        self._relay.join(1)
        who = "the model's process"
        if self.launch.ranks > 1:
            who = f"one of the model's {self.launch.ranks} ranks died, and their launcher"
        return ModelCrash(f"{who} {how}{self._last_words()}")

    def _last_words(self) -> str:
        return last_lines(bytes(self._stderr), "Its standard error ends with:")


def _relay(pipe: IO[bytes], tail: bytearray) -> None:
    """Pass a child's standard error on, and keep the end of it to explain a crash."""
    with pipe:
        while chunk := os.read(pipe.fileno(), 65536):
            tail += chunk
            del tail[:-4096]
            with suppress(OSError):
                while chunk:
                    chunk = chunk[os.write(2, chunk) :]
