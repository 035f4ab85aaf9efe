"""One run's use of the pools: its scheduler, its guard, and a thread that runs batch commands."""

from __future__ import annotations

import contextlib
import logging
import math
import secrets
import shutil
import threading
import time
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence, Set
from pathlib import Path
from typing import Any

from distributed import Client, Security

from mlmc_dask.cluster.batch import SYSTEMS, BatchError
from mlmc_dask.cluster.fleet import Fleet
from mlmc_dask.cluster.guard import Guard
from mlmc_dask.cluster.job import Job, job_of
from mlmc_dask.cluster.scheduler import PoolScheduler, make_security, tls_arguments
from mlmc_dask.cluster.template import JobTemplate, Origin, local_path
from mlmc_dask.errors import ClusterError
from mlmc_dask.runtime.queues import DaskBackend

logger = logging.getLogger("mlmc_dask.cluster")

CLOSE_SECONDS = 60.0
# Polls come quickly after a change and then thin out, to spare the batch system's controller.
POLL_SECONDS = (1.0, 30.0)


def secrets_folder(template: JobTemplate, run: str) -> Path:
    shared = template.options.get("shared_temp_directory")
    return (local_path(shared) if shared else template.log_directory) / f".{run}-tls"


class PoolsBackend(DaskBackend):
    """`follow_load` only decides. Whatever may block happens in the thread."""

    def __init__(
        self,
        templates: Sequence[JobTemplate],
        security: bool | Security,
        scheduler_options: Mapping[str, Any],
        in_use: threading.Lock,
    ) -> None:
        super().__init__()
        self._system_name, self._system = templates[0].system, SYSTEMS[templates[0].system]
        self._security, self._scheduler_options, self._in_use = security, scheduler_options, in_use
        self._templates = templates
        self._fleets: list[Fleet] = []
        self._lock = threading.Lock()  # over the fleets
        self._stopping = threading.Event()
        self._resources = contextlib.ExitStack()
        self._error: Exception | None = None
        self._stand_ins: dict[int, int] = {}
        self._poll_error: str | None = None
        self._worker_names: set[str] = set()
        self._cancels_sent: set[Job] = set()
        self._changed = self._polled = time.monotonic()

    def connect(self, levels: int) -> Client:
        if levels != len(self._templates):
            raise ValueError(
                f"client has {len(self._templates)} pools but there are {levels} levels: "
                "give one Pool for each level"
            )
        if not self._in_use.acquire(blocking=False):
            raise ClusterError("These Pools are serving another run: make one for each run.")
        self._resources.callback(self._in_use.release)
        for command in self._system.commands:
            if shutil.which(command) is None:
                raise ClusterError(
                    f"{command} is not on the PATH. Pools({self._system_name!r}, ...) must be used "
                    "on a machine that can submit jobs, such as a login node."
                )
        self._origin = Origin()
        credentials = make_security(self._security)
        run = f"{time.strftime('%Y%m%d-%H%M%S')}-{secrets.token_hex(3)}"
        private = secrets_folder(self._templates[0], run)
        # The guard comes before the credentials, so that they never outlive the client.
        self._guard = Guard(self._system_name, str(private))
        self._resources.callback(self._close_guard)
        try:
            for template in self._templates:
                (template.log_directory / run).mkdir(parents=True, exist_ok=True)
            private.mkdir(mode=0o700, parents=True)
            self._tls = tls_arguments(credentials, private, write=True)
        except OSError as error:
            raise ClusterError(
                f"Cannot write the jobs' files ({error}). log_directory and "
                "shared_temp_directory must be writable and shared with the compute nodes."
            ) from error

        self._scheduler = PoolScheduler(self._scheduler_options, credentials)
        self._resources.callback(self._scheduler.close)
        client = self._scheduler.connect()
        self._resources.callback(client.close)

        now = time.monotonic()
        self._fleets = [Fleet(t, t.log_directory / run, now) for t in self._templates]
        thread = threading.Thread(target=self._keep, name="mlmc-dask-pools", daemon=True)
        thread.start()
        self._resources.callback(thread.join)
        return client

    def disconnect(self) -> None:
        self._stopping.set()
        self._resources.close()

    def capacity(self) -> int:
        return sum(template.max_jobs * template.evaluations for template in self._templates)

    def home_level(self, worker: str) -> int | None:
        job = job_of(worker)
        return job[0] if job and job[0] < len(self._templates) else None

    def can_serve(self, worker: str, level: int) -> bool:
        home = self.home_level(worker)
        return home is None or self._templates[home].covers(self._templates[level])

    def seconds_left(self, worker: str) -> float:
        job = job_of(worker)
        if job is None or job[0] >= len(self._fleets):
            return math.inf  # one that the user connected
        with self._lock:
            return self._fleets[job[0]].seconds_left(job[1], time.monotonic())

    def follow_load(
        self, wanted: Sequence[int], busy: Set[str], job_seconds: Sequence[float]
    ) -> None:
        if self._error is not None:
            raise ClusterError(f"The pools cannot go on: {self._error}") from self._error
        busy_by_job = _count_by_job(busy)
        with self._lock:
            now = time.monotonic()
            stranded = self._assign_stand_ins()
            for pool, fleet in enumerate(self._fleets):
                levels = [pool, *(k for k, v in self._stand_ins.items() if v == pool)]
                fleet.plan(
                    now,
                    sum(wanted[level] for level in levels),
                    busy_by_job,
                    max(job_seconds[level] for level in levels),
                    max(job_seconds),
                )
        if stranded is not None:
            raise ClusterError(
                f"Level {stranded.template.level} can get no workers, and no more jobs will be "
                f"submitted. The last try: {stranded.failure}{self._network_hint(stranded)}"
            )

    def waiting_for(self) -> str:
        with self._lock:
            phrases = [fleet.waiting_for() for fleet in self._fleets]
        details = "; ".join(filter(None, [*phrases, self._poll_error]))
        logs = ", ".join(dict.fromkeys(str(t.log_directory) for t in self._templates))
        return (
            f"{self._system_name.upper()} jobs ({details or 'all have connected'}; logs in {logs})"
        )

    def _assign_stand_ins(self) -> Fleet | None:
        """Pass the load of each failed pool to one that is large enough. Returns one with none."""
        for level, fleet in enumerate(self._fleets):
            if not fleet.given_up:
                continue
            able = [f for f in self._fleets if not f.given_up and f.template.covers(fleet.template)]
            if not able:
                return fleet
            pool = able[0].template.level
            if self._stand_ins.get(level) != pool:
                self._stand_ins[level] = pool
                logger.warning(
                    "Level %d's pool has failed, so level %d's does its work. The last try: %s",
                    *(level, pool, fleet.failure and fleet.failure.text),
                )
        return None

    def _network_hint(self, fleet: Fleet) -> str:
        job = fleet.failure.job if fleet.failure else None
        dask_started = " - distributed." in str(fleet.failure)  # as Dask's log lines read
        if job is None or job.connected is not None or not dask_started:
            return ""
        return (
            f"\nThe scheduler was at {self._scheduler.address_for_workers}. If compute nodes "
            'cannot reach that, name their network, as in Pools(..., interface="ib0").'
        )

    def _keep(self) -> None:
        try:
            while not self._stopping.is_set():
                self._guard.revive()
                self._watch_workers()
                self._cancel()
                submitted = self._submit_one()
                self._poll_if_due()
                self._show_reports()
                if not submitted:
                    self._stopping.wait(0.2)
        except Exception as error:  # raised by the next `follow_load`, in the run's thread
            self._error = error

    def _jobs(self) -> list[tuple[Fleet, Job]]:
        with self._lock:
            return [(fleet, job) for fleet in self._fleets for job in fleet.jobs.values()]

    def _watch_workers(self) -> None:
        workers, now = self._scheduler.worker_names(), time.monotonic()
        if workers != self._worker_names:
            self._worker_names, self._changed = workers, now
        counts = _count_by_job(workers)
        with self._lock:
            for fleet in self._fleets:
                fleet.see_workers(counts, now)
        # With no heartbeat limit, the workers of a dead node would otherwise stay listed.
        live = {job.name for _, job in self._jobs() if not job.cancelled}
        self._scheduler.dismiss([w for w in workers if (of := job_of(w)) and of[1] not in live])

    def _cancel(self) -> None:
        due = {job for _, job in self._jobs() if job.cancelled} - self._cancels_sent
        if due:
            names = {job.name for job in due}
            self._scheduler.dismiss(
                [w for w in self._worker_names if (of := job_of(w)) and of[1] in names]
            )
            self._cancels_sent |= due
            with contextlib.suppress(BatchError):  # sent again after a poll that still lists it
                self._system.cancel([job.id for job in due if job.id])

    def _submit_one(self) -> bool:
        unsent = [(fleet, job) for fleet, job in self._jobs() if job.id is None]
        if not unsent:
            return False
        fleet, job = min(unsent, key=lambda pair: pair[1].created)
        script = job.log.with_suffix(".sh")
        address = self._scheduler.address_for_workers
        text = fleet.template.script(job.name, address, job.log, self._tls, self._origin)
        try:
            script.write_text(text, encoding="utf-8", errors="surrogateescape")
            job_id = self._guard.submit(str(script), str(job.log))
        except (BatchError, OSError) as error:
            with self._lock:
                fleet.rejected(job, str(error), time.monotonic())
        else:
            with self._lock:
                fleet.submitted(job, job_id)
        self._changed = time.monotonic()
        return True

    def _poll_if_due(self) -> None:
        asked = time.monotonic()
        shortest, longest = POLL_SECONDS
        if asked - self._polled < min(max(shortest, (asked - self._changed) / 4), longest):
            return
        ids = [job.id for _, job in self._jobs() if job.id]
        try:
            statuses = self._system.poll(ids)
        except BatchError as error:
            if self._poll_error is None:
                logger.warning("The state of the jobs is unknown for now. %s", error)
            self._poll_error = str(error)
            return
        finally:
            self._polled = time.monotonic()
        self._poll_error = None
        with self._lock:
            over = [i for f in self._fleets for i in f.see_statuses(statuses, asked, self._polled)]
        for job_id in over:
            self._guard.forget(job_id)
        self._cancels_sent.clear()

    def _show_reports(self) -> None:
        for fleet in self._fleets:
            with self._lock:
                reports, fleet.reports = fleet.reports, []
            for report in reports:
                logger.warning("Level %d: %s", fleet.template.level, report)

    def _close_guard(self) -> None:
        if not self._guard.close(CLOSE_SECONDS):
            logger.warning(
                "Some of the jobs %s have not ended yet. A background process keeps cancelling "
                "them.",
                ", ".join(sorted(self._guard.ids)),
            )


def _count_by_job(workers: Iterable[str]) -> Counter[str]:
    return Counter(of[1] if (of := job_of(worker)) else worker for worker in workers)
