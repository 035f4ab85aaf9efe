"""Submitting, polling and cancelling jobs with SLURM's and PBS's own commands.

Standard library only: the guard process imports this file without the rest of the package.
"""

from __future__ import annotations

import math
import os
import re
import subprocess
from collections.abc import Collection
from typing import Literal, NamedTuple, Protocol

COMMAND_SECONDS = 120.0

State = Literal["pending", "unrunnable", "running", "ending", "ended"]


class BatchError(Exception):
    """A batch command failed. The message has the command's own words."""


class Status(NamedTuple):
    """What the batch system says about one job."""

    state: State
    words: str
    limit: float | None = None  # the walltime granted, in seconds
    elapsed: float | None = None


class BatchSystem(Protocol):
    commands: tuple[str, ...]

    def submit(self, script: str, log: str) -> str:
        """Submit a script file and return the job's id."""

    def poll(self, ids: Collection[str]) -> dict[str, Status]:
        """The status of those of the jobs that the batch system still knows."""

    def cancel(self, ids: Collection[str]) -> None:
        """Ask for the jobs to end. Only a later poll tells whether they did."""


class Slurm:
    """Ids are `123`, or `123;name` for a job sent to another cluster."""

    commands: tuple[str, ...] = ("sbatch", "squeue", "scancel")

    _STARTED = frozenset({"RUNNING", "SUSPENDED", "STOPPED", "RESIZING", "SIGNALING"})
    _ENDED = frozenset(
        {"BOOT_FAIL", "CANCELLED", "COMPLETED", "DEADLINE", "FAILED", "NODE_FAIL"}
        | {"OUT_OF_MEMORY", "PREEMPTED", "TIMEOUT"}
    )
    # Reasons for pending that no amount of waiting removes.
    _NEVER = re.compile(
        r"Partition(Config|TimeLimit)|BadConstraints|DependencyNeverSatisfied"
        r"|Invalid(Account|QOS)|(QOS|Assoc)Max\w*PerJob\w*"
    )

    def submit(self, script: str, log: str) -> str:
        pattern = log.replace("%", "%%")
        done = _run(["sbatch", "--parsable", f"--output={pattern}", f"--error={pattern}", script])
        return _job_id(done, r"^(?:Submitted batch job )?(\d+(?:;[\w.-]+)?)\s*$")

    def poll(self, ids: Collection[str]) -> dict[str, Status]:
        found = {}
        for where, jobs in self._by_cluster(ids).items():
            listing = ["--noheader", "--all", "--states=all", "--format=%i|%T|%l|%M|%r"]
            done = _run(["squeue", *where, *listing, f"--jobs={','.join(jobs)}"])
            if done.returncode and "Invalid job id" not in done.stderr:
                raise _failure(done)
            for line in done.stdout.splitlines():
                fields = line.strip().split("|", 4)
                if len(fields) == 5 and fields[0] in jobs:
                    found[jobs[fields[0]]] = self._status(*fields[1:])
        return found

    def cancel(self, ids: Collection[str]) -> None:
        for where, jobs in self._by_cluster(ids).items():
            _run(["scancel", *where, *jobs])

    def _status(self, name: str, limit: str, elapsed: str, reason: str) -> Status:
        words = name if reason in ("", "None") else f"{name} ({reason})"
        if name in self._STARTED:
            return Status("running", words, slurm_seconds(limit), slurm_seconds(elapsed))
        if name in self._ENDED:
            return Status("ended", words)
        if name in ("COMPLETING", "STAGE_OUT"):
            return Status("ending", words)
        return Status("unrunnable" if self._NEVER.fullmatch(reason) else "pending", words)

    @staticmethod
    def _by_cluster(ids: Collection[str]) -> dict[tuple[str, ...], dict[str, str]]:
        groups: dict[tuple[str, ...], dict[str, str]] = {}
        for job_id in ids:
            number, _, cluster = job_id.partition(";")
            groups.setdefault((f"--clusters={cluster}",) if cluster else (), {})[number] = job_id
        return groups


