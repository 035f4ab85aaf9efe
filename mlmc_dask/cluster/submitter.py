"""Runs the batch commands that the pools' decisions call for, and spares the batch system."""

from __future__ import annotations

import contextlib
import logging
import math
import time
from collections.abc import Callable

from mlmc_dask.cluster.batch import BatchError, BatchSystem
from mlmc_dask.cluster.fleet import Fleet
from mlmc_dask.cluster.fleets import Fleets
from mlmc_dask.cluster.guard import ARRIVAL_SECONDS, Guard
from mlmc_dask.cluster.job import Job
from mlmc_dask.cluster.template import JobTemplate

logger = logging.getLogger("mlmc_dask.cluster")

# Between polls: the least, after a change, and the most. In between, the wait grows by half.
POLL_SECONDS = (5.0, 60.0)
_REST_FACTOR = 5  # a slow controller is left alone for so many times as long as it took to answer


class Submitter:
    def __init__(
        self,
        system: BatchSystem,
        guard: Guard,
        fleets: Fleets,
        script_of: Callable[[JobTemplate, Job], str],
    ) -> None:
        self.poll_error: str | None = None
        self._system, self._guard, self._fleets, self._script_of = system, guard, fleets, script_of
        self._unanswered: dict[str, tuple[Fleet, Job, float]] = {}  # by script
        self._cancels_sent: set[Job] = set()
        self._troubled: set[Job] = set()
        self._changed = self._polled = time.monotonic()
        self._rest_until = -math.inf

    def turn(self) -> bool:
        """Do what is due. True if more may be due at once."""
        self._guard.revive()
        self._cancel()
        submitted = self._submit_one()
        if self._poll_is_due():
            self._poll()
        return submitted

    def _cancel(self) -> None:
        # Its workers are dismissed first, or Dask would blame their end on the model.
        due = {
            job
            for _, job in self._fleets.jobs()
            if job.cancelled and job.dismissed and not (job.status and job.status.state == "ending")
        } - self._cancels_sent
        if due:
            self._cancels_sent |= due
            with contextlib.suppress(BatchError):  # sent again after a poll that still lists it
                self._system.cancel([job.id for job in due if job.id])

    def _submit_one(self) -> bool:
        unsent = [(fleet, job) for fleet, job in self._fleets.jobs() if job.unsent]
        if not unsent:
            return False
        # Every pool gets one job before any gets two, in case the batch system has a limit.
        with self._fleets.lock:
            fleet, job = min(unsent, key=lambda pair: (bool(pair[0].queued()), pair[1].created))
        try:
            job_id = self._submit(fleet, job)
        except BatchError as error:
            now = time.monotonic()
            if error.maybe_queued:
                self._unanswered[str(job.script)] = (fleet, job, now)
            with self._fleets.lock:
                fleet.rejected(job, error, now)
        else:
            self._changed = time.monotonic()
            with self._fleets.lock:
                fleet.submitted(job, job_id)
        return True

    def _submit(self, fleet: Fleet, job: Job) -> str:
        text = self._script_of(fleet.template, job)
        try:
            job.script.write_text(text, encoding="utf-8", errors="surrogateescape")
            return self._guard.submit(str(job.script), str(job.log))
        except OSError as error:
            raise BatchError(str(error)) from None

    def _poll_is_due(self) -> bool:
        now = time.monotonic()
        troubled = {
            job
            for _, job in self._fleets.jobs()
            if job.cancelled or job.stalled is not None or job.deserted is not None
        }
        if troubled - self._troubled:
            self._changed = now
        self._troubled = troubled
        least, most = POLL_SECONDS
        wait = min(max(least, (self._polled - self._changed) / 2), most)
        return now >= max(self._polled + wait, self._rest_until)

    def _poll(self) -> None:
        asked = time.monotonic()
        try:
            self._look_for_unanswered(asked)
            statuses = self._system.poll([job.id for _, job in self._fleets.jobs() if job.id])
        except BatchError as error:
            if self.poll_error is None:
                logger.warning("The state of the jobs is unknown for now. %s", error)
            self.poll_error = str(error)
            return
        finally:
            self._polled = now = time.monotonic()
            self._rest_until = now + min(_REST_FACTOR * (now - asked), 5 * POLL_SECONDS[1])
        self.poll_error = None
        with self._fleets.lock:
            over = [i for f in self._fleets.each for i in f.see_statuses(statuses, asked, now)]
            if over:
                self._fleets.see_room()
        for job_id in over:
            self._guard.forget(job_id)
        self._cancels_sent.clear()

    def _look_for_unanswered(self, asked: float) -> None:
        found = self._system.find(self._unanswered) if self._unanswered else {}
        for script, (fleet, job, sent) in list(self._unanswered.items()):
            if script in found:
                self._guard.adopt(script, found[script])
            with self._fleets.lock:
                if script in found:
                    fleet.submitted(job, found[script])
                else:
                    fleet.not_found(job, asked)
            if script in found or (job.cancelled and asked - sent > ARRIVAL_SECONDS):
                del self._unanswered[script]
