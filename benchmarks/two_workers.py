"""Local workers against the same run in this process, for models that keep a core busy."""

import time
import warnings
from contextlib import closing
from typing import Any

import numpy as np
from distributed import Client
from systems.tables import note, spread, table

import mlmc_dask as ml
from mlmc_dask.runtime.local import Local

SEEDS = (1, 2, 3)
SETTINGS = {"subsampling": 10, "burn_in": [20, 1], "start": [0.0, 0.0], "progress": False}
# Workers, seconds per evaluation on the two levels, and fine samples.
CASES = [
    ("1 and 10 ms", 2, (1e-3, 1e-2), 800),
    ("10 and 100 ms", 2, (1e-2, 1e-1), 72),
    ("1 µs", 2, (0, 0), 150_000),
    ("1 µs", 1, (0, 0), 150_000),
]


def busy(seconds: float, mean: float) -> ml.Density:
    def log_density(theta: np.ndarray) -> float:
        if seconds:
            end = time.thread_time() + seconds
            while time.thread_time() < end:
                pass
        return -0.5 * theta.dot(theta) + mean * theta[0]

    return ml.Density(log_density)


def seconds_for(costs: tuple[float, float], samples: int, **options: Any) -> float:
    began = time.perf_counter()
    ml.sample([busy(costs[0], 0), busy(costs[1], 0.1)], [1, samples], **SETTINGS, **options)
    return time.perf_counter() - began


def compared(client: Client, costs: Any, samples: int, seed: int) -> tuple[float, float]:
    """The speed over in-process, and the share of a core that client and scheduler take."""
    alone, before = seconds_for(costs, samples, seed=seed, workers=0), time.process_time()
    shared = seconds_for(costs, samples, seed=seed, client=client)
    note(costs, alone, shared)
    return alone / shared, (time.process_time() - before) / shared


def main() -> None:
    warnings.simplefilter("ignore", ml.SamplingWarning)
    rows = []
    for name, workers, costs, samples in CASES:
        with closing(Local(workers, dashboard=False)) as local:  # what `workers=` starts
            client = local.connect(len(costs))
            client.wait_for_workers(workers)
            seconds_for((0, 0), 100, client=client)  # start-up
            ratios, load = np.transpose([compared(client, costs, samples, s) for s in SEEDS])
        rows.append([name, workers, spread(ratios), spread(load, ".0%")])
    headings = ["Models", "Workers", "Speed over in-process"]
    table([*headings, "Share of a core for client and scheduler"], rows)


if __name__ == "__main__":
    main()
