"""A pool's wait for a batch system that is at a limit, or out of order."""

from __future__ import annotations

import math

from mlmc_dask.cluster.batch import BatchError

PAUSE_SECONDS = (5.0, 120.0)  # between submissions: the first and the longest
_FIRST_REMINDER = 240.0


class Pause:
    def __init__(self) -> None:
        self.error: BatchError | None = None  # the latest, until a job is accepted
        self.refused_at = -math.inf
        self._seconds = 0.0
        self._told: dict[str, float] = {}  # when the user last heard of each cause
        self._reminder = _FIRST_REMINDER

    @property
    def at_limit(self) -> bool:
        return self.error is not None and self.error.cause == "limit"

    def begin(self, error: BatchError, now: float) -> None:
        first, longest = PAUSE_SECONDS
        self.error, self.refused_at = error, now
        self._seconds = min(max(first, 2 * self._seconds), longest)

    def is_over(self, now: float) -> bool:
        return now - self.refused_at >= self._seconds

    def cut_short(self) -> None:
        """A job has ended, so there may be room."""
        if self.at_limit:
            self._seconds = 0.0

    def end(self) -> None:
        self.error, self._seconds = None, 0.0

    def is_news(self, now: float, repeat: bool) -> bool:
        """True for the first pause of its kind, and with `repeat` again ever more rarely."""
        assert self.error is not None
        told = self._told.get(self.error.cause)
        if told is not None:
            if not repeat or now - told < self._reminder:
                return False
            self._reminder *= 4
        self._told[self.error.cause] = now
        return True

    def warning(self) -> str:
        what = "takes no more jobs" if self.at_limit else "does not answer"
        return f"The batch system {what} for now, and the pool keeps trying. {self.error}"
