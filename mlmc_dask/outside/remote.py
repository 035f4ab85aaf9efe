"""A model in other processes, which are started again whenever they have been lost."""

from __future__ import annotations

import itertools
import math
import pickle
import threading
from collections import deque
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..checks import Array
from ..errors import ModelCrash
from .faults import Unavailable
from .group import Group
from .launch import Launch
from .wire import Packed, import_path

STARTS_TO_TRY = 3


@dataclass(eq=False)
class Solution:
    """The predictions of a solution that the ranks keep for as long as this object lives."""

    predictions: Array
    key: int = -1
    released: deque[int] | None = None  # that of the group which holds it

    def __del__(self) -> None:
        if self.released is not None:
            self.released.append(self.key)

    def __reduce__(self) -> tuple[Any, ...]:
        return Solution, (self.predictions,)


class Remote:
    def __init__(self, level: Packed, launch: Launch, seconds: float = math.inf) -> None:
        self.level, self.launch, self.seconds = level, launch, seconds
        self._group: Group | None = None
        self._lock = threading.RLock()
        self._keys = itertools.count()
        self._restarted = False  # and nothing solved since
        self._abandoned = False  # by a close() in mid-call

    def __reduce__(self) -> tuple[Any, ...]:
        return Remote, (self.level, self.launch, self.seconds)

    def start(self) -> Any:
        """Build the model, and return the host's description of it."""
        path = list(dict.fromkeys([*import_path(), *self.level.import_path]))
        for attempt in itertools.count(1):
            try:
                self._group = Group(self.launch, path)
                if self._abandoned:
                    self._group.interrupt()
                return pickle.loads(self._group.call("build", self.level.content))
            except BaseException as error:
                if self._group is not None:
                    self._group.kill()
                if not isinstance(error, ModelCrash):
                    raise
                if attempt == STARTS_TO_TRY or self._abandoned:
                    raise Unavailable(f"it did not start in {attempt} tries: {error}") from None

    def close(self) -> None:
        if not self._lock.acquire(blocking=False):
            self._abandoned = True
            if self._group is not None:
                self._group.interrupt()
            return
        try:
            if self._group is not None and self._group.alive:
                self._group.close()
        finally:
            self._lock.release()

    def evaluate(self, name: str, theta: Any) -> Any:
        """Call a function that needs no earlier call."""
        with self._lock:
            value = self._call("call", name, theta, rows=_rows(theta))
            self._restarted = False
            return value

    def solve(self, theta: Array) -> list[Solution | None]:
        """An inverse problem's solution for each row, or for the one parameter."""
        with self._lock:
            keys = [next(self._keys) for _ in range(_rows(theta))]
            released = self._running().released
            try:
                predictions = self._call("solve", theta, keys, rows=len(keys))
            except Exception:
                released.extend(keys)
                raise
            self._restarted = False
            pairs = list(zip(predictions, keys, strict=True))
            released.extend(key for values, key in pairs if values is None)
            return [None if v is None else Solution(v, key, released) for v, key in pairs]

    def follow_up(self, name: str, solve: Any, theta: Array, *arguments: Any) -> Any:
        """Call a QoI or gradient, which may rely on what `solve(theta)` left in the model."""
        with self._lock:
            self._running()
            if self._restarted:
                solve(theta)
            return self._call("call", name, theta, *arguments)

    def quantity(self, solve: Any, theta: Array, solution: Solution | None) -> Any:
        """The QoI of a solution, which is solved for again only if its ranks were lost."""
        with self._lock:
            if solution is None or solution.released is not self._running().released:
                solution = solve(theta)
            return math.nan if solution is None else self._call("quantity", theta, solution.key)

    def _running(self) -> Group:
        if self._group is None or not self._group.alive:
            self._abandoned = False
            try:
                self.start()
            except Unavailable:
                raise
            except Exception as error:
                trace = "".join(getattr(error, "__notes__", []))
                raise Unavailable(f"it could not be built again: {error}{trace}") from None
            self._restarted = True
        assert self._group is not None
        return self._group

    def _call(self, method: str, *arguments: Any, rows: int = 1) -> Any:
        group = self._running()
        try:
            return group.call(method, *arguments, seconds=self.seconds * rows)
        except ModelCrash:
            if self._abandoned:  # a retry would start processes that nobody closes
                raise Unavailable("it was closed during this evaluation") from None
            raise


def _rows(theta: Any) -> int:
    return len(theta) if np.ndim(theta) == 2 else 1
