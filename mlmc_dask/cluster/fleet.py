"""The jobs of one pool: when to submit, hand over, release, replace and give up.

Only decisions are made here. The caller supplies the time and runs the batch commands.
"""

from __future__ import annotations

import itertools
from collections.abc import Mapping, Set
from pathlib import Path

from mlmc_dask.cluster.batch import BatchError, Status
from mlmc_dask.cluster.job import LONGEST_START, STALL_SECONDS, Job, Report, job_name
from mlmc_dask.cluster.pause import Pause
from mlmc_dask.cluster.template import JobTemplate
from mlmc_dask.runtime.demand import Demand, patience

TRIES_AT_FIRST = 3  # a pool that has never worked is probably set up wrongly
TRIES_LATER = 9  # one that has worked gets about eight minutes, to outlast an outage
LONGEST_PAUSE = 300.0
PROOF_SECONDS = 60.0
LONGEST_RESTART = 120.0  # for the nanny to replace a job's last worker
LISTING_DELAY = 60.0  # some sites answer qstat from a cache
LONGEST_HOLD = 30.0  # some sites hold every job for a moment, to inspect it
LONGEST_STALL = 300.0  # after which a job goes even with no successor, which it may be keeping out


class Fleet:
    def __init__(self, template: JobTemplate, logs: Path, now: float) -> None:
        self.template = template
        self.jobs: dict[str, Job] = {}  # oldest first
        self.reports: list[Report] = []  # not yet shown to the user
        self.failure: Report | None = None  # the latest, until a job proves itself
        self.pause = Pause()
        self._logs = logs
        self._numbers = itertools.count(1)
        self._demand = Demand(template.min_jobs, template.max_jobs, template.evaluations, now)
        self._queue_seconds = 0.0  # from submission to the first worker, smoothed
        self._work_seconds = 0.0
        self._proven = False
        self._failures = 0
        self._failed_at = now
        self._report_pending_after = 60.0
        self._submit_missing(now)

    @property
    def given_up(self) -> bool:
        """Jobs are needed, none is left, and no more will be submitted."""
        return self._out_of_tries and not self._live() and self._demand.jobs > 0

    def seconds_left(self, name: str, now: float) -> float:
        job = self.jobs.get(name)
        if job is None or job.draining or job.cancelled or job.stalled is not None:
            return 0.0
        return job.seconds_left(now)

    def queued(self) -> list[Job]:
        """The jobs that count towards a limit of the batch system, and are not on their way out."""
        return [job for job in self._live() if job.id and not job.draining]

    def make_room(self) -> Job:
        """Let the job go that is missed least."""
        job = min(self.queued(), key=lambda j: (j.workers > 0, j.stalled is None, -j.created))
        job.draining = True
        return job

    def plan(
        self,
        now: float,
        wanted: int,
        busy: Mapping[str, int],
        work_seconds: float,
        slowest_work_seconds: float,
        may_submit: bool = True,
    ) -> None:
        """Follow the load. `busy` counts the workers that hold work, by job name."""
        self._work_seconds = work_seconds
        # A place in the queue costs nothing, and a pool's first fault should show at once.
        live = self._live()
        trying = bool(live or self._failures or self.pause.error)
        queueing = trying and not any(job.workers for job in live)
        self._demand.follow(
            max(wanted, int(queueing)),
            now,
            work_seconds,
            patience(self._queue_seconds, slowest_work_seconds),
        )
        for job in live:
            if job.stalled is not None:
                self._wait_out_stall(job, now - job.stalled, now)
                continue
            working = bool(busy.get(job.name))
            settled = job.connected is not None and now - job.connected > PROOF_SECONDS
            if job.workers and (busy or not wanted):
                job.passed_over = False
            if job.draining:
                # Never in the call that began the draining: the run must have seen that first.
                if job.passed_over and self._expiring(job, now):
                    self._fail_passed_over(job, now)
                elif not working:
                    self._cancel(job)
            elif wanted and not working and self._too_short(job):
                self._fail_too_short(job, now)
            elif not job.proven and job.workers and not job.passed_over and (working or settled):
                job.proven = self._proven = True
                self._failures, self.failure = 0, None
            elif job.workers and job.seconds_left(now) <= 0:
                job.draining = True
        self._hand_over(now)
        self._release_surplus(now, busy)
        if may_submit:
            self._submit_missing(now)

    def submitted(self, job: Job, job_id: str) -> None:
        job.id = job_id
        self.jobs[job.name] = job  # even if it was dropped meanwhile, so that it gets cancelled
        self.pause.end()

    def rejected(self, job: Job, error: BatchError, now: float) -> None:
        """Take in a failed submission. A limit or an outage is waited for, however long."""
        if error.cause == "refusal":
            self._fail(job, f"was not accepted. {error}", now, with_log=False)
        else:
            job.unanswered = now if error.maybe_queued else None
            self.pause.begin(error, now)
            # A pool that has jobs is merely smaller than it would like, which is said once.
            if self.pause.is_news(now, repeat=not self.queued()):
                self.reports.append(Report(self.pause.warning(), job, with_log=False))
        for other in self._live():
            if other.unsent:
                self._cancel(other)

    def not_found(self, job: Job, asked: float) -> None:
        """Take in that a job whose submission went unanswered is not listed."""
        if (
            job.unanswered is not None
            and asked - job.unanswered > LISTING_DELAY
            and not job.workers
        ):
            self._cancel(job)

    def see_pulses(self, heard: Mapping[str, float], silent: Set[str], now: float) -> None:
        """Take in when each job last gave a sign of life, and which did not answer when asked."""
        for job in self._live():
            job.heard = heard.get(job.name, job.heard)
            why = job.stall(job.name in silent, now)
            if why is None:
                job.stalled = None
            elif job.stalled is None:
                job.stalled = now
                if not job.stall_reported:
                    text = f"{job} {why}. Its work goes to other jobs until it is back or replaced."
                    self.reports.append(Report(text, job, with_log=False))
                job.stall_reported = True

    def see_workers(self, counts: Mapping[str, int], now: float) -> None:
        """Take in how many workers of each job are connected."""
        for job in self._live():
            if counts.get(job.name) and job.connected is None:
                wait = now - job.created
                self._queue_seconds = (wait + (self._queue_seconds or wait)) / 2
            job.see_workers(counts.get(job.name, 0), now)
            if job.deserted is not None and now - job.deserted > LONGEST_RESTART:
                self._lose(job, "has no workers left", now)
            elif job.stalled is not None:
                continue
            elif job.connected is None and now - (job.seen_running or now) > LONGEST_START:
                text = f"has run for {LONGEST_START:.0f} s without a worker connecting."
                self._fail(job, text, now)

    def see_statuses(self, statuses: Mapping[str, Status], asked: float, now: float) -> list[str]:
        """Take in a poll of all submitted jobs, and return the ids of those that are over."""
        over = []
        for job in list(self.jobs.values()):
            if job.id is None:
                continue
            before, status = job.status, statuses.get(job.id)
            repeated = before is not None and status is not None and before.state == status.state
            if status is None:
                job.polls_missed += 1
                listed = before is not None or (now - job.created > LISTING_DELAY)
                if not job.cancelled and not (
                    listed and job.polls_missed > 1 and (before or not job.workers)
                ):
                    continue
                status = Status("ended", "no longer listed")
            job.see_status(status, asked)
            # A job that is only ending gets one more poll, which usually tells why.
            ended = status.state == "ended" or (status.state == "ending" and repeated)
            if ended and not job.cancelled:
                self._lose(job, f"ended: {status.words}", now)
            elif status.state == "unrunnable" and repeated and not job.cancelled:
                self._fail(job, f"can never start: {status.words}.", now, with_log=False)
            elif (
                status.state == "held"
                and asked - job.status_since > LONGEST_HOLD
                and not job.cancelled
            ):
                self._fail(job, f"is held: {status.words}.", now, with_log=False)
            if status.state == "ended":
                del self.jobs[job.name]
                over.append(job.id)
        self._report_long_wait(now)
        return over

    def waiting_for(self) -> str | None:
        """A phrase about the jobs with no worker yet. It changes only when there is news."""
        waiting = [job for job in self._live() if not job.workers]
        pool = f"level {self.template.level}"
        if waiting:
            job = waiting[0]
            more = f" and {len(waiting) - 1} more" if waiting[1:] else ""
            if job.status is None:
                return f"{pool}: {self.pause.error or 'submitting'}"
            return f"{pool}: job {job.id}{more}, {job.status.words}"
        if self.pause.error and not self._live():
            return f"{pool}: {self.pause.error}"
        if self.failure and not self._live():
            return f"{pool}: about to try again"
        return None

    def _live(self) -> list[Job]:
        return [job for job in self.jobs.values() if not job.cancelled]

    def _staying(self, now: float) -> list[Job]:
        return [job for job in self._counted(now) if not job.draining]

    def _counted(self, now: float) -> list[Job]:
        """Against `max_jobs`. The others are about to be replaced."""
        return [j for j in self._live() if j.stalled is None and not self._expiring(j, now)]

    def _at_work(self) -> list[Job]:
        return [j for j in self._live() if j.workers and not j.draining and j.stalled is None]

    def _wait_out_stall(self, job: Job, seconds: float, now: float) -> None:
        """The job may come back with its work nearly done, and sooner than a new one starts."""
        replaced = job.draining or len(self._at_work()) >= self._demand.jobs
        if seconds > max(STALL_SECONDS if replaced else LONGEST_STALL, self._work_seconds):
            self._cancel(job)

    def _expiring(self, job: Job, now: float) -> bool:
        """Whether a successor submitted now would arrive about when the job takes its last work."""
        if job.connected is None or self._too_short(job):
            return False
        working_life = job.seconds_left(job.connected) - self._work_seconds
        lead = min(1.5 * self._queue_seconds + 15, working_life / 2)
        return job.seconds_left(now) - self._work_seconds <= lead

    def _too_short(self, job: Job) -> bool:
        return job.connected is not None and job.seconds_left(job.connected) <= self._work_seconds

    def _hand_over(self, now: float) -> None:
        at_work = self._at_work()
        expiring = [job for job in at_work if self._expiring(job, now)]
        for job in expiring[: max(0, len(at_work) - self._demand.jobs)]:
            job.draining = True

    def _release_surplus(self, now: float, busy: Mapping[str, int]) -> None:
        staying = self._staying(now)
        # A job of many workers is seldom wholly idle, so one that is half idle may drain.
        idle = [job for job in staying if 2 * busy.get(job.name, 0) <= job.workers]
        idle.sort(key=lambda job: (job.workers > 0, busy.get(job.name, 0), -job.created))
        for job in idle[: max(0, len(staying) - self._demand.jobs)]:
            job.draining = True

    def _submit_missing(self, now: float) -> None:
        counted = len(self._counted(now))
        missing = min(self._demand.jobs - len(self._staying(now)), self.template.max_jobs - counted)
        if self.pause.error is not None:  # one job at a time, until one gets through
            trying = any(job.id is None for job in self._live())
            missing = min(missing, 0 if trying or not self.pause.is_over(now) else 1)
        if self._failures:
            assert self.failure is not None
            # The refusal may be a limit in words of the site's own, and asking costs nothing.
            only_refused = self.failure.job.id is None and bool(self._live())
            if self._out_of_tries and not only_refused:
                return
            if now - self._failed_at < min(2.0 ** min(self._failures - 1, 20), LONGEST_PAUSE):
                return
        if self._failures > 1:  # one job at a time, until one gets through
            trying = any(j.created > self._failed_at and not j.workers for j in self._live())
            missing = min(missing, 0 if trying else 1)
        for _ in range(missing):
            name = job_name(self.template.level, next(self._numbers))
            self.jobs[name] = Job(name, self._logs / f"{name}.log", self.template.walltime, now)

    @property
    def _out_of_tries(self) -> bool:
        return self._failures >= (TRIES_LATER if self._proven else TRIES_AT_FIRST)

    def _cancel(self, job: Job) -> None:
        job.cancelled = True
        if job.id is None:
            self.jobs.pop(job.name, None)
        if job.proven:
            self._failures = 0  # its place in the queue is free, so a successor may now get in

    def _lose(self, job: Job, what: str, now: float) -> None:
        if job.proven or job.draining:
            if not job.draining:
                self.reports.append(Report(f"{job} {what}. The run goes on without it.", job))
            self._cancel(job)
        elif job.connected is None:
            self._fail(job, f"{what}, before any worker connected.", now)
        else:
            self._fail(job, f"{what}, before it did any work.", now)

    def _fail(self, job: Job, what: str, now: float, *, with_log: bool = True) -> None:
        self._cancel(job)
        report = Report(f"{job} {what}", job, with_log)
        if not self._failures:
            self.reports.append(report)
        # Jobs submitted together fail together, perhaps on one bad node: they count once.
        if job.created >= self._failed_at or not self._failures:
            self._failures += 1
            self._failed_at = now
        self.failure = report

    def _fail_too_short(self, job: Job, now: float) -> None:
        assert job.connected is not None
        what = (
            f"had {job.seconds_left(job.connected):.0f} s of usable walltime, but one piece of "
            f"work takes {self._work_seconds:.0f} s. Give the pool a longer walltime."
        )
        job.proven = False
        self._fail(job, what, now, with_log=False)
        if job.usable_seconds <= self._work_seconds:  # no quicker start would help
            self._failures = TRIES_LATER

    def _fail_passed_over(self, job: Job, now: float) -> None:
        what = (
            "reached its walltime without being given any of the waiting work, which would take "
            "longer than that. Give the pool a longer walltime."
        )
        self._fail(job, what, now)
        self._failures = max(self._failures, TRIES_LATER)

    def _report_long_wait(self, now: float) -> None:
        live = self._live()
        if not live or any(job.workers for job in live):
            return
        job = live[0]
        if job.status and job.connected is None and now - job.created > self._report_pending_after:
            self._report_pending_after = 4 * (now - job.created)
            text = (
                f"{job} has no worker after {now - job.created:.0f} s: {job.status.words}. "
                f"Its output goes to {job.log}"
            )
            self.reports.append(Report(text, job, with_log=False))
