"""What a batch system offers, and how its commands are run.

Standard library only, like the files for SLURM and PBS: the guard process imports no more.
"""

from __future__ import annotations

import os
import re
import subprocess
from collections.abc import Collection, Mapping
from typing import Literal, NamedTuple, Protocol

COMMAND_SECONDS = 120.0

State = Literal["pending", "held", "unrunnable", "running", "suspended", "ending", "ended"]

# Why a submission failed. Waiting cures all but the first.
Cause = Literal["refusal", "limit", "outage"]

_AT_LIMIT = re.compile(
    r"(Max|Grp)Submit"  # SLURM, as in QOSMaxSubmitJobPerUserLimit
    r"|would exceed (?!.*resource).*limit"  # PBS Professional
    r"|Maximum number of jobs",  # Torque
    re.IGNORECASE,
)
_OUTAGE = re.compile(
    r"timed? ?out|temporarily|try again|Unable to contact|(cannot|could not|unable to) connect"
    r"|Connection (refused|reset)|Zero Bytes|Communication (connection )?failure"
    r"|Unexpected message|(Premature )?end of (file|message)|standby mode|server.* busy",
    re.IGNORECASE,
)


class BatchError(Exception):
    """A batch command failed. The message has the command's own words."""

    def __init__(self, words: str, cause: Cause = "refusal", maybe_queued: bool = False) -> None:
        super().__init__(words)
        self.cause = cause
        self.maybe_queued = maybe_queued  # the job may exist, although no id came back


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

    def find(self, scripts: Collection[str]) -> dict[str, str]:
        """The ids of the user's jobs that came from these script files, by file."""

    def poll(self, ids: Collection[str]) -> dict[str, Status]:
        """The status of those of the jobs that the batch system still knows."""

    def cancel(self, ids: Collection[str]) -> None:
        """Ask for the jobs to end. Only a later poll tells whether they did."""


def run(
    command: list[str], env: Mapping[str, str] | None = None
) -> subprocess.CompletedProcess[str]:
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
        words = f"{command[0]} gave no answer in {COMMAND_SECONDS:.0f} s"
        raise BatchError(words, "outage", maybe_queued=True) from None
    except OSError as error:
        raise BatchError(f"{command[0]} could not be run: {error}") from None


def failure(done: subprocess.CompletedProcess[str]) -> BatchError:
    words = (done.stderr + done.stdout).strip()
    text = f"{done.args[0]} ended with status {done.returncode}: {words}"
    if _AT_LIMIT.search(words):
        return BatchError(text, "limit")
    if _OUTAGE.search(words) or done.returncode < 0:
        return BatchError(text, "outage", maybe_queued=True)
    return BatchError(text)


def job_id(done: subprocess.CompletedProcess[str], pattern: str) -> str:
    if done.returncode:
        raise failure(done)
    # Sites print banners with numbers in them, so only a line that is just an id counts.
    ids = re.findall(pattern, done.stdout, flags=re.MULTILINE)
    if not ids:
        words = f"{done.args[0]} printed no job id: {(done.stdout + done.stderr).strip()}"
        raise BatchError(words, maybe_queued=True)
    return ids[-1]


def mark_of(script: str) -> str:
    """The end of a script's path, which names its run and job however the rest is spelt."""
    return os.sep.join(script.split(os.sep)[-2:])
