"""Time a coarse step on a trivial model, against bare NumPy loops and tinyDA.

    python benchmarks/step_overhead.py

All take the same random walk on N(0, I). A time is the difference in CPU time between a long and
a short run, per step, so it includes the density and the store but not the start of a run.
"""

from __future__ import annotations

import math
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
from peers.measure import timed_sample
from peers.tinyda import TinyDA
from systems.tables import note, table
from threadpoolctl import threadpool_limits

import mlmc_dask as ml

ROUNDS = 3
SUBSAMPLING = 200
CASES = {
    (dimension, chain): (dimension, subsampling)
    for dimension in (2, 113)
    for chain, subsampling in (("under a finer level", SUBSAMPLING), ("every draw stored", 0))
}

Timer = Callable[[int], float]


def log_density(theta: np.ndarray) -> float:
    return -0.5 * theta.dot(theta)


def bare(dimension: int, seed: int, steps: int) -> float:
    started = time.process_time()
    rng, step = np.random.default_rng(seed), 2.38 / dimension**0.5
    draws, theta = np.empty((steps, dimension)), rng.standard_normal(dimension)
    present = log_density(theta)
    for row in range(steps):
        candidate = theta + step * rng.standard_normal(dimension)
        proposed = log_density(candidate)
        if math.log(rng.random()) < proposed - present:
            theta, present = candidate, proposed
        draws[row] = theta
    return time.process_time() - started


def bare_drawing_ahead(dimension: int, seed: int, steps: int) -> float:
    started = time.process_time()
    rng, step = np.random.default_rng(seed), 2.38 / dimension**0.5
    draws, theta = np.empty((steps, dimension)), rng.standard_normal(dimension)
    present = log_density(theta)
    for block in draws.reshape(-1, SUBSAMPLING, dimension):
        kicks, limits = step * rng.standard_normal(block.shape), np.log(rng.random(len(block)))
        for row, (kick, limit) in enumerate(zip(kicks, limits.tolist(), strict=True)):
            candidate = theta + kick
            proposed = log_density(candidate)
            if limit < proposed - present:
                theta, present = candidate, proposed
            block[row] = theta
    return time.process_time() - started


def package(dimension: int, subsampling: int, seed: int, steps: int) -> float:
    levels, options = [ml.Density(log_density)], {"samples": steps}
    if subsampling:
        levels, options = 2 * levels, {"samples": [1, steps // subsampling]}
        options["subsampling"] = subsampling
    with tempfile.TemporaryDirectory() as folder:
        return timed_sample(
            levels,
            start=np.random.default_rng(seed).standard_normal(dimension),
            proposal=ml.RandomWalk(2.38 / dimension**0.5),
            burn_in=0,
            chains=1,
            seed=seed,
            store=Path(folder) / "run.zarr",
            **options,
        )[1]


def microseconds(timers: list[tuple[Timer, int]]) -> list[float]:
    """All take turns, and each run's quickest round counts: noise only ever adds time."""
    rounds = [[(timer(n + n // 5), timer(n // 5)) for timer, n in timers] for _ in range(ROUNDS)]
    long, short = np.min(rounds, axis=0).T
    return list(1e6 * (long - short) / [steps for _, steps in timers])


def measure(tinyda: TinyDA, dimension: int, subsampling: int, seed: int) -> list[float]:
    def peer(own_walk: bool, steps: int) -> float:
        case = {"dimension": dimension, "subsampling": subsampling, "seed": seed}
        return tinyda.call("trivial", steps=steps, own_walk=own_walk, **case)

    return microseconds(
        [
            (partial(package, dimension, subsampling, seed), 100_000),
            (partial(bare, dimension, seed), 40_000),
            (partial(bare_drawing_ahead, dimension, seed), 40_000),
            (partial(peer, True), 500 if dimension > 10 else 5000),
            (partial(peer, False), 20_000),
        ]
    )


def main() -> None:
    rows = []
    with TinyDA() as tinyda:
        package(2, SUBSAMPLING, 0, 20 * SUBSAMPLING)  # finishes the lazy imports
        for label, case in CASES.items():
            note(*label)
            rows.append([*label, *(f"{each:.1f}" for each in measure(tinyda, *case, seed=1))])
    loops = ["Bare loop", "Bare loop that draws ahead"]
    peers = ["tinyDA", "tinyDA with a quicker walk"]
    table(["Parameters", "Chain", "mlmc-dask", *loops, *peers], rows)


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
