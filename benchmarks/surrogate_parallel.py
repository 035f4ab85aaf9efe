"""The oscillator with solves that sleep, under a learnt level, on 64 slots of a real cluster.

python benchmarks/surrogate_parallel.py
"""

from __future__ import annotations

import copy
import time

import numpy as np
from peers.gauntlet import modes
from systems.sleepers import cluster_of
from systems.tables import note, spread

import mlmc_dask as ml

SLOTS, SECONDS, SEEDS = 64, 4.0, (0, 1, 2)


def main() -> None:
    hierarchy = modes.oscillator()
    level, truth = copy.copy(hierarchy.levels[-1]), hierarchy.moments()
    forward, tolerance, runs = level.forward, 0.02 * np.sqrt(truth.variance), []
    level.forward = lambda theta: time.sleep(SECONDS) or forward(theta)
    with cluster_of(SLOTS) as client:
        for seed in SEEDS:
            began = time.perf_counter()
            result = ml.sample(
                [ml.Surrogate(), level],
                tolerance=tolerance,
                client=client,
                seed=seed,
                progress=False,
            )
            off = float(np.max(np.abs(result.mean - truth.mean) / result.stderr))
            runs.append(
                ((time.perf_counter() - began) / SECONDS, int(result.terms["evaluations"][1]), off)
            )
            note(*runs[-1])
    rounds, solves, off = np.transpose(runs)
    print(
        f"On {SLOTS} slots, with solves that sleep for {SECONDS:g} s, the oscillator takes as "
        f"long as {spread(rounds, '.0f')} solves in a row. It makes {spread(solves, '.0f')} "
        f"solves, and the worst mean of {len(SEEDS)} runs is {off.max():.1f} standard errors off."
    )


if __name__ == "__main__":
    main()
