"""Gaussian levels that take their time in a batch job, and note which job evaluated what.

Workers find this module only through the client's sys.path. Tests steer it through files in the
working directory: `dawdle` prolongs the sleeping and `hurry` ends it, `hang-ID` makes job ID's
evaluations hang, and then `freeze-ID` stops its worker. Until `hurry`, `points` lists each point.
"""

import os
import signal
import time
from functools import partial
from pathlib import Path

import mlmc_dask as ml


def log_density(level, theta):
    if job := os.environ.get("SLURM_JOB_ID"):
        Path(f"evaluated-{level}-{job}").touch()
        if not Path("hurry").exists():
            with open("points", "a") as points:
                print(theta.tobytes().hex(), file=points)
            time.sleep(0.25 if Path("dawdle").exists() else 0.02 * (level + 1))
        # Not at the start, which all chains share, so that the point tells whose work it is.
        hanging = theta.any() and Path(f"hang-{job}").exists()
        if hanging:
            Path(f"point-{job}").write_text(theta.tobytes().hex())
            Path(f"hanging-{job}").touch()
        while hanging and Path(f"hang-{job}").exists():
            if Path(f"freeze-{job}").exists():
                os.kill(os.getpid(), signal.SIGSTOP)
            time.sleep(0.2)
    return -0.5 * float(((theta - 0.1 * level) ** 2).sum())


def levels(count):
    return [ml.Density(partial(log_density, level)) for level in range(count)]


def jobs_that_evaluated(level):
    return {path.name.split("-")[2] for path in Path().glob(f"evaluated-{level}-*")}


def first_time(name):
    try:
        Path(name).touch(exist_ok=False)
    except FileExistsError:
        return False
    return True