class Pbs:
    """PBS Professional, OpenPBS and Torque. Ids are `123.server` or `123`."""

    commands: tuple[str, ...] = ("qsub", "qstat", "qdel")

    _UNKNOWN_OR_FINISHED = (153, 35)  # exit codes of qstat when some job has left the queue

    def submit(self, script: str, log: str) -> str:
        # PBS delivers its output file only when the job ends, so the script writes `log` itself.
        done = _run(["qsub", "-j", "oe", "-o", f"{log}.pbs", script])
        return _job_id(done, r"^(\d+(?:\.[\w.@-]+)?)\s*$")

    def poll(self, ids: Collection[str]) -> dict[str, Status]:
        if not ids:
            return {}
        done = _run(["qstat", "-f", *ids])
        if done.returncode and done.returncode not in self._UNKNOWN_OR_FINISHED:
            raise _failure(done)
        # qstat may spell the server's name otherwise than qsub did.
        by_number = {job_id.partition(".")[0]: job_id for job_id in ids}
        _, *parts = re.split(r"^Job Id:\s*(\d+).*$", done.stdout, flags=re.MULTILINE)
        return {
            by_number[number]: self._status(block)
            for number, block in zip(parts[::2], parts[1::2], strict=True)
            if number in by_number
        }

    def cancel(self, ids: Collection[str]) -> None:
        if ids:
            _run(["qdel", *ids])

    @staticmethod
    def _status(block: str) -> Status:
        unfolded = re.sub(r"\n\t(?![\w.]+ = )", "", block)
        fields = dict(re.findall(r"^\s+([\w.]+) = (.*)$", unfolded, flags=re.MULTILINE))
        code = fields.get("job_state", "?").strip()
        words = ", ".join(
            f"{key} = {fields[key].strip()}"
            for key in ("job_state", "Exit_status", "exit_status", "comment")
            if key in fields
        )
        if code in ("R", "B", "S", "U"):
            return Status("running", words, pbs_seconds(fields.get("Resource_List.walltime", "")))
        if code in ("C", "F", "X"):
            return Status("ended", words)
        if code == "E":
            return Status("ending", words)
        return Status("unrunnable" if "Can Never Run" in words else "pending", words)


SYSTEMS: dict[str, BatchSystem] = {"slurm": Slurm(), "pbs": Pbs()}


def slurm_seconds(text: str) -> float | None:
    """Read SLURM's M, M:S, H:M:S, D-H, D-H:M or D-H:M:S. None if it is none of these."""
    if text.upper() in ("UNLIMITED", "INFINITE"):
        return math.inf
    match = re.fullmatch(r"(?:(\d+)-)?(\d+(?::\d+){0,2})", text)
    if not match:
        return None
    parts = [int(part) for part in match[2].split(":")]
    units = (3600, 60, 1) if match[1] or len(parts) == 3 else (60, 1)
    return 86400 * int(match[1] or 0) + sum(p * u for p, u in zip(parts, units, strict=False))


def pbs_seconds(text: str) -> float | None:
    """Read PBS's [[H:]M:]S. None if it is not that."""
    if not re.fullmatch(r"\d+(:\d+){0,2}", text.strip()):
        return None
    return sum(int(part) * 60**i for i, part in enumerate(reversed(text.split(":"))))


def _run(command: list[str]) -> subprocess.CompletedProcess[str]:
    # A user's default filters would hide our jobs from squeue and scancel.
    env = {k: v for k, v in os.environ.items() if not k.startswith(("SQUEUE_", "SCANCEL_"))}
    try:
        return subprocess.run(
            command,
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
            errors="replace",
            env=env,
            timeout=COMMAND_SECONDS,
            start_new_session=True,  # Ctrl-C is for the run, which then ends in good order
        )
    except subprocess.TimeoutExpired:
        raise BatchError(f"{command[0]} gave no answer in {COMMAND_SECONDS:.0f} s") from None
    except OSError as error:
        raise BatchError(f"{command[0]} could not be run: {error}") from None


def _failure(done: subprocess.CompletedProcess[str]) -> BatchError:
    words = (done.stderr + done.stdout).strip()
    return BatchError(f"{done.args[0]} ended with status {done.returncode}: {words}")


def _job_id(done: subprocess.CompletedProcess[str], pattern: str) -> str:
    if done.returncode:
        raise _failure(done)
    # Sites print banners with numbers in them, so only a line that is just an id counts.
    ids = re.findall(pattern, done.stdout, flags=re.MULTILINE)
    if not ids:
        raise BatchError(f"{done.args[0]} printed no job id: {(done.stdout + done.stderr).strip()}")
    return ids[-1]
