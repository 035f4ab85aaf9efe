"""The Poisson inversion with nothing set but a tolerance, here and at the first release.

    python benchmarks/poisson_commit.py

Both get today's solver, of which the first release ignores the gradient. They take turns.
"""

from __future__ import annotations

import sys

import numpy as np
from mlmc_dask_models import poisson
from peers.measure import timed_sample
from peers.releases import FIRST_RELEASE, both_releases
from systems.tables import note, spread, table

import mlmc_dask as ml

SEEDS = (1, 2, 3, 4, 5)
TOLERANCE = 0.08  # relative, in each of the 1089 components
FORMS = {
    "CPU s": ".1f",
    "Relative error, root mean square": ".1%",
    "CPU s × its square": ".3f",
    "Solves on 256²": ".0f",
    "Finest correction: variance": ".2g",
    "Finest correction: variance × autocorrelation time": ".2g",
}


def measure(seed: int) -> list[float]:
    """The figures of `FORMS`. Those of the correction are medians over the components."""
    for cells in (16, 64):  # neither is charged for compilation or imports
        poisson.PoissonModel(cells).gradient(poisson.true_theta(), np.ones(36))
    short = {"samples": 16, "subsampling": 2, "burn_in": 2, "proposal": ml.PCN(0.01)}
    timed_sample(poisson.levels(), start=poisson.true_theta(), seed=0, **short)
    result, seconds = timed_sample(poisson.levels(), relative_tolerance=TOLERANCE, seed=seed)
    note(f"seed {seed}: {seconds:.1f} CPU s", result)
    errors, finest = np.abs(result.stderr / result.mean).values, result.terms.isel(level=-1)
    if not errors.max() <= TOLERANCE:
        sys.exit(f"Seed {seed} ended with an error of {errors.max():.1%}")
    squared = float(np.mean(errors**2))
    correction = [finest["variance"], finest["variance"] * finest["autocorrelation_time"]]
    medians = [float(values.median()) for values in correction]
    return [seconds, squared**0.5, seconds * squared, float(finest["evaluations"]), *medians]


def main() -> None:
    with both_releases("poisson_commit", "measure") as releases:
        runs = [[measure_with(seed) for measure_with in releases] for seed in SEEDS]
    rows = []
    for (name, form), (old, new) in zip(FORMS.items(), np.transpose(runs), strict=True):
        ratio = np.median(old) / np.median(new)
        rows.append([name, spread(old, form), spread(new, form), f"{ratio:.1f}"])
    table(["", f"Commit {FIRST_RELEASE}", "Now", "Ratio of the medians"], rows)


if __name__ == "__main__":
    main()
