"""The paper's table of the Poisson levels, measured again.

    python benchmarks/poisson_table.py

The subsampling and the least sample counts are the paper's, and there is no error model and no
gradient.
"""

from __future__ import annotations

import numpy as np
from mlmc_dask_models import poisson
from peers.measure import timed_sample
from peers.poisson_runs import CELLS, COARSE_BURN_IN, solve_seconds, warm_up
from systems.tables import note, spread, table
from threadpoolctl import threadpool_limits

import mlmc_dask as ml

SEEDS = (1, 2, 3)
# Seelinger et al. (SC '21), the table "Multilevel properties of Poisson application".
PAPER_SAMPLES = (10_000, 1_000, 100)
PAPER_SUBSAMPLING = (206, 17)
PAPER = {
    "Milliseconds per solve": (3.35, 45.64, 931.81),
    "Autocorrelation time": (137.3, 11.2, 1.05),
    "Variance of the term": (1.501e-1, 1.121e-3, 4.165e-5),
}


def measure(seed: int) -> dict[str, np.ndarray]:
    """Each figure by level. Those of the QoI are medians over its components."""
    finer_burn_in = np.ceil(COARSE_BURN_IN / 2 / np.cumprod(PAPER_SUBSAMPLING)).astype(int)
    result, _ = timed_sample(
        poisson.levels(CELLS),
        samples=PAPER_SAMPLES,
        subsampling=PAPER_SUBSAMPLING,
        burn_in=[COARSE_BURN_IN, *finer_burn_in],
        proposal=ml.DILI(),
        coarse_chains=1,
        seed=seed,
    )
    note(f"seed {seed}", *result.warnings)
    terms = result.terms
    typical = terms[["autocorrelation_time", "variance"]].median(result.mean.dims)
    return {
        "Milliseconds per solve": np.array([1e3 * solve_seconds(cells, seed) for cells in CELLS]),
        "Autocorrelation time": typical["autocorrelation_time"].values,
        "Variance of the term": typical["variance"].values,
        "Acceptance": terms["acceptance"].values,
        "Largest R-hat": terms["r_hat"].values,
    }


def main() -> None:
    warm_up()
    runs, rows = [measure(seed) for seed in SEEDS], []
    for name in runs[0]:
        by_level = np.array([run[name] for run in runs]).T
        rows.append([name, "here", *(spread(values, ".3g") for values in by_level)])
        if name in PAPER:
            rows.append(["", "paper", *(f"{value:g}" for value in PAPER[name])])
    table(["Figure", "From", *(f"Level {k}, {n}²" for k, n in enumerate(CELLS))], rows)


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
