"""The cost of each hierarchy of the gauntlet, over that of its finest level alone.

python benchmarks/hierarchies.py
"""

from __future__ import annotations

from typing import Any

import numpy as np
from peers.gauntlet import PROBLEMS
from peers.measure import timed_sample
from systems.tables import note, table
from threadpoolctl import threadpool_limits

SEEDS = (0, 1, 2)
SHOWN = 4


def median_cost(problem: Any, levels: int) -> float:
    """Of runs on so many of its finest levels."""
    costs = problem.costs[-levels:]
    options = problem.options | {"costs": costs}
    runs = (timed_sample(problem.levels[-levels:], seed=seed, **options)[0] for seed in SEEDS)
    return float(np.median([result.terms["evaluations"].values @ costs for result in runs]))


def main() -> None:
    ratios = {}
    for name, problem in PROBLEMS.items():
        if len(problem.levels) > 1 and problem.kind != "learnt":
            ratios[name] = median_cost(problem, len(problem.levels)) / median_cost(problem, 1)
            note(name, f"{ratios[name]:.2f}")
    ranked = sorted(ratios, key=ratios.__getitem__)
    rows = [[f"`{name}`", f"{ratios[name]:.2f}"] for name in (*ranked[:SHOWN], *ranked[-SHOWN:])]
    rows.insert(
        SHOWN, [f"The median of all {len(ratios)}", f"{np.median(list(ratios.values())):.2f}"]
    )
    table(["Problem", "Cost, over that of the finest level alone"], rows)


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
