"""Watching the processes that models run in."""

import os
import subprocess
import sys
import time
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import psutil

from mlmc_dask.levels.building import build
from mlmc_dask.levels.model import Model


class StandardNormal:
    """A prior for factories, which saves each new process the second that SciPy takes to load."""

    def logpdf(self, x):
        return -0.5 * (x**2 + np.log(2 * np.pi))

    def rvs(self, random_state):
        return random_state.standard_normal(2)


def wait_until(condition, what):
    deadline = time.monotonic() + 60
    while not condition():
        assert time.monotonic() < deadline, f"gave up waiting until {what}"
        time.sleep(0.02)


def is_running(pid):
    try:
        return psutil.Process(pid).status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


def assert_all_end(pids):
    assert pids
    try:
        wait_until(lambda: not any(map(is_running, pids)), f"processes {pids} end")
    finally:
        for pid in filter(is_running, pids):
            psutil.Process(pid).kill()


def sign(folder):
    """Leave this process's id in the folder."""
    Path(folder, f"{os.getpid()}.pid").touch()


def signed(folder):
    return sorted(int(path.stem) for path in Path(folder).glob("*.pid"))


@contextmanager
def opened(level, **options):
    """The level as a chain sees it."""
    problem = build(level)
    try:
        yield Model(problem, 1, **options)
    finally:
        problem.close()


def kill_worker_in_mid_call(script, folder, processes):
    """SIGKILL a script once its model's processes have signed, and see all below it end."""
    environment = {**os.environ, "PYTHONPATH": str(Path(__file__).parents[1])}
    worker = subprocess.Popen([sys.executable, "-c", script, folder], env=environment)
    try:
        wait_until(
            lambda: len(signed(folder)) == processes or worker.poll() is not None, "the model runs"
        )
        below = [child.pid for child in psutil.Process(worker.pid).children(recursive=True)]
    finally:
        worker.kill()
        worker.wait()
    assert set(signed(folder)) <= set(below)
    assert_all_end(below)
