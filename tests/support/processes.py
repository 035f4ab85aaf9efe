"""Real clusters and real scripts, on loopback."""

import os
import subprocess
import sys
import textwrap
import time
from contextlib import contextmanager
from pathlib import Path

import numpy as np

import mlmc_dask as ml

TESTS = str(Path(__file__).parents[1])


def wait_until(condition, seconds=120):
    limit = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < limit, "the condition never came true"
        time.sleep(0.02)
    return value


@contextmanager
def dask_client(workers, **options):
    from distributed import Client, LocalCluster

    loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    loopback |= {"worker_dashboard_address": "127.0.0.1:0"}
    options = {"threads_per_worker": 1, "scheduler_kwargs": {"dashboard": False}, **options}
    with (
        LocalCluster(n_workers=workers, silence_logs=50, **loopback, **options) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client


def left_on_scheduler(client):
    def leftovers(dask_scheduler):
        queues, variables = (dask_scheduler.extensions[k] for k in ("queues", "variables"))
        plugins = [name for name in dask_scheduler.plugins if name.startswith("mlmc-dask-")]
        return [*queues.queues, *variables.variables, *dask_scheduler.tasks, *plugins]

    return client.run_on_scheduler(leftovers)


@contextmanager
def script(folder, text, *arguments):
    """A user's script, with no `__main__` guard, in a process group of its own."""
    path = Path(folder) / "script.py"
    path.write_text(textwrap.dedent(text))
    with subprocess.Popen(
        [sys.executable, path, *map(str, arguments)],
        cwd=folder,
        env=os.environ | {"PYTHONPATH": TESTS},
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        start_new_session=True,
    ) as process:
        try:
            yield process
        finally:
            process.kill()


def hooked(level, hook):
    """The same level, calling `hook(theta)` before each evaluation."""

    def log_density(theta):
        hook(np.array(theta))
        return level.log_density(theta)

    return ml.Density(log_density)


def steps(run, level=-1):
    return run.status()["levels"][level]["steps"]
