"""How jobs reach workers. Messages may be lost, late or repeated; only `Left` is certain."""

from __future__ import annotations

import math
from collections.abc import Sequence, Set
from dataclasses import dataclass
from time import monotonic
from typing import Any

from ..control.settings import Models
from .jobs import Evaluating, Executor, Job, Outcome


@dataclass(frozen=True)
class Idle:
    """Sent by a slot, which is one worker thread, when it starts and while it waits."""

    slot: str
    worker: str


@dataclass(frozen=True)
class Done:
    slot: str
    outcome: Outcome


@dataclass(frozen=True)
class Left:
    slot: str
    retired: bool = False  # known to be no fault of the model


Event = Idle | Done | Left | Evaluating


class Backend:
    """A run's workers, and the way to them. The defaults suit workers that are alike and stay.

    Workers are known by name. A run calls every method but `interrupt` from one thread.
    """

    in_process = False

    def open(self, models: Models) -> None:
        raise NotImplementedError

    def send(self, slot: str, job: Job) -> None:
        raise NotImplementedError

    def receive(self, timeout: float) -> list[Event]:
        raise NotImplementedError

    def close(self) -> None:
        """Give back whatever `open` acquired. Safe to call twice, and after a failed `open`."""
        raise NotImplementedError

    def now(self) -> float:
        return monotonic()

    def capacity(self) -> int:
        """The most slots that the run can expect, once opened."""
        return 1

    def home_level(self, worker: str) -> int | None:
        """The level that the worker was sized for, if any."""
        return None

    def can_serve(self, worker: str, level: int) -> bool:
        """Whether the worker is large enough for the level."""
        return True

    def seconds_left(self, worker: str) -> float:
        """Time until the worker goes away: 0 once it is being released or handing over."""
        return math.inf

    def stalled_workers(self) -> Set[str]:
        """Those that are suspended, frozen or cut off. They may come back with their work."""
        return frozenset()

    def follow_load(
        self, wanted: Sequence[int], busy: Set[str], job_seconds: Sequence[float]
    ) -> None:
        """Called about twice a second; must not block. Raises ClusterError to end the run.

        `wanted[l]` is the number of slots that level l could keep busy just now, `busy` names the
        workers that hold work, and `job_seconds[l]` is how long a piece of work on level l takes
        (0 until measured).
        """

    def publish(self, status: dict[str, Any]) -> None:
        pass

    def watched(self) -> bool:
        """Whether a dashboard may be showing what is published."""
        return False

    def waiting_for(self) -> str:
        """What to tell the user while work is waiting and no worker can take it."""
        return "workers"

    def dashboard_link(self) -> str | None:
        return None

    def interrupt(self) -> None:
        """Have running jobs return soon. Called from any thread, or a signal handler."""


class InProcess(Backend):
    """One slot, which is the calling thread. Chains are advanced where they lie."""

    in_process = True

    def __init__(self) -> None:
        self._executor: Executor | None = None
        self._job: Job | None = None

    def open(self, models: Models) -> None:
        self._executor = Executor(models)

    def send(self, slot: str, job: Job) -> None:
        self._job = job

    def receive(self, timeout: float) -> list[Event]:
        assert self._executor is not None
        job, self._job = self._job, None
        return [
            Idle("here", "this process") if job is None else Done("here", self._executor.run(job))
        ]

    def interrupt(self) -> None:
        if self._executor is not None and self._executor.runner is not None:
            self._executor.runner.deadline = -math.inf

    def close(self) -> None:
        if self._executor is not None:
            self._executor.close()
