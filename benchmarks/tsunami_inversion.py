"""Run the reduced tsunami inversion, and compare it with quadrature.

python benchmarks/tsunami_inversion.py    # also writes docs/images/tsunami-inversion.png
"""

import sys
import time
from pathlib import Path
from typing import Any

import numpy as np
from mlmc_dask_models import tsunami
from mlmc_dask_models.tsunami.quadrature import Moments, posterior_moments
from systems.tables import table

import mlmc_dask as ml

FIGURE = Path(__file__).resolve().parents[1] / "docs" / "images" / "tsunami-inversion.png"
PRIOR = tuple(np.divide(tsunami.tohoku().shift_bounds, 1e3))
SPACING = 10.0  # km, about the least standard deviation of the posterior
WORKERS = 2


def inversion(options: dict[str, Any]) -> tuple[ml.Result, float]:
    """A run on a local cluster, and the minutes that it takes with the cluster's start."""
    began = time.perf_counter()
    result = ml.sample(**{k: v for k, v in options.items() if k != "figure"}, workers=WORKERS)
    return result, (time.perf_counter() - began) / 60


def report(result: ml.Result, minutes: float, exact: Moments) -> None:
    found = zip(result.mean.values, result.stderr.values, strict=True)
    table(
        ["", "East (km)", "North (km)"],
        [
            ["Sampler: mean ± standard error", *(f"{mean:.2f} ± {se:.2f}" for mean, se in found)],
            ["Quadrature: mean", *(f"{mean:.2f}" for mean in exact.mean)],
            ["Sampler: standard deviation", *(f"{v**0.5:.1f}" for v in result.variance.values)],
            ["Quadrature: standard deviation", *(f"{std:.1f}" for std in exact.std)],
        ],
    )
    finest = result.terms.isel(level=-1)
    print(
        f"The run took {int(finest['evaluations'])} solves and {minutes:.1f} minutes on {WORKERS} "
        f"cores. The true model accepted {float(finest['acceptance']):.0%} of the offers, "
        f"and the run gave {len(result.warnings) or 'no'} warnings. "
        f"The quadrature took {exact.evaluations} solves."
    )
    for message in result.warnings:
        print(f"\n> {message}")
    if not (np.abs(result.mean.values - exact.mean) < 3 * result.stderr.values).all():
        sys.exit("The sampler is 3 or more standard errors from the quadrature")


def main() -> None:
    options = tsunami.setup().learnt
    result, minutes = inversion(options)
    options["figure"](result).savefig(FIGURE, dpi=100)
    report(result, minutes, posterior_moments(options["levels"][-1]().log_density, PRIOR, SPACING))


if __name__ == "__main__":
    main()
