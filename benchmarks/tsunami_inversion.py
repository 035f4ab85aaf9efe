"""Check a stored tsunami inversion against quadrature, or set its table beside the paper's.

mlmc-dask run tsunami --store reduced.zarr
python benchmarks/tsunami_inversion.py reduced.zarr

mlmc-dask run tsunami --paper --store paper.zarr
python benchmarks/tsunami_inversion.py paper.zarr --paper
"""

import argparse
import sys

import numpy as np
from mlmc_dask_models import tsunami
from mlmc_dask_models.tsunami.quadrature import posterior_moments

import mlmc_dask as ml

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


def deviations_from_quadrature(result: ml.Result) -> np.ndarray:
    finest = tsunami.setup()["levels"][-1]()
    bounds = tuple(np.divide(tsunami.tohoku().shift_bounds, 1e3))
    exact = posterior_moments(finest.log_density, bounds, SPACING)
    print(
        f"quadrature: {pair(exact.mean)} km, standard deviations {pair(exact.std)}, "
        f"from {exact.evaluations} nodes"
    )
    return (result.mean.values - exact.mean) / result.stderr.values


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("store")
    parser.add_argument("--paper", action="store_true", help="the store is of the paper's levels")
    arguments = parser.parse_args()
    result = ml.open_run(arguments.store)
    if arguments.paper:
        beside_the_paper(result)
    else:
        deviations = deviations_from_quadrature(result)
        print(f"difference: {pair(deviations)} standard errors")
    print(f"sampler: {pair(result.mean.values)} km, standard errors {pair(result.stderr.values)}")
    return 0 if arguments.paper or np.abs(deviations).max() < 3 else 1


if __name__ == "__main__":
    sys.exit(main())
