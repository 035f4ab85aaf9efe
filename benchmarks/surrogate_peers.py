"""The oscillator with a learnt level, beside three tools that are made for costly models.

python benchmarks/surrogate_peers.py
"""

from __future__ import annotations

import contextlib
import sys
import time
import warnings
from importlib.metadata import version
from typing import Any

import numpy as np
from peers.gauntlet import Counted, modes
from peers.measure import timed_sample
from systems.tables import note, spread, table
from threadpoolctl import threadpool_limits

import mlmc_dask as ml

SEEDS = (0, 1, 2)
LIVE_POINTS = 100  # the peers' defaults take several times as many solves
LOW, HIGH = np.array([(0.2, 3), (0, 1.5), (0.5, 5), (-1.5, 2)]).T
OSCILLATOR = modes.oscillator()
TRUTH = OSCILLATOR.moments()
SPREADS = np.sqrt(TRUTH.variance)


def from_cube(unit: np.ndarray) -> np.ndarray:
    return LOW + (HIGH - LOW) * unit


def ours(level: Any, seed: int) -> np.ndarray:
    return timed_sample([ml.Surrogate(), level], tolerance=0.02 * SPREADS, seed=seed)[0].mean.values


def pyvbmc(level: Any, seed: int) -> np.ndarray:
    from pyvbmc import VBMC

    np.random.seed(seed)  # noqa: NPY002 (it draws from the global generator)
    start, plausible = (
        from_cube(np.full((1, 4), 0.5)),
        [from_cube(np.full((1, 4), s)) for s in (0.1, 0.9)],
    )
    sampler = VBMC(level.log_density, start, LOW[None], HIGH[None], *plausible, {"display": "off"})
    return sampler.optimize()[0].moments().ravel()


def nautilus(level: Any, seed: int) -> np.ndarray:
    from nautilus import Sampler

    sampler = Sampler(from_cube, level.log_density, n_dim=4, n_live=LIVE_POINTS, seed=seed)
    sampler.run(n_eff=1000)
    points, log_weights, _ = sampler.posterior()
    return np.average(points, axis=0, weights=np.exp(log_weights))


def dynesty(level: Any, seed: int) -> np.ndarray:
    from dynesty import NestedSampler

    rng = np.random.default_rng(seed)
    sampler = NestedSampler(level.log_density, from_cube, 4, nlive=LIVE_POINTS, rstate=rng)
    sampler.run_nested(print_progress=False)
    return np.average(sampler.results.samples, axis=0, weights=sampler.results.importance_weights())


def main() -> None:
    tools = {
        "mlmc-dask": ours,
        f"PyVBMC {version('pyvbmc')}": pyvbmc,
        f"nautilus {version('nautilus-sampler')}, {LIVE_POINTS} live points": nautilus,
        f"dynesty {version('dynesty')}, {LIVE_POINTS} live points": dynesty,
    }
    rows = []
    for name, tool in tools.items():
        runs = []
        for seed in SEEDS:
            model, began = Counted(OSCILLATOR.levels[-1]), time.process_time()
            with contextlib.redirect_stdout(sys.stderr):
                worst = np.max(np.abs(tool(model.level, seed) - TRUTH.mean) / SPREADS)
            runs.append((model.solves, worst, time.process_time() - began))
            note(name, *runs[-1])
        solves, errors, seconds = np.transpose(runs)
        rows.append([name, spread(solves, ",.0f"), spread(errors, ".3f"), spread(seconds, ".1f")])
    table(["Tool", "Solves", "Worst error of a mean, in standard deviations", "CPU seconds"], rows)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    with threadpool_limits(1):
        main()
