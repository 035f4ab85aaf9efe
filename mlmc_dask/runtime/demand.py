"""How many jobs a pool should have, given a load that changes from moment to moment."""

from __future__ import annotations

import math

LEAST_SMOOTHING = 2.0  # seconds; a few of the run's reports
LEAST_PATIENCE = 10.0
MOST_PATIENCE_FOR_QUEUE = 900.0  # an idle job is charged for, however long the queue is


class Demand:
    """Rises at the time scale of the level's model, and falls at that of the queue.

    A job asked for in vain can be cancelled while it waits, at no cost, but a job given up too
    early has to queue again.
    """

    def __init__(self, least: int, most: int, threads_per_job: int, now: float) -> None:
        self._least, self._most, self._threads_per_job = least, most, threads_per_job
        # Every level will be needed, so all pools queue at once and a bad one shows at once.
        self.jobs = max(least, 1)
        self._load = 0.0
        self._updated = now
        self._needed_at = now  # when all of `jobs` were last needed
        self._recent_peak = 0

    def follow(self, threads: int, now: float, work_seconds: float, patience: float) -> None:
        """Take in that `threads` could be kept busy just now."""
        ceiling = self._most * self._threads_per_job
        weight = -math.expm1(-(now - self._updated) / max(LEAST_SMOOTHING, work_seconds))
        self._load += weight * (min(threads, 2 * ceiling) - self._load)
        self._updated = now
        # The average only tends to its limit, so a quarter of a thread is not worth a job.
        needed = math.ceil((self._load - 0.25) / self._threads_per_job)
        needed = min(max(needed, self._least, 1 if threads else 0), self._most)
        if needed >= self.jobs:
            self.jobs, self._needed_at, self._recent_peak = needed, now, 0
            return
        # The first half of the wait is left out of the peak: the average is still falling then.
        waited = now - self._needed_at
        if waited >= patience / 2:
            self._recent_peak = max(self._recent_peak, needed)
        if waited >= patience:
            self.jobs, self._needed_at, self._recent_peak = self._recent_peak, now, 0


def patience(queue_seconds: float, slowest_work_seconds: float) -> float:
    """How long to keep jobs that are not needed. A coarse level idles while a fine one works."""
    return max(
        LEAST_PATIENCE, min(2 * queue_seconds, MOST_PATIENCE_FOR_QUEUE), 3 * slowest_work_seconds
    )
