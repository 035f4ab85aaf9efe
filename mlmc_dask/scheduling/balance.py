"""Policies that say which level a free worker serves next. They know nothing of kernels."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Protocol

from ..checks import shown


@dataclass(frozen=True)
class Load:
    """The state of one level, as your own policy for `sample(..., balance=policy)` sees it.

    A policy has a method `choose(level, loads)`. It gets the level that a free worker served last,
    and a `Load` for each level that has work for that worker. It returns the level to serve next.

    Parameters
    ----------
    level : int
        The level's position in `levels`.
    workers, busy : int
        The worker threads that serve it, and those of them that have work.
    waiting_chains : int
        The waiting pieces of work that another chain needs.
    waiting_collectors : int
        The waiting pieces of work that only the estimate needs.
    cost : float
        The seconds that one evaluation takes.
    critical_seconds : float
        The longest line of work, step after step, behind a waiting piece.

    Examples
    --------
    >>> class FinestFirst:
    ...     def choose(self, level, loads):
    ...         return max(load.level for load in loads)
    >>> FinestFirst().choose(0, [ml.Load(1, 4, 4, 2, 0, cost=1.5, critical_seconds=30.0)])
    1
    """

    level: int
    workers: int
    busy: int
    waiting_chains: int  # work items that another chain is waiting for
    waiting_collectors: int  # items that only the estimate is waiting for
    cost: float  # seconds per evaluation
    critical_seconds: float  # the longest line of work, step after step, behind a waiting item


class Policy(Protocol):
    def choose(self, level: int, loads: Sequence[Load]) -> int:
        """The level for a worker that has come free on `level`.

        `loads` are those of the levels that have work waiting and that the worker can serve.
        """


class CriticalPath:
    """Serve the level that holds the run back most.

    A worker is asked whenever it ends a job, so decisions come at the time scale of the models.
    """

    def choose(self, level: int, loads: Sequence[Load]) -> int:
        def pressure(load: Load) -> float:
            # A waiting chain idles other workers too, and a finer step frees more coarse work.
            weight = (2.0 if load.waiting_chains else 1.0) * 1.25**load.level
            return (load.critical_seconds + 1e-9) * weight * (1.1 if load.level == level else 1.0)

        return max(loads, key=pressure).level


class FixedSplit:
    """Workers stay on the level that they were dealt."""

    def choose(self, level: int, loads: Sequence[Load]) -> int:
        return level


def as_policy(balance: Any) -> Policy:
    if isinstance(balance, bool):
        return CriticalPath() if balance else FixedSplit()
    if isinstance(balance, type) or not callable(getattr(balance, "choose", None)):
        raise TypeError(
            f"balance must be True, False or an object with a method choose(level, loads), "
            f"not {shown(balance)}"
        )
    return balance
