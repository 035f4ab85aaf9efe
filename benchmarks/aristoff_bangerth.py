"""The benchmark of Aristoff and Bangerth (arXiv:2102.07263), against its published means.

    python benchmarks/aristoff_bangerth.py --data FOLDER [--check]

The levels have 8², 16² and 32² cells, and the sampler is given only a relative tolerance of 2% on
the 26 blocks that the data fix well. The run is in one process, so all its CPU time is counted.

The data are not part of this project. The folder holds `measurements.txt`, and test vector 8 as
`check_input.txt` and `check_output.txt`, all from `MCMC-Laplace` in deal.II's code gallery, and the
paper's 64 means as `posterior_means.txt`.
"""

from __future__ import annotations

import argparse
import sys
import time
from pathlib import Path

import numpy as np
from aristoff_bangerth_solver import BLOCKS, SENSORS, Array, Solver
from scipy import stats
from systems.tables import note, table
from threadpoolctl import threadpool_limits

import mlmc_dask as ml

SIZES = {
    "measurements": SENSORS.size**2,
    "check_input": BLOCKS**2,
    "check_output": SENSORS.size**2,
    "posterior_means": BLOCKS**2,
}
CELLS = (8, 16, 32)
WELL_DETERMINED = np.r_[2:7, 9, 10, 15:18, 23, 24, 31, 32, 39, 40, 47, 48, 55, 57:64]
PRIOR = [stats.norm(4, 2)] * BLOCKS**2  # of ln θ
NOISE_STD = 0.05
RELATIVE_TOLERANCE = 0.02
SOLVER_TOLERANCE, ADJOINT_TOLERANCE = 1e-11, 1e-6
# With honest error bars, some block is further off than this in at most one run of a hundred.
LARGEST_Z = stats.norm.isf(0.01 / 2 / WELL_DETERMINED.size)


def read(folder: Path) -> dict[str, Array]:
    data = {}
    for name, size in SIZES.items():
        path = folder / f"{name}.txt"
        try:
            data[name] = np.array(path.read_text("utf-8-sig").split(), dtype=float)
        except FileNotFoundError:
            sys.exit(f"{path} is absent, so nothing was run. --help says where the data are from.")
        except (OSError, ValueError) as error:
            sys.exit(f"{path} cannot be read as numbers: {error}")
        if data[name].size != size or not np.isfinite(data[name]).all():
            sys.exit(f"{path} must hold {size} finite numbers, and has {data[name].size} entries.")
    return data


def adjoint_error(solver: Solver, log_theta: Array) -> float:
    """The largest gap to central differences, as a share of the gradient's largest entry."""
    weights, step = np.random.default_rng(0).standard_normal(SENSORS.size**2), 1e-5
    differences = [
        weights @ (solver.forward(log_theta + move) - solver.forward(log_theta - move)) / (2 * step)
        for move in step * np.eye(log_theta.size)
    ]
    gradient = solver.gradient(log_theta, weights)
    return np.abs(gradient - differences).max() / np.abs(gradient).max()


def check_solver(data: dict[str, Array]) -> bool:
    log_theta = np.log(data["check_input"])
    gap = np.abs(Solver(CELLS[-1]).forward(log_theta) - data["check_output"]).max()
    checks = [("Outputs against the test vector", gap, SOLVER_TOLERANCE)]
    for cells in CELLS:
        error = adjoint_error(Solver(cells), log_theta)
        checks.append((f"Adjoint against differences, {cells}²", error, ADJOINT_TOLERANCE))
    for name, error, most in checks:
        note(f"{name}: an error of {error:.1e}, where {most:.0e} is allowed")
    return all(error <= most for _, error, most in checks)


def well_determined(log_theta: Array) -> Array:
    return np.exp(log_theta[WELL_DETERMINED])


def levels(measurements: Array) -> list[ml.InverseProblem]:
    return [
        ml.InverseProblem(
            solver.forward,
            PRIOR,
            measurements,
            NOISE_STD,
            well_determined,
            gradient=solver.gradient,
        )
        for solver in map(Solver, CELLS)
    ]


def invert(data: dict[str, Array], seed: int, max_seconds: float | None) -> bool:
    began = time.process_time()
    result = ml.sample(
        levels(data["measurements"]),
        relative_tolerance=RELATIVE_TOLERANCE,
        seed=seed,
        workers=0,
        max_seconds=max_seconds,
    )
    seconds = time.process_time() - began
    note(result)
    mean, stderr = result.mean.values, result.stderr.values
    published = data["posterior_means"][WELL_DETERMINED]
    z = np.where(np.isfinite(stderr), (mean - published) / stderr, np.nan)
    for row in zip(WELL_DETERMINED, published, mean, stderr, z, strict=True):
        note("Block {}: published {:.4g}, here {:.4g} ± {:.2g}, z = {:+.1f}".format(*row))
    largest, solves = np.max(stderr / np.abs(mean)), result.terms["evaluations"].values
    figures = {
        "CPU s": f"{seconds:.0f}",
        "Largest relative error": f"{largest:.1%}",
        "Distance from the published means, in standard errors": (
            f"at most {np.abs(z).max():.1f}; root mean square {np.sqrt(np.mean(z**2)):.2f}"
        ),
        "Solves by level": "; ".join(f"{count:,}" for count in solves),
        "Warnings": len(result.warnings),
    }
    table(list(figures), [list(figures.values())])
    right = np.abs(z).max() <= LARGEST_Z and largest <= RELATIVE_TOLERANCE
    return result.status == "finished" and right and not result.warnings


def main() -> int:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--data", type=Path, required=True, metavar="FOLDER")
    parser.add_argument("--check", action="store_true", help="only check the solver and adjoint")
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--max-seconds", type=float, help="stop early, and report what there is")
    options = parser.parse_args()
    data = read(options.data)
    with threadpool_limits(1):
        right = check_solver(data) and (
            options.check or invert(data, options.seed, options.max_seconds)
        )
    return int(not right)


if __name__ == "__main__":
    sys.exit(main())
