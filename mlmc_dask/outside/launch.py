"""The command and the environment that start a model's processes."""

from __future__ import annotations

import functools
import importlib.util
import json
import math
import os
import re
import shutil
import subprocess
import sys
from dataclasses import dataclass
from typing import Any

from . import allocation
from .faults import Unavailable
from .wire import SETTINGS

_THREAD_VARIABLES = [
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "BLIS_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
    "NUMEXPR_NUM_THREADS",
    "NUMBA_NUM_THREADS",
]
# A worker that is itself a rank (dask-mpi, srun) must not pass its place in that job on.
_OUTER_JOB = ("PMI_", "PMIX_", "OMPI_COMM_WORLD_")
_ONE_MACHINE = {
    "HYDRA_LAUNCHER": "fork",  # inside a job, MPICH would go through the batch system
    "UCX_TLS": "^tcp",  # or each rank listens on every network interface
}
# srun would take the shape of the job, one task with all of a node's cores, for that of the group.
_JOB_SHAPE = ("SLURM_NTASKS_PER_NODE", "SLURM_TRES_PER_TASK")
_PLACEMENT_OPTION = re.compile(r"--?(H|hosts?|hostfile|machinefile|f|ppn|N|npernode|map-by)(=.*)?")
_PROGRAM = (
    f"import json, os, sys; "
    f"contact, mpi, sys.path[:] = json.loads(os.environ.pop({SETTINGS!r})); "
    f"from {__package__}.host import main; main(contact, mpi)"
)


@dataclass(frozen=True)
class Launch:
    ranks: int = 1
    threads: int = 1
    launcher: tuple[str, ...] | None = None

    def hosts(self) -> tuple[str, ...]:
        """The nodes over which the ranks are spread, or none if all stay on this machine."""
        nodes = allocation.hosts()
        if self.ranks == 1 or len(nodes) < 2:
            return ()
        return nodes[: math.ceil(self.ranks / math.ceil(self.ranks / len(nodes)))]

    def command(self) -> list[str]:
        # Unbuffered, so that what a model printed is not lost when it is killed.
        python = [sys.executable, "-P", "-u", "-c", _PROGRAM]
        if self.ranks > 1 and importlib.util.find_spec("mpi4py") is None:
            raise Unavailable(f'ranks={self.ranks} needs mpi4py: pip install "mlmc-dask[mpi]"')
        if self.ranks == 1 and self.launcher is None:
            return python
        words = list(self.launcher or [_mpiexec(one_machine=not self.hosts())])
        if self.hosts() and not any(map(_PLACEMENT_OPTION.fullmatch, words)):
            words[1:1] = self._placement(words[0])
        if self.ranks > 1 and not any("{ranks}" in word for word in words):
            words += ["-n", "{ranks}"]
        ranks, threads = str(self.ranks), str(self.threads)
        return [w.replace("{ranks}", ranks).replace("{threads}", threads) for w in words] + python

    def environment(self, contact: list[Any], import_path: list[str]) -> dict[str, str]:
        variables = {k: v for k, v in os.environ.items() if not k.startswith(_OUTER_JOB)}
        variables |= dict.fromkeys(_THREAD_VARIABLES, str(self.threads))
        variables[SETTINGS] = json.dumps([contact, self.ranks > 1, import_path])
        if self.ranks == 1:
            return variables
        if "SLURM_JOB_ID" in variables:
            variables["SLURM_EXPORT_ENV"] = "ALL"  # ranks need the settings
        if self.launcher and os.path.basename(self.launcher[0]) == "srun":
            variables = {k: v for k, v in variables.items() if k not in _JOB_SHAPE}
            variables["SLURM_CPUS_PER_TASK"] = variables["SRUN_CPUS_PER_TASK"] = str(self.threads)
        return allocation.SHARED_CORES | ({} if self.hosts() else _ONE_MACHINE) | variables

    def _placement(self, program: str) -> list[str]:
        """Options that put consecutive ranks on each host. Other launchers read the job's list."""
        hosts = self.hosts()
        each = math.ceil(self.ranks / len(hosts))
        version = _version(program) if re.match("mpi(exec|run)", os.path.basename(program)) else ""
        if re.search("HYDRA|Intel", version):
            return ["-hosts", ",".join(hosts), "-ppn", str(each)]
        if re.search("Open MPI|OpenRTE", version):
            # Through ssh, it passes on only the variables that are named.
            paths = [name for name in ("PATH", "LD_LIBRARY_PATH") if name in os.environ]
            return [
                *("--host", ",".join(f"{host}:{each}" for host in hosts)),
                *("--map-by", f"ppr:{each}:node:oversubscribe"),
                *(word for name in [SETTINGS, *_THREAD_VARIABLES, *paths] for word in ("-x", name)),
            ]
        return []


@functools.cache
def _version(program: str) -> str:
    try:
        done = subprocess.run([program, "--version"], input=b"", capture_output=True, timeout=120)
    except (OSError, subprocess.TimeoutExpired):
        return ""  # starting it will tell the user what is wrong
    return (done.stdout + done.stderr).decode(errors="replace")


def _mpiexec(one_machine: bool) -> str:
    """This environment's own comes first, since mpi4py loads the library beside it."""
    found = shutil.which("mpiexec", path=os.path.dirname(sys.executable)) or shutil.which("mpiexec")
    if found is None:
        raise Unavailable(
            "ranks above 1 need mpiexec, which is not on PATH: load your site's MPI module, "
            'pip install mpich, or name the program, as in launcher=["mpirun", "-n", "{ranks}"]'
        )
    # MPICH's launcher for one machine opens no network port; its default one, Hydra, does.
    forker = shutil.which(os.path.realpath(found).removesuffix(".hydra") + ".gforker")
    return forker if forker and one_machine else found
