"""What a run needs from whatever supplies its workers."""

from __future__ import annotations

import math
from collections.abc import Sequence, Set
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from distributed import Client


class Provider:
    """A source of workers. The defaults suit a cluster that somebody else manages.

    Workers are identified by their Dask name, as text. A run calls every method from one thread.
    """

    def start(self, levels: int) -> Client:
        """Connect for a run with so many levels, without waiting for workers."""
        raise NotImplementedError

    def capacity(self) -> int:
        """The most worker threads that the run can expect, once started."""
        raise NotImplementedError

    def home_level(self, worker: str) -> int | None:
        """The level that the worker was sized for, if any."""
        return None

    def can_serve(self, worker: str, level: int) -> bool:
        """Whether the worker is large enough for the level."""
        return True

    def seconds_left(self, worker: str) -> float:
        """Time until the worker goes away: 0 once it is being released or handing over."""
        return math.inf

    def update(self, wanted: Sequence[int], busy: Set[str], job_seconds: Sequence[float]) -> None:
        """Follow the load. Called about twice a second; must not block.

        `wanted[l]` is the number of worker threads that level l could keep busy just now, `busy`
        names the workers that hold work, and `job_seconds[l]` is how long a piece of work on
        level l takes (0 until measured). Raises ClusterError if the run cannot go on.
        """

    def waiting_for(self) -> str:
        """What to tell the user while work is waiting and no worker can take it."""
        return "workers to join the cluster"

    def close(self) -> None:
        """Give back whatever `start` acquired. Safe to call twice, and after a failed start."""
