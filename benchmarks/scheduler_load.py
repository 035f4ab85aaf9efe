"""A projection to 4,096 workers, from the measured cost of a job and the jobs that they need.

The scheduler and the client are separate processes here, each metered alone. The cost of a job is
measured on 64 slots with the Poisson problem's 113 parameters and 1,089 QoI components. How many
jobs 4,096 workers need is counted by running the phonebook itself in simulated time.
"""

import subprocess
import sys
import tempfile
import time
import warnings
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np
import psutil
from distributed import Client
from systems.sleepers import BY_SUBCHAIN, POISSON_RATES, Sleeper
from systems.tables import note, spread, table

import mlmc_dask as ml

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from support.simulated import SimulatedCluster, slow

WORKERS = 4096
SIMULATED_SECONDS = 45
SEEDS = (1, 2, 3)
STEPS = {"subsampling": [1, POISSON_RATES[1]], "burn_in": [2, POISSON_RATES[1], 1]}
FASTER = 20  # the models sleep this much less, so that jobs of the same content come sooner


class Wide(Sleeper):
    def qoi(self, theta: np.ndarray) -> np.ndarray:
        return np.resize(theta, 1089)


def job_rate() -> tuple[float, dict[str, Any]]:
    levels = [slow(ml.Density(lambda theta: -0.5 * theta.dot(theta)), cost) for cost in BY_SUBCHAIN]
    options = STEPS | {"start": 0.0, "seed": 1}
    options |= {"samples": [1, 1, 1e6], "max_seconds": SIMULATED_SECONDS}
    result = SimulatedCluster(WORKERS).sample(levels, **options)
    totals = result.trace.attrs
    return totals["jobs"] / totals["model_seconds"] * WORKERS, result.settings


def seconds_per_job(client: Client, scheduler: psutil.Process, seed: int) -> tuple[float, float]:
    levels = [Wide(level, cost / FASTER, False) for level, cost in enumerate(BY_SUBCHAIN)]
    options = STEPS | {"start": np.zeros(113)}
    before = sum(scheduler.cpu_times()[:2]), time.process_time()
    result = ml.sample(levels, [1, 1, 500], client=client, seed=seed, progress=False, **options)
    jobs = result.trace.attrs["jobs"]
    note(jobs, "jobs in", result.trace.attrs["seconds"], "s")
    return (sum(scheduler.cpu_times()[:2]) - before[0]) / jobs, (
        time.process_time() - before[1]
    ) / jobs


def main() -> None:
    warnings.simplefilter("ignore", ml.SamplingWarning)
    rate, settings = job_rate()
    note(rate, settings)
    with ExitStack() as stack:
        file = f"{stack.enter_context(tempfile.TemporaryDirectory())}/scheduler.json"
        common = ["--scheduler-file", file, "--host", "127.0.0.1", "--no-dashboard"]
        common += ["--dashboard-address", "127.0.0.1:0"]

        def start(*arguments: str) -> subprocess.Popen[bytes]:
            command = [sys.executable, "-m", "dask", *arguments, *common]
            process = subprocess.Popen(
                command, cwd=Path(__file__).parent, stderr=subprocess.DEVNULL
            )
            stack.enter_context(process)
            stack.callback(process.kill)
            return process

        scheduler = psutil.Process(start("scheduler", "--port", "0").pid)
        for _ in range(2):
            start("worker", "--nthreads", "32", "--no-nanny")
        client = stack.enter_context(Client(scheduler_file=file))
        client.wait_for_workers(2)
        costs = np.array([seconds_per_job(client, scheduler, seed) for seed in (0, *SEEDS)])[1:]
    print(f"{WORKERS:,} busy workers need {rate:.0f} jobs a second.\n")
    table(
        ["Process", "CPU per job, ms", f"Projected share of one core at {WORKERS:,} workers"],
        [
            [name, spread(1e3 * cost, ".1f"), spread(rate * cost, ".0%")]
            for name, cost in zip(("Scheduler", "Client"), costs.T, strict=True)
        ],
    )


if __name__ == "__main__":
    main()
