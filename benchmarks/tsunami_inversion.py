"""Run the reduced tsunami inversion against quadrature, or set a stored run beside the paper's.

python benchmarks/tsunami_inversion.py    # also writes docs/images/tsunami-inversion.png
python benchmarks/tsunami_inversion.py --paper paper.zarr
"""

import argparse
import sys
from pathlib import Path
from typing import Any

import numpy as np
from mlmc_dask_models import tsunami
from mlmc_dask_models.tsunami.quadrature import Moments, posterior_moments
from peers.measure import timed_sample
from systems.tables import table

import mlmc_dask as ml

FIGURE = Path(__file__).resolve().parents[1] / "docs" / "images" / "tsunami-inversion.png"
PRIOR = tuple(np.divide(tsunami.tohoku().shift_bounds, 1e3))
SPACING = 10.0  # km, about the least standard deviation of the posterior
# Seelinger et al.: seconds for a solve on 48 cores, the term's variance, and the running sum.
PAPER = [
    (7.38, (1984.09, 1337.42), (3.61, 27.96)),
    (97.3, (1592.17, 1523.18), (-12.29, 23.39)),
    (438.1, (340.56, 938.53), (-5.46, 0.12)),
]


def pair(values: np.ndarray | tuple[float, float], digits: int = 1) -> str:
    return ", ".join(f"{value:.{digits}f}" for value in values)


def beside_the_paper(result: ml.Result) -> None:
    terms = result.terms
    sums = terms["mean"].values.cumsum(axis=0)
    print("| level | samples | seconds | paper | variance | paper | running sum | paper |")
    for level, (seconds, variance, running_sum) in enumerate(PAPER):
        term = terms.isel(level=level)
        print(
            f"| {level} | {int(term['samples'])} | {float(term['cost']):.3g} | {seconds} "
            f"| {pair(term['variance'].values, 0)} | {pair(variance, 0)} "
            f"| {pair(sums[level])} | {pair(running_sum)} |"
        )


def inversion(options: dict[str, Any]) -> tuple[ml.Result, float]:
    """A run in this process, and its minutes of CPU time."""
    result, seconds = timed_sample(**{k: v for k, v in options.items() if k != "figure"})
    return result, seconds / 60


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
        f"The run took {int(finest['evaluations'])} solves and {minutes:.1f} minutes of CPU time "
        f"in one process. The true model accepted {float(finest['acceptance']):.0%} of the offers, "
        f"and the run gave {len(result.warnings) or 'no'} warnings. "
        f"The quadrature took {exact.evaluations} solves."
    )
    for message in result.warnings:
        print(f"\n> {message}")
    if not (np.abs(result.mean.values - exact.mean) < 3 * result.stderr.values).all():
        sys.exit("The sampler is 3 or more standard errors from the quadrature")


def against_quadrature() -> None:
    options = tsunami.setup().learnt
    result, minutes = inversion(options)
    options["figure"](result).savefig(FIGURE, dpi=100)
    report(result, minutes, posterior_moments(options["levels"][-1]().log_density, PRIOR, SPACING))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--paper", metavar="STORE", help="of `mlmc-dask run tsunami --paper`")
    if store := parser.parse_args().paper:
        beside_the_paper(ml.open_run(store))
    else:
        against_quadrature()
