"""What a worker knows of the batch job that it runs in. A pool's job script tells it."""

from __future__ import annotations

import os
import re
import signal
import sys
from contextlib import suppress
from pathlib import Path

HOSTS = "MLMC_DASK_HOSTS"
"""The variable that names the job's nodes, between commas or white space."""

PROOF = "MLMC_DASK_PROOF"
"""The variable that names a file, which exists once ranks have started in a job of this pool."""

# A job asks for cores and runs one task on each node, and launchers would allow only that one.
SHARED_CORES = {
    "OMPI_MCA_rmaps_base_oversubscribe": "1",  # Open MPI 4
    "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",  # Open MPI 5
    # They would also pin the groups of all workers to the same first cores.
    "OMPI_MCA_hwloc_base_binding_policy": "none",
    "PRTE_MCA_hwloc_default_binding_policy": "none",
    "SLURM_CPU_BIND": "none",
    "SLURM_OVERLAP": "1",  # or a second srun waits for the first to end
}


def hosts() -> tuple[str, ...]:
    return tuple(dict.fromkeys(re.findall(r"[^,\s]+", os.environ.get(HOSTS, ""))))


def note_that_ranks_start() -> None:
    if PROOF in os.environ:
        with suppress(OSError):
            Path(os.environ[PROOF]).touch()


def give_up_job_if_broken(error: Exception) -> None:
    """Ranks did not start. If they have in this pool before, a node is at fault and not the user.

    The job then ends, so that the pool replaces it and the run goes on.
    """
    if os.path.exists(os.environ.get(PROOF, "")):
        with suppress(OSError):
            print(f"This job ends, as one of its nodes has failed: {error}", file=sys.stderr)
            sys.stderr.flush()
        os.killpg(0, signal.SIGKILL)  # the job's script, and every worker that it started
