"""Run the reduced tsunami inversion against quadrature, or set a stored run beside the paper's.

python benchmarks/tsunami_inversion.py    # also writes docs/images/tsunami-inversion.png
python benchmarks/tsunami_inversion.py --paper paper.zarr
"""

import argparse
import sys
import time
import warnings
from pathlib import Path

import numpy as np
from mlmc_dask_models import tsunami
from mlmc_dask_models.tsunami.quadrature import posterior_moments
from systems.tables import table

import mlmc_dask as ml

FIGURE = Path(__file__).resolve().parents[1] / "docs" / "images" / "tsunami-inversion.png"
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


def against_quadrature() -> None:
    options = tsunami.setup().learnt
    draw, began = options.pop("figure"), time.perf_counter()
    warnings.simplefilter("ignore", ml.SamplingWarning)  # printed below
    result = ml.sample(**options, progress=False)
    minutes = (time.perf_counter() - began) / 60
    draw(result).savefig(FIGURE, dpi=100)
    bounds = tuple(np.divide(tsunami.tohoku().shift_bounds, 1e3))
    exact = posterior_moments(options["levels"][-1]().log_density, bounds, SPACING)
    found = zip(result.mean.values, result.stderr.values, strict=True)
    table(
        ["", "East (km)", "North (km)"],
        [
            ["Sampler: mean ± standard error", *(f"{mean:.1f} ± {se:.1f}" for mean, se in found)],
            ["Quadrature: mean", *(f"{mean:.1f}" for mean in exact.mean)],
            ["Quadrature: standard deviation", *(f"{std:.1f}" for std in exact.std)],
        ],
    )
    print(
        f"The run took {int(result.terms['evaluations'][-1])} solves and {minutes:.1f} minutes, "
        f"and the quadrature {exact.evaluations} solves."
    )
    for message in result.warnings:
        print(f"\n> {message}")
    if not (np.abs(result.mean.values - exact.mean) < 3 * result.stderr.values).all():
        sys.exit("The sampler is 3 or more standard errors from the quadrature")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--paper", metavar="STORE", help="of `mlmc-dask run tsunami --paper`")
    if store := parser.parse_args().paper:
        beside_the_paper(ml.open_run(store))
    else:
        against_quadrature()
