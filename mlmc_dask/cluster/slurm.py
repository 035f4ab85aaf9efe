"""Submitting, polling and cancelling jobs with SLURM's own commands."""

from __future__ import annotations

import math
import os
import re
import subprocess
from collections.abc import Collection
from pathlib import Path

from mlmc_dask.cluster.batch import Status, failure, job_id, mark_of, run

# A variable SBATCH_NAME overrides the directive --name. These override others, or those as well.
_OVERRIDES = {
    "ACCOUNT": "-A",
    "CLUSTERS": "-M",
    "CONSTRAINT": "-C",
    "CORE_SPEC": "-S",
    "CPU_FREQ_REQ": "--cpu-freq",
    "DISTRIBUTION": "-m",
    "EXCLUSIVE": "-s --oversubscribe",
    "GPUS": "-G",
    "JOB_NAME": "-J",
    "MEM_PER_CPU": "--mem --mem-per-gpu",
    "MEM_PER_GPU": "--mem --mem-per-cpu",
    "MEM_PER_NODE": "--mem --mem-per-cpu --mem-per-gpu",
    "NO_REQUEUE": "--requeue",
    "PARTITION": "-p",
    "QOS": "-q",
    "REQUEUE": "--no-requeue",
    "REQ_SWITCH": "--switches",
    "TIMELIMIT": "-t --time",
}
# An array would start many jobs under one name, and waiting would return only at the job's end.
_NEVER_WANTED = ("SBATCH_ARRAY_INX", "SBATCH_WAIT")
# A client that runs in a job would pass that job's shape on to srun in the pool's jobs.
_OF_OUTER_JOB = re.compile(
    r"SLURM_(ARRAY|CPU|DISTRIBUTION|GPU|JOB|MEM|NNODES|NODE|NPROCS|NTASKS|SRUN|STEP|TASK|TRES).*"
    r"|SRUN_CPUS_PER_TASK"
)


class Slurm:
    """Ids are `123`, or `123;name` for a job sent to another cluster."""

    commands: tuple[str, ...] = ("sbatch", "squeue", "scancel")

    _STARTED = frozenset({"RUNNING", "RESIZING", "SIGNALING"})
    _ENDED = frozenset(
        {"BOOT_FAIL", "CANCELLED", "COMPLETED", "DEADLINE", "FAILED", "NODE_FAIL"}
        | {"OUT_OF_MEMORY", "PREEMPTED", "TIMEOUT"}
    )
    # Reasons for pending that no amount of waiting removes.
    _NEVER = re.compile(
        r"Partition(Config|TimeLimit|NodeLimit)|BadConstraints|DependencyNeverSatisfied"
        r"|Invalid(Account|QOS)|(Account|QOS)NotAllowed|MaxMemPerLimit|QOSMin\w*"
        r"|(QOS|Assoc)Max\w*Per(Job|Node)\w*"
        r"|JobHoldMaxRequeue|.*requeued[ _](in[ _])?held.*"
    )

    def submit(self, script: str, log: str) -> str:
        pattern = log.replace("%", "%%")
        command = ["sbatch", "--parsable", f"--output={pattern}", f"--error={pattern}", script]
        done = run(command, _submission_environment(script))
        return job_id(done, r"^(?:Submitted batch job )?(\d+(?:;[\w.-]+)?)\s*$")

    def find(self, scripts: Collection[str]) -> dict[str, str]:
        found, marks = {}, {mark_of(script): script for script in scripts}
        for cluster in {name for script in scripts for name in _clusters_of(script)}:
            where = [f"--clusters={cluster}"] if cluster else []
            for line in _squeue(*where, "--format=%i|%o"):
                number, _, command = line.partition("|")
                if script := marks.get(mark_of(command)):
                    found[script] = f"{number};{cluster}" if cluster else number
        return found

    def poll(self, ids: Collection[str]) -> dict[str, Status]:
        found = {}
        for where, jobs in self._by_cluster(ids).items():
            for line in _squeue(*where, "--format=%i|%T|%l|%M|%r", f"--jobs={','.join(jobs)}"):
                fields = line.split("|", 4)
                if len(fields) == 5 and fields[0] in jobs:
                    found[jobs[fields[0]]] = self._status(*fields[1:])
        return found

    def cancel(self, ids: Collection[str]) -> None:
        for where, jobs in self._by_cluster(ids).items():
            _unfiltered(["scancel", *where, *jobs])

    def _status(self, name: str, limit: str, elapsed: str, reason: str) -> Status:
        words = name if reason in ("", "None") else f"{name} ({reason})"
        if name in self._STARTED:
            return Status("running", words, slurm_seconds(limit), slurm_seconds(elapsed))
        if name in ("SUSPENDED", "STOPPED"):
            return Status("suspended", words)
        if name in self._ENDED:
            return Status("ended", words)
        if name in ("COMPLETING", "STAGE_OUT"):
            return Status("ending", words)
        if self._NEVER.fullmatch(reason):
            return Status("unrunnable", words)
        held = reason.startswith("JobHeld") or name.endswith(("_HOLD", "SPECIAL_EXIT"))
        return Status("held" if held else "pending", words)

    @staticmethod
    def _by_cluster(ids: Collection[str]) -> dict[tuple[str, ...], dict[str, str]]:
        groups: dict[tuple[str, ...], dict[str, str]] = {}
        for full in ids:
            number, _, cluster = full.partition(";")
            groups.setdefault((f"--clusters={cluster}",) if cluster else (), {})[number] = full
        return groups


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


def _header(script: str) -> list[str]:
    """The words of a script's directives."""
    try:
        text = Path(script).read_text(encoding="utf-8", errors="replace")
    except OSError:
        return []
    return " ".join(re.findall(r"^#SBATCH\s(.*)$", text, flags=re.MULTILINE)).split()


def _submission_environment(script: str) -> dict[str, str]:
    """The site's defaults hold for all that the script's header leaves open, and for no more."""
    given = {w.partition("=")[0] if w.startswith("--") else w[:2] for w in _header(script)}

    def unwanted(variable: str) -> bool:
        if not variable.startswith("SBATCH_"):
            return "SLURM_JOB_ID" in os.environ and bool(_OF_OUTER_JOB.fullmatch(variable))
        name = variable.removeprefix("SBATCH_")
        options = ["--" + name.lower().replace("_", "-"), *_OVERRIDES.get(name, "").split()]
        return variable in _NEVER_WANTED or not given.isdisjoint(options)

    return {name: value for name, value in os.environ.items() if not unwanted(name)}


def _clusters_of(script: str) -> list[str]:
    """The clusters to which a script may have gone. An empty name stands for this one."""
    named = re.search(r"(?:^| )(?:-M ?|--clusters?[= ])(\S+)", " ".join(_header(script)))
    default = os.environ.get("SBATCH_CLUSTERS") or os.environ.get("SLURM_CLUSTERS", "")
    return (named[1] if named else default).split(",")


def _squeue(*options: str) -> list[str]:
    # Without --user, a call for several jobs makes the controller send its whole table.
    done = _unfiltered(
        ["squeue", f"--user={os.getuid()}", "--noheader", "--all", "--states=all", *options]
    )
    if done.returncode and "Invalid job id" not in done.stderr:
        raise failure(done)
    return [line.strip() for line in done.stdout.splitlines()]


def _unfiltered(command: list[str]) -> subprocess.CompletedProcess[str]:
    """A user's default filters would hide our jobs from squeue and scancel."""
    return run(
        command, {k: v for k, v in os.environ.items() if not k.startswith(("SQUEUE_", "SCANCEL_"))}
    )
