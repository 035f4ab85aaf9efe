"""One run's use of the pools: its scheduler, its guard, and the threads that tend its jobs."""

from __future__ import annotations

import contextlib
import logging
import math
import secrets
import shutil
import threading
import time
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence, Set
from pathlib import Path
from typing import Any

from distributed import Client, Security

from mlmc_dask.cluster.fleet import Fleet
from mlmc_dask.cluster.fleets import Fleets
from mlmc_dask.cluster.guard import SYSTEMS, Guard
from mlmc_dask.cluster.job import Job, job_of
from mlmc_dask.cluster.scheduler import PoolScheduler, make_security, tls_arguments
from mlmc_dask.cluster.submitter import Submitter
from mlmc_dask.cluster.template import JobTemplate, Origin, local_path
from mlmc_dask.control.settings import Models
from mlmc_dask.errors import ClusterError
from mlmc_dask.outside.parallel import Parallel
from mlmc_dask.runtime.queues import DaskBackend

logger = logging.getLogger("mlmc_dask.cluster")

CLOSE_SECONDS = 60.0
_TURN_SECONDS = 0.2


def secrets_folder(template: JobTemplate, run: str) -> Path:
    shared = template.options.get("shared_temp_directory")
    return (local_path(shared) if shared else template.log_directory) / f".{run}-tls"


class PoolsBackend(DaskBackend):
    """`follow_load` only decides. Whatever may block happens in threads."""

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
        self._fleets = Fleets([])
        self._submitter: Submitter | None = None
        self._stopping = threading.Event()
        self._resources = contextlib.ExitStack()
        self._error: Exception | None = None
        self._worker_names: set[str] = set()

    def open(self, models: Models) -> None:
        super().open(models)
        for level, template in zip(models.levels, self._templates, strict=True):
            if not isinstance(level, Parallel):
                continue
            needed = math.ceil(level.ranks / template.nodes) * level.threads
            if needed > (cores := template.cores // template.evaluations):
                logger.warning(
                    "Level %d needs %d cores on a node, but its pool gives each evaluation %d, so "
                    "it will be slow. Give the pool more cores or nodes, or fewer evaluations.",
                    *(template.level, needed, cores),
                )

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
        self._fleets = Fleets([Fleet(t, t.log_directory / run, now) for t in self._templates])
        self._submitter = Submitter(self._system, self._guard, self._fleets, self._script)
        # Two threads, as a slow batch command must not keep a stalled job from being noticed.
        for turn in (self._watch_workers, self._submitter.turn):
            thread = threading.Thread(
                target=self._repeat, args=[turn], name="mlmc-dask-pools", daemon=True
            )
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
        if job is None or job[0] >= len(self._fleets.each):
            return math.inf  # one that the user connected
        with self._fleets.lock:
            return self._fleets.each[job[0]].seconds_left(job[1], time.monotonic())

    def stalled_workers(self) -> Set[str]:
        stalled = {job.name for _, job in self._fleets.jobs() if job.stalled is not None}
        return {w for w in self._worker_names if stalled and (of := job_of(w)) and of[1] in stalled}

    def follow_load(
        self, wanted: Sequence[int], busy: Set[str], job_seconds: Sequence[float]
    ) -> None:
        if self._error is not None:
            raise ClusterError(f"The pools cannot go on: {self._error}") from self._error
        with self._fleets.lock:
            stranded = self._fleets.plan(time.monotonic(), wanted, _count_by_job(busy), job_seconds)
        if stranded is not None:
            raise ClusterError(
                f"Level {stranded.template.level} can get no workers, and no more jobs will be "
                f"submitted. The last try: {stranded.failure}{self._network_hint(stranded)}"
            )

    def waiting_for(self) -> str:
        with self._fleets.lock:
            phrases = [fleet.waiting_for() for fleet in self._fleets.each]
        phrases.append(self._submitter.poll_error if self._submitter else None)
        details = "; ".join(filter(None, phrases))
        logs = ", ".join(dict.fromkeys(str(t.log_directory) for t in self._templates))
        return (
            f"{self._system_name.upper()} jobs ({details or 'all have connected'}; logs in {logs})"
        )

    def _network_hint(self, fleet: Fleet) -> str:
        job = fleet.failure.job if fleet.failure else None
        dask_started = " - distributed." in str(fleet.failure)  # as Dask's log lines read
        if job is None or job.connected is not None or not dask_started:
            return ""
        return (
            f"\nThe scheduler was at {self._scheduler.address_for_workers}. If compute nodes "
            'cannot reach that, name their network, as in Pools(..., interface="ib0").'
        )

    def _script(self, template: JobTemplate, job: Job) -> str:
        address = self._scheduler.address_for_workers
        return template.script(job.name, address, job.log, self._tls, self._origin)

    def _repeat(self, turn: Callable[[], bool | None]) -> None:
        """Take turns until the run ends, without a rest after one that returns True."""
        try:
            while not self._stopping.is_set():
                if not turn():
                    self._stopping.wait(_TURN_SECONDS)
        except Exception as error:  # raised by the next `follow_load`, in the run's thread
            self._error = error

    def _watch_workers(self) -> None:
        workers, pulses, now = (
            self._scheduler.worker_names(),
            self._scheduler.pulses,
            time.monotonic(),
        )
        self._worker_names = workers
        counts = _count_by_job(workers)
        with self._fleets.lock:
            for fleet in self._fleets.each:
                fleet.see_workers(counts, now)
                fleet.see_pulses(pulses.heard, pulses.silent, now)
            reports = self._fleets.take_reports()
        for level, report in reports:
            logger.warning("Level %d: %s", level, report)
        # With no heartbeat limit, the workers of a dead node would otherwise stay listed.
        jobs = {job: job.cancelled for _, job in self._fleets.jobs()}
        live = {job.name for job, cancelled in jobs.items() if not cancelled}
        self._scheduler.dismiss([w for w in workers if (of := job_of(w)) and of[1] not in live])
        for job, cancelled in jobs.items():
            job.dismissed = cancelled

    def _close_guard(self) -> None:
        if not self._guard.close(CLOSE_SECONDS):
            logger.warning(
                "Some of the jobs %s have not ended yet. A background process keeps cancelling "
                "them.",
                ", ".join(sorted(self._guard.ids)),
            )


def _count_by_job(workers: Iterable[str]) -> Counter[str]:
    return Counter(of[1] if (of := job_of(worker)) else worker for worker in workers)
