"""What is known about one batch job, from the batch system and from the scheduler."""

from __future__ import annotations

import math
import os
import re
from dataclasses import dataclass
from pathlib import Path

from mlmc_dask.cluster.batch import Status

LONGEST_START = 600.0  # seconds from a job's start to its first worker
STALL_SECONDS = 30.0  # without a sign of life; SLURM's time slices are as long by default
MOST_MARGIN = 60.0  # work is planned to end a tenth of the walltime early, but at most this


def job_name(level: int, number: int) -> str:
    return f"level{level}-job{number}"


def job_of(worker: str) -> tuple[int, str] | None:
    """The level and name of a worker's job. Dask appends -0, -1, ... for several processes."""
    match = re.fullmatch(r"(level(\d+)-job\d+)(-\d+)?", worker)
    return (int(match[2]), match[1]) if match else None


@dataclass(eq=False)
class Job:
    """Times are those of the client's monotonic clock."""

    name: str
    log: Path
    walltime: float
    created: float
    id: str | None = None
    unanswered: float | None = None  # when its submission ended with neither an id nor a refusal
    status: Status | None = None
    status_since: float = -math.inf  # when it was first seen in that state
    polls_missed: int = 0
    not_started_at: float = -math.inf  # the last moment known to be before its start
    seen_running: float | None = None
    connected: float | None = None
    workers: int = 0
    deserted: float | None = None  # when its last worker left
    heard: float = -math.inf  # its last sign of life
    stalled: float | None = None  # since when it has been known to stand still
    stall_reported: bool = False
    proven: bool = False  # it has worked, or stayed connected for a while
    passed_over: bool = True  # ever since it connected, work has waited and no worker had any
    draining: bool = False  # takes no more work, and is cancelled once idle
    cancelled: bool = False
    dismissed: bool = False  # after that, once the scheduler has let its workers go

    @property
    def script(self) -> Path:
        return self.log.with_suffix(".sh")

    @property
    def unsent(self) -> bool:
        return self.id is None and self.unanswered is None

    @property
    def usable_seconds(self) -> float:
        return self.walltime - min(MOST_MARGIN, self.walltime / 10)

    def seconds_left(self, now: float) -> float:
        """Errs on the short side, since the start is only known to lie between two polls."""
        seen = now if self.seen_running is None else self.seen_running
        started = max(self.not_started_at, self.created, seen - LONGEST_START)
        return max(0.0, started + self.usable_seconds - now)

    def see_workers(self, count: int, now: float) -> None:
        if count:
            self.deserted = None
            if self.connected is None:
                self.connected = now
            if self.seen_running is None:
                self.seen_running = now
        elif self.workers:
            self.deserted = now
        self.workers = count

    def stall(self, silent: bool, now: float) -> str | None:
        """Why the job stands still, if it does. `silent`: it gave no answer when last asked."""
        if now - self.heard < STALL_SECONDS:
            return None
        if self.status is not None and self.status.state == "suspended":
            lasting = self.connected is not None or now - self.status_since >= STALL_SECONDS
            return f"is suspended ({self.status.words})" if lasting else None
        if self.deserted is not None:
            lasting = self.stalled is not None or now - self.deserted >= STALL_SECONDS
            return "has lost its workers" if lasting else None
        return "does not answer" if silent and self.workers else None

    def see_status(self, status: Status, asked: float) -> None:
        if self.status is None or self.status.state != status.state:
            self.status_since = asked
        self.status, self.polls_missed = status, 0
        if status.state == "running":
            self.walltime = status.limit or self.walltime
            if status.elapsed is not None:
                self.not_started_at = self.seen_running = asked - status.elapsed - 1
            elif self.seen_running is None:
                self.seen_running = asked
        elif status.state in ("pending", "held", "unrunnable") and not self.workers:
            # Also after a pre-emption, when the batch system puts a job back in the queue.
            self.not_started_at = asked
            self.seen_running = self.connected = self.deserted = None

    def __str__(self) -> str:
        return f"job {self.id} ({self.name})" if self.id else self.name


@dataclass(frozen=True)
class Report:
    """Something that the user should hear about a job. Reads the log only when shown."""

    text: str
    job: Job
    with_log: bool = True

    def __str__(self) -> str:
        script = f"Its script is {self.job.script}"
        if not self.with_log:
            return f"{self.text}\n{script}"
        try:
            with open(self.job.log, "rb") as file:
                file.seek(max(0, file.seek(0, os.SEEK_END) - 4000))
                lines = file.read().decode(errors="replace").splitlines()[-12:]
        except OSError:
            return (
                f"{self.text}\n{script}, and it left no log at {self.job.log}. "
                "If it did start, set log_directory to a folder that the compute nodes share."
            )
        tail = "ends:\n" + "\n".join(f"    {line}" for line in lines) if lines else "is empty."
        return f"{self.text}\n{script}, and its log {self.job.log} {tail}"
