"""The command and the environment that start a model's processes."""

from __future__ import annotations

import importlib.util
import json
import os
import shutil
import sys
from dataclasses import dataclass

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
    # Open MPI 4 and 5 would pin the groups of all workers to the same first cores.
    "OMPI_MCA_hwloc_base_binding_policy": "none",
    "PRTE_MCA_hwloc_default_binding_policy": "none",
}
_PROGRAM = (
    f"import json, os, sys; folder, mpi, sys.path[:] = json.loads(os.environ.pop({SETTINGS!r})); "
    f"from {__package__}.host import main; main(folder, mpi)"
)


@dataclass(frozen=True)
class Launch:
    ranks: int = 1
    threads: int = 1
    launcher: tuple[str, ...] | None = None

    def command(self) -> list[str]:
        # Unbuffered, so that what a model printed is not lost when it is killed.
        python = [sys.executable, "-P", "-u", "-c", _PROGRAM]
        if self.ranks > 1 and importlib.util.find_spec("mpi4py") is None:
            raise Unavailable(f'ranks={self.ranks} needs mpi4py: pip install "mlmc-dask[mpi]"')
        if self.ranks == 1 and self.launcher is None:
            return python
        words = list(self.launcher or [_mpiexec()])
        if self.ranks > 1 and not any("{ranks}" in word for word in words):
            words += ["-n", "{ranks}"]
        ranks, threads = str(self.ranks), str(self.threads)
        return [w.replace("{ranks}", ranks).replace("{threads}", threads) for w in words] + python

    def environment(self, folder: str, import_path: list[str]) -> dict[str, str]:
        variables = {k: v for k, v in os.environ.items() if not k.startswith(_OUTER_JOB)}
        variables |= dict.fromkeys(_THREAD_VARIABLES, str(self.threads))
        variables[SETTINGS] = json.dumps([folder, self.ranks > 1, import_path])
        return _ONE_MACHINE | variables if self.ranks > 1 else variables


def _mpiexec() -> str:
    """This environment's own comes first, since mpi4py loads the library beside it."""
    found = shutil.which("mpiexec", path=os.path.dirname(sys.executable)) or shutil.which("mpiexec")
    if found is None:
        raise Unavailable(
            "ranks above 1 need mpiexec, which is not on PATH: load your site's MPI module, "
            'pip install mpich, or name the program, as in launcher=["mpirun", "-n", "{ranks}"]'
        )
    # MPICH's launcher for one machine opens no network port; its default one, Hydra, does.
    return shutil.which(os.path.realpath(found).removesuffix(".hydra") + ".gforker") or found
