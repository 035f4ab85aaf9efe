"""A time limit for any level. Only a process can be stopped at will, so the level gets one."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from ..checks import as_positive
from ..levels.kinds import SamplingProblem
from .launch import Launch
from .parallel import Parallel
from .remote import Remote
from .stand_ins import stand_in
from .wire import Packed, pack


@dataclass(frozen=True)
class TimeLimited:
    level: Packed
    launch: Launch
    seconds: float

    def __call__(self) -> SamplingProblem:
        return stand_in(Remote(self.level, self.launch, self.seconds))

    @property
    def ranks(self) -> int:
        return self.launch.ranks

    @property
    def threads(self) -> int:
        return self.launch.threads


def with_time_limit(level: Any, seconds: float) -> TimeLimited:
    """A factory of the same problem, whose calls raise TimeoutError after so many seconds.

    A batch gets that long for each row. Building the model, at first or again, is not timed.
    """
    seconds = as_positive(seconds, "time_limit")
    if isinstance(level, Parallel):
        return TimeLimited(pack(level.factory), level.launch, seconds)
    return TimeLimited(pack(level), Launch(), seconds)
