"""What the tests of pools share."""

import contextlib
import os
import subprocess
import time
from pathlib import Path

import numpy as np
import psutil
import xarray as xr
from cluster import sleepy_model

import mlmc_dask as ml

LOOPBACK = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "dashboard": False}
NO_DASHBOARD = {"dashboard_address": "127.0.0.1:0", "dashboard": False}
WHOLE_NODE = {"cores": 8, "memory": "1GB", "scheduler_options": NO_DASHBOARD}


def wait_until(condition, what, each_turn=lambda: None, seconds=120):
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, f"gave up waiting for {what}"
        each_turn()
        time.sleep(0.1)
    return value


def install_commands(monkeypatch, folder, **bodies):
    """Put shell scripts first on the PATH. Each appends its arguments to NAME.calls."""
    folder.mkdir(exist_ok=True)
    for name, body in bodies.items():
        (folder / name).write_text(f'#!/bin/sh\necho "$@" >>"$0.calls"\n{body}\n')
        (folder / name).chmod(0o755)
    monkeypatch.setenv("PATH", f"{folder}{os.pathsep}{os.environ['PATH']}")


def calls(folder, name):
    path = folder / f"{name}.calls"
    return path.read_text().splitlines() if path.exists() else []


def slurm_jobs(folder, states="PENDING,RUNNING,COMPLETING"):
    """The jobs submitted from `folder`, oldest first, so that tests can share one SLURM."""
    fields = {"id": "%i", "name": "%j", "state": "%T", "cpus": "%C", "memory": "%m", "limit": "%l"}
    fields["nodes"] = "%N"
    layout = "|".join([*fields.values(), "%Z"])
    listing = subprocess.check_output(["squeue", "-h", "-t", states, "-o", layout], text=True)
    rows = [line.split("|", len(fields)) for line in listing.splitlines()]
    jobs = [dict(zip(fields, row, strict=False)) for row in rows if Path(row[-1]) == folder]
    return sorted(jobs, key=lambda job: int(job["id"]))


def assert_no_job_is_left(folder):
    """Those that are COMPLETING have been cancelled, and SLURM is clearing up after them."""
    assert slurm_jobs(folder, "PENDING,RUNNING,SUSPENDED,STOPPED") == []


def guards_of(pid):
    found = []
    for child in psutil.Process(pid).children():
        try:
            if any("cluster.guard" in word for word in child.cmdline()):
                found.append(child)
        except psutil.NoSuchProcess:
            continue
    return found


def credentials(folder):
    return sorted(folder.rglob("*.pem"))


def settings(levels, samples):
    """Everything that shapes the draws. Until `hurry`, the run is far too slow to finish."""
    return {
        "levels": sleepy_model.levels(levels),
        "samples": samples,
        "start": [0.0, 0.0],
        "subsampling": [3] * (levels - 1) or None,
        "burn_in": 10,
        "chains": 4,
        "seed": 7,
        "progress": False,
    }


def assert_same_as_in_process(result, options):
    expected = ml.sample(**options, workers=0)
    assert result.status == "finished"
    np.testing.assert_array_equal(result.posterior["theta"], expected.posterior["theta"])
    xr.testing.assert_equal(result.mean, expected.mean)


@contextlib.contextmanager
def running(options, pools):
    run = ml.submit(**options, client=pools)

    def wait_for(condition, what):
        def still_going():
            assert not run.done(), f"the run ended before {what}: {run.result()}"

        return wait_until(condition, what, still_going, seconds=240)

    try:
        yield run, wait_for
    finally:
        run.stop()
