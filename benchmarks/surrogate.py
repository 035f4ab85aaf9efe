"""Count the solves of one model with a learnt level below it, and alone.

python benchmarks/surrogate.py
"""

from __future__ import annotations

from typing import Any

import numpy as np
from peers.gauntlet import Counted, learnt, modes
from peers.measure import timed_sample
from systems.tables import note, spread, table
from threadpoolctl import threadpool_limits

import mlmc_dask as ml

TOLERANCE = 0.02  # posterior standard deviations
# With the seeds under a learnt level, and alone. The valleys alone take minutes for each.
CASES = {
    "Oscillator, 4 parameters": (modes.oscillator(), 100, 3),
    "Two modes, 2 parameters": (modes.mirrored_source(), 10, 3),
    "Curved valleys, 10 parameters": (learnt.curved(), 3, 1),
    "Saturating sensors, 30 parameters": (learnt.smooth(), 3, 3),
    "Too rough to learn, 2 parameters": (learnt.rough(), 3, 3),
}


def one_run(hierarchy: Any, truth: Any, below: list[Any], seed: int) -> tuple[int, float, bool]:
    """The solves, the share of 95% intervals that cover, and whether it warned."""
    model, tolerance = Counted(hierarchy.levels[-1]), TOLERANCE * np.sqrt(truth.variance)
    result, _ = timed_sample([*below, model.level], tolerance=tolerance, seed=seed)
    covered = np.abs(result.mean.values - truth.mean) < 1.96 * result.stderr.values
    return model.solves, float(covered.mean()), bool(result.warnings)


def main() -> None:
    rows = []
    for name, (hierarchy, seeds, seeds_alone) in CASES.items():
        truth = hierarchy.moments()
        solves, covered, warned = np.transpose(
            [one_run(hierarchy, truth, [ml.Surrogate()], seed) for seed in range(seeds)]
        )
        alone = [one_run(hierarchy, truth, [], seed)[0] for seed in range(seeds_alone)]
        saving = f"{np.median(alone) / np.median(solves):,.1f}"
        counts = [spread(values, ",.0f") for values in (solves, alone)]
        quality = [f"{covered.mean():.0%}", int(warned.sum())]
        rows.append([name, *counts, saving, f"{seeds}, {seeds_alone}", *quality])
        note(*rows[-1])
    headings = ["Solves with `Surrogate`", "Alone", "Times fewer", "Seeds with, alone"]
    table(["Problem", *headings, "95% intervals that cover", "Runs that warn"], rows)


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
