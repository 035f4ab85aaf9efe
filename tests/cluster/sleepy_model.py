"""Gaussian levels that take their time in a batch job, and note which job evaluated what.

Workers find this module only through the client's sys.path. Tests steer it through files in the
working directory: `hurry` ends the sleeping, and `hang-ID` makes job ID's evaluations hang.
"""

import os
import time
from functools import partial
from pathlib import Path

import mlmc_dask as ml


def log_density(level, theta):
    if job := os.environ.get("SLURM_JOB_ID"):
        Path(f"evaluated-{level}-{job}").touch()
        while Path(f"hang-{job}").exists():
            Path(f"hanging-{job}").touch()
            time.sleep(0.2)
        if not Path("hurry").exists():
            time.sleep(0.02 * (level + 1))
    return -0.5 * float(((theta - 0.1 * level) ** 2).sum())


def levels(count):
    return [ml.Density(partial(log_density, level)) for level in range(count)]


def jobs_that_evaluated(level):
    return {path.name.split("-")[2] for path in Path().glob(f"evaluated-{level}-*")}
