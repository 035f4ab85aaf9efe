"""The program in which a hosted model lives: one copy for each rank."""

from __future__ import annotations

import faulthandler
import os
import pickle
import re
import signal
import socket
import sys
import threading
from collections.abc import Mapping
from contextlib import suppress
from multiprocessing.connection import Connection
from typing import Any

import cloudpickle

from ..checks import Array, shown, unmasked
from ..levels.building import build
from ..levels.kinds import ForwardProblem, InverseProblem, ShapeError
from . import allocation
from .process import kill_on_hangup
from .rendezvous import connect
from .wire import CALLS, LIFELINE, Failure

# All that a stand-in copies. A subclass may hold a solver as well, which has to stay here.
_PRIOR_FIELDS = ["prior", "dimension", "parameters"]
_INVERSE_FIELDS = [
    "likelihood",
    "observed",
    "_kept",
    "_flat_shape",
    "_data_shape",
    "_data_labels",
    "batched",
    "qoi_like",
    "quantity_takes_solution",
]


class Host:
    """Answers a worker's calls. Every rank runs the user's code; rank 0's values count."""

    def __init__(self, comm: Any) -> None:
        self.comm = comm
        self.leads = comm is None or comm.rank == 0
        self.problem: Any = None
        self.solutions: dict[int, Any] = {}

    def build(self, content: bytes) -> bytes | None:
        level = pickle.loads(content)
        self.problem = build(level if self.comm is None else lambda: level(self.comm))
        return cloudpickle.dumps(_describe(self.problem)) if self.leads else None

    def call(self, name: str, *arguments: Any) -> Any:
        return self._sendable(getattr(self.problem, name)(*arguments))

    def solve(self, theta: Array, keys: list[int]) -> list[Array | None]:
        """The predictions for each row of a batch, or for one parameter."""
        problem = self.problem
        solutions = problem.solve_rows(theta) if problem.batched else [problem.solve(theta)]
        if solutions is None and not self.leads:
            solutions = [None] * len(keys)
        if not hasattr(solutions, "__len__") or len(solutions) != len(keys):
            raise ShapeError(
                f"a batched model must return one result for each of its {len(keys)} rows, "
                f"not {shown(solutions)}"
            )
        if problem.quantity_takes_solution:
            self.solutions.update(zip(keys, solutions, strict=True))
        if self.leads:
            return [problem.predictions(solution) for solution in solutions]
        for solution in solutions:
            if solution is not None and problem.observe is not None:
                problem.observe(solution)  # it may hold a collective
        return []

    def quantity(self, theta: Array, key: int) -> Any:
        return self.call("quantity", theta, self.solutions[key])

    def close(self) -> None:
        if callable(getattr(self.problem, "close", None)):
            self.problem.close()

    def _sendable(self, value: Any) -> Any:
        """Keep labels, but leave a solver's own array types behind."""
        if value is None or not self.leads:
            return None
        if isinstance(value, float) or hasattr(value, "dims") or hasattr(value, "axes"):
            return value
        if isinstance(value, Mapping):
            return {name: unmasked(entry) for name, entry in value.items()}
        return unmasked(value)


def _describe(problem: Any) -> tuple[str, dict[str, Any], list[str]]:
    """A problem's kind, its data, and the optional functions that it has."""

    def fields(names: list[str]) -> dict[str, Any]:
        return {name: getattr(problem, name, None) for name in names}

    def functions(*names: str) -> list[str]:
        return [name for name in names if getattr(problem, name, None) is not None]

    if isinstance(problem, InverseProblem):
        return "inverse", fields(_PRIOR_FIELDS + _INVERSE_FIELDS), functions("quantity", "adjoint")
    if isinstance(problem, ForwardProblem):
        return "forward", fields([*_PRIOR_FIELDS, "qoi_like"]), []
    data = fields(
        ["dimension", "parameters", "batched", "qoi_like", "prior_as_guide", "known_prior"]
    )
    names = data["parameters"]
    if not (isinstance(names, list) and all(isinstance(name, str) for name in names)):
        data["parameters"] = None  # a user's class may mean anything by that word
    return "density", data, functions("qoi", "gradient")


def main(contact: list[Any], uses_mpi: bool) -> None:
    faulthandler.enable()
    _end_with_worker(_connect(contact, LIFELINE))
    worker = _connect(contact, CALLS)
    comm = None
    if uses_mpi:
        from mpi4py import MPI

        comm = MPI.COMM_WORLD
        comm.Barrier()
        _unlink_shared_memory()
    worker.send((0, 1) if comm is None else (comm.rank, comm.size))
    host, method = Host(comm), None
    while method != "close":
        try:
            # Each rank sleeps on a socket of its own: waiting in a broadcast would use a core.
            method, arguments, released = worker.recv()
        except (EOFError, OSError):
            os._exit(1)  # MPI_Finalize would wait for ranks that may be gone
        for key in released:
            host.solutions.pop(key, None)
        try:
            reply = pickle.dumps(getattr(host, method)(*arguments))
        except BaseException as error:
            reply = pickle.dumps(Failure.of(error))
        worker.send_bytes(reply)


def _unlink_shared_memory() -> None:
    """MPICH does so only when it finalises: each killed group would leak 1 MB for each rank."""
    with suppress(OSError), open("/proc/self/maps", "rb") as maps:
        for path in set(re.findall(rb"/dev/shm/mpich_shm_\w+$", maps.read(), re.MULTILINE)):
            with suppress(FileNotFoundError):  # another rank was first
                os.unlink(path)


def _connect(contact: list[Any], purpose: str) -> Connection:
    try:
        return connect(contact, purpose)
    except OSError as error:
        advice = (
            "the launcher must start every rank on the worker's machine, with that file in view. "
            "For ranks on several nodes use ml.Pool(nodes=...), or name the nodes in "
            f"{allocation.HOSTS}"
            if isinstance(contact[0], str)
            else "the nodes of a job must be able to reach one another by TCP"
        )
        sys.exit(
            f"A rank on {socket.gethostname()} cannot reach its worker at {contact[0]} ({error}): "
            + advice
        )


def _end_with_worker(connection: Connection) -> None:
    """Launchers may move ranks out of the process group that the worker kills."""
    lifeline = os.dup(connection.fileno())  # stays open for the life of the process
    target = -os.getpid() if os.getpgrp() == os.getpid() else os.getpid()

    def watch() -> None:
        with suppress(OSError):
            os.read(lifeline, 1)
        os.kill(target, signal.SIGKILL)

    # Never both: Linux sends no signal for a socket on which a thread is waiting.
    if sys.platform == "linux":
        kill_on_hangup(lifeline, target)
    else:
        threading.Thread(target=watch, daemon=True).start()
