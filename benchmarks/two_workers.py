"""Two local workers against the same run in this process, for models that keep a core busy."""

import time
import warnings
from typing import Any

import numpy as np
from distributed import Client, LocalCluster
from systems.tables import note, spread, table

import mlmc_dask as ml

SEEDS = (1, 2)
SETTINGS = {"subsampling": 10, "burn_in": [20, 1], "start": [0.0, 0.0], "progress": False}
# Seconds per evaluation on the two levels, and the fine samples that make a run of about 8 s.
CASES = {
    "1 µs": ((0, 0), 150_000),
    "1 and 10 ms": ((1e-3, 1e-2), 360),
    "10 and 100 ms": ((1e-2, 1e-1), 24),
}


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


def main() -> None:
    warnings.simplefilter("ignore", ml.SamplingWarning)
    loopback = {"dashboard_address": "127.0.0.1:0", "worker_dashboard_address": "127.0.0.1:0"}
    ratios: dict[tuple[str, int], list[float]] = {}
    for workers in (2, 1):
        with (
            LocalCluster(
                n_workers=workers,
                threads_per_worker=1,
                host="127.0.0.1",
                scheduler_kwargs={"dashboard": False},
                **loopback,
            ) as cluster,
            Client(cluster, set_as_default=False) as client,
        ):
            seconds_for((0, 0), 100, client=client)  # start-up
            for name, case in list(CASES.items())[: 1 if workers == 1 else None]:
                for seed in SEEDS:
                    alone = seconds_for(*case, seed=seed, workers=0)
                    ratio = alone / seconds_for(*case, seed=seed, client=client)
                    ratios.setdefault((name, workers), []).append(ratio)
                    note(name, workers, alone, ratio)
    table(
        ["Models", "Workers", "Speed over in-process", "Target"],
        [
            [*case, spread(found), 0.9 if case[0] == "1 µs" else 1.8]
            for case, found in ratios.items()
        ],
    )


if __name__ == "__main__":
    main()
