"""What is known about one batch job, from the batch system and from the scheduler."""

from __future__ import annotations

import math
import os
import re
from dataclasses import dataclass
from pathlib import Path

from mlmc_dask.cluster.batch import Status

LONGEST_START = 600.0  # seconds from a job's start to its first worker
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
    status: Status | None = None
    polls_missed: int = 0
    not_started_at: float = -math.inf  # the last moment known to be before its start
    seen_running: float | None = None
    connected: float | None = None
    workers: int = 0
    deserted: float | None = None  # when its last worker left
    proven: bool = False  # it has worked, or stayed connected for a while
    passed_over: bool = True  # ever since it connected, work has waited and no worker had any
    draining: bool = False  # takes no more work, and is cancelled once idle
    cancelled: bool = False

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

    def see_status(self, status: Status, asked: float) -> None:
        self.status, self.polls_missed = status, 0
        if status.state == "running":
            self.walltime = status.limit or self.walltime
            if status.elapsed is not None:
                self.not_started_at = self.seen_running = asked - status.elapsed - 1
            elif self.seen_running is None:
                self.seen_running = asked
        elif status.state in ("pending", "unrunnable") and not self.workers:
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
        script = f"Its script is {self.job.log.with_suffix('.sh')}"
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
