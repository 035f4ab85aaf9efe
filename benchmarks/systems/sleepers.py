"""Models that sleep in the paper's cost ratios, so that two cores can host hundreds of slots."""

import math
import time
import warnings
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from multiprocessing import get_context
from typing import Any

import dask
import numpy as np
import psutil
from distributed import Client, LocalCluster

import mlmc_dask as ml
from mlmc_dask.runtime.local import QUIET

from .tables import note

POISSON_SECONDS = (0.00335, 0.04564, 0.93181)
POISSON_RATES = (206, 17)
# One step on level 0 stands for a whole subchain. That changes no message, and spares two cores
# the steps that a real cluster would spread over all of its own.
BY_SUBCHAIN = (POISSON_SECONDS[0] * POISSON_RATES[0], *POISSON_SECONDS[1:])
TSUNAMI_SECONDS = (7.38, 97.3, 438.1)
_SHORTEST_SLEEP = 0.1
_PROMPT_CALLS = 4  # so that the cost shows from the start
_PROCESSES = 2


class Sleeper:
    """A Gaussian that owes so many seconds for each call, and pays short ones in lumps."""

    def __init__(self, level: int, seconds: float, varying: bool) -> None:
        self.mean, self.seconds, self.varying, self.owed = 0.3 * 0.3**level, seconds, varying, 0.0
        self.calls = 0

    def log_density(self, theta: np.ndarray) -> float:
        first = float(theta[0])
        self.owed += self.seconds * (math.exp(0.7 * math.tanh(first)) if self.varying else 1)
        self.calls += 1
        if self.owed >= _SHORTEST_SLEEP or self.seconds > 0.01 or self.calls < _PROMPT_CALLS:
            time.sleep(self.owed)
            self.owed = 0.0
        return -0.5 * float(theta.dot(theta)) + self.mean * first


@dataclass
class Timing:
    seconds: float
    sampled: float  # seconds, less those of checking the result after the last sample's solve
    evaluating: float  # share of the slots' time
    burn_in: float  # share of the evaluations' time
    jobs: int
    client_seconds: float  # CPU time of this process, which is also the scheduler
    worker_seconds: float  # CPU time of the workers' processes


@contextmanager
def cluster_of(slots: int) -> Iterator[Client]:
    loopback = "127.0.0.1"
    with (
        dask.config.set(QUIET),  # sampling hundreds of threads' stacks would take both cores
        LocalCluster(
            n_workers=_PROCESSES,
            threads_per_worker=slots // _PROCESSES,
            host=loopback,
            dashboard_address=f"{loopback}:0",
            worker_dashboard_address=f"{loopback}:0",
            scheduler_kwargs={"dashboard": False},
            silence_logs=50,
        ) as cluster,
        Client(cluster) as client,
    ):
        timed(client, [0.0], samples=8, burn_in=0)  # imports, on both sides
        yield client


def timed(client: Client, seconds: Any, varying: bool = False, **options: Any) -> Timing:
    # Factories, as the shipped models are.
    levels = [partial(Sleeper, level, cost, varying) for level, cost in enumerate(seconds)]
    began, cpu_before = time.perf_counter(), _cpu_seconds()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ml.SamplingWarning)  # the paper's chains are short
        result = ml.sample(levels, start=[0.0, 0.0], client=client, progress=False, **options)
    elapsed, totals = time.perf_counter() - began, result.trace.attrs
    # Where the cost is fixed, count only what was owed: oversleeping is no evaluation.
    owed = totals["model_seconds"] if varying else result.terms["evaluations"].values @ seconds
    slots = sum(client.nthreads().values())
    burn_in = totals["burn_in_seconds"] / totals["model_seconds"]
    evaluating = float(owed) / (slots * elapsed)
    sampled = elapsed - (totals["seconds"] - float(result.trace["end"].max()))
    cpu = (_cpu_seconds() - cpu_before).tolist()
    return Timing(elapsed, sampled, evaluating, burn_in, totals["jobs"], *cpu)


def _cpu_seconds() -> np.ndarray:
    children = psutil.Process().children(recursive=True)
    return np.array([time.process_time(), sum(sum(one.cpu_times()[:2]) for one in children)])


def on_own_cluster(slots: int, options: dict[str, Any]) -> Timing:
    with cluster_of(slots) as client:
        timing = timed(client, **options)
    note(slots, "slots:", timing)
    return timing


def side_by_side(cases: list[tuple[int, dict[str, Any]]], at_once: int) -> list[Timing]:
    """Each case is the slots and the options of a run. Clusters that mostly sleep can overlap."""
    with ProcessPoolExecutor(at_once, get_context("spawn")) as pool:
        return list(pool.map(on_own_cluster, *zip(*cases, strict=True)))
