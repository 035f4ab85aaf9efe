"""Models that sleep in the paper's cost ratios, so that two cores can host hundreds of slots."""

import math
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import dask
import numpy as np
from distributed import Client, LocalCluster

import mlmc_dask as ml

POISSON_SECONDS = (0.00335, 0.04564, 0.93181)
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
    evaluating: float  # share of the slots' time
    burn_in: float  # share of the evaluations' time
    result: ml.Result


@contextmanager
def cluster_of(slots: int) -> Iterator[Client]:
    loopback = "127.0.0.1"
    with (
        # Sampling hundreds of sleeping threads' stacks would take both cores.
        dask.config.set({"distributed.worker.profile.enabled": False}),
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
    levels = [Sleeper(level, cost, varying) for level, cost in enumerate(seconds)]
    began = time.perf_counter()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ml.SamplingWarning)  # the paper's chains are short
        result = ml.sample(levels, start=[0.0, 0.0], client=client, progress=False, **options)
    elapsed, totals = time.perf_counter() - began, result.trace.attrs
    # Where the cost is fixed, count only what was owed: oversleeping is no evaluation.
    owed = totals["model_seconds"] if varying else result.terms["evaluations"].values @ seconds
    slots = sum(client.nthreads().values())
    burn_in = totals["burn_in_seconds"] / totals["model_seconds"]
    return Timing(elapsed, float(owed) / (slots * elapsed), burn_in, result)
