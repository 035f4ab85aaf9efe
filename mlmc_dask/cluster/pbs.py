"""Submitting, polling and cancelling jobs with PBS's own commands."""

from __future__ import annotations

import os
import pwd
import re
from collections.abc import Collection

from mlmc_dask.cluster.batch import BatchError, Status, failure, job_id, mark_of, run


class Pbs:
    """PBS Professional, OpenPBS and Torque. Ids are `123.server` or `123`."""

    commands: tuple[str, ...] = ("qsub", "qstat", "qdel")

    _UNKNOWN_OR_FINISHED = (153, 35)  # exit codes of qstat when some job has left the queue

    def submit(self, script: str, log: str) -> str:
        # PBS delivers its output file only when the job ends, so the script writes `log` itself.
        done = run(["qsub", "-j", "oe", "-o", f"{log}.pbs", script])
        return job_id(done, r"^(\d+(?:\.[\w.@-]+)?)\s*$")

    def find(self, scripts: Collection[str]) -> dict[str, str]:
        table = self._qstat("-u", pwd.getpwuid(os.getuid()).pw_name)
        # The table cuts the server's name short, and only the full listing has the arguments.
        blocks = self._describe(re.findall(r"^(\d+)[. ]", table, flags=re.MULTILINE))
        return {
            script: full
            for full, block in blocks.items()
            for script in scripts
            if mark_of(script).removesuffix("sh") in block  # its log's name begins so too
        }

    def poll(self, ids: Collection[str]) -> dict[str, Status]:
        # qstat may spell the server's name otherwise than qsub did.
        by_number = {full.partition(".")[0]: full for full in ids}
        return {
            by_number[number]: self._status(block)
            for full, block in self._describe(ids).items()
            if (number := full.partition(".")[0]) in by_number
        }

    def cancel(self, ids: Collection[str]) -> None:
        if ids:
            run(["qdel", *ids])

    def _qstat(self, *options: str) -> str:
        done = run(["qstat", *options])
        if done.returncode and done.returncode not in self._UNKNOWN_OR_FINISHED:
            raise failure(done)
        return done.stdout

    def _describe(self, ids: Collection[str]) -> dict[str, str]:
        """All that qstat says of each job, by id, with long lines joined again."""
        listing = re.sub(r"\n\t(?![\w.]+ = )", "", self._qstat("-f", *ids)) if ids else ""
        _, *parts = re.split(r"^Job Id:\s*(\d\S*).*$", listing, flags=re.MULTILINE)
        return dict(zip(parts[::2], parts[1::2], strict=True))

    @staticmethod
    def _status(block: str) -> Status:
        fields = dict(re.findall(r"^\s+([\w.]+) = (.*)$", block, flags=re.MULTILINE))
        code = fields.get("job_state", "?").strip()
        words = ", ".join(
            f"{key} = {fields[key].strip()}"
            for key in ("job_state", "Hold_Types", "Exit_status", "exit_status", "comment")
            if fields.get(key, "n").strip() != "n"
        )
        if code in ("R", "B"):
            return Status("running", words, pbs_seconds(fields.get("Resource_List.walltime", "")))
        if code in ("S", "U"):
            return Status("suspended", words)
        if code == "H" and "depend" not in fields:  # waiting for another job is a hold too
            return Status("held", words)
        if code in ("C", "F", "X"):
            return Status("ended", words)
        if code == "E":
            return Status("ending", words)
        return Status("unrunnable" if "Can Never Run" in words else "pending", words)


def pbs_seconds(text: str) -> float | None:
    """Read PBS's [[H:]M:]S. None if it is not that."""
    if not re.fullmatch(r"\d+(:\d+){0,2}", text.strip()):
        return None
    return sum(int(part) * 60**i for i, part in enumerate(reversed(text.split(":"))))


def is_torque() -> bool:
    """Torque prints "Version: 6.1.2", and the others "pbs_version = 20.0.1"."""
    try:
        done = run(["qstat", "--version"])
    except BatchError:
        return False
    return bool(re.search(r"(?im)^version: *\d", done.stdout + done.stderr))
