"""Time the Poisson solver on 256 x 256 cells against SciPy's SuperLU and PyAMG.

    python benchmarks/poisson_solver.py

The comparison leans towards the rivals. They get the matrix ready made, their settings are tuned
first, and PyAMG is told the fewest iterations that reach the accuracy. The package's time includes
the random field, the assembly and its own test of convergence. Times are CPU time on one thread.
"""

from __future__ import annotations

import argparse
import itertools
import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial

import numpy as np
import pyamg
import skfem
from mlmc_dask_models import poisson
from scipy import sparse
from scipy.sparse.linalg import splu
from skfem.helpers import dot, grad
from threadpoolctl import threadpool_limits

ACCURACY = 1e-8  # the largest error allowed in u at any node
TARGET_SPEED_UP = 8
PACKAGE = "mlmc-dask"

Solve = Callable[[], np.ndarray]


@dataclass(frozen=True)
class Case:
    """One field, with its linear system for the nodes that are on neither side edge."""

    cells: int
    theta: np.ndarray
    matrix: sparse.csr_matrix
    load: np.ndarray
    exact: np.ndarray

    def error(self, solution: np.ndarray) -> float:
        return float(np.abs(solution.ravel() - self.exact).max())


def make_case(cells: int, theta: np.ndarray) -> Case:
    axis = np.linspace(0, 1, cells + 1)
    mesh = skfem.MeshQuad.init_tensor(axis, axis)
    column, row = (mesh.p[:, mesh.t].mean(axis=1) * cells).astype(int)
    kappa = poisson.PoissonModel(cells).kappa(theta)[row, column, None]
    form = skfem.BilinearForm(lambda u, v, _: kappa * dot(grad(u), grad(v)))
    full = form.assemble(skfem.Basis(mesh, skfem.ElementQuad1(), intorder=2))
    nodes = np.lexsort(mesh.p).reshape(cells + 1, cells + 1)
    rows = full[nodes[:, 1:-1].ravel()]
    matrix = rows[:, nodes[:, 1:-1].ravel()].sorted_indices()
    load = -rows[:, nodes[:, -1]] @ np.ones(cells + 1)
    # A step of refinement makes the reference more accurate than any solver that is timed.
    factors = splu(matrix.tocsc(), permc_spec="MMD_AT_PLUS_A")
    exact = factors.solve(load)
    exact += factors.solve((load - matrix.astype(np.longdouble) @ exact).astype(float))
    return Case(cells, theta, matrix, load, exact)


def package(case: Case) -> Solve:
    model = poisson.PoissonModel(case.cells)
    return lambda: model.solution(case.theta)[:, 1:-1]


@cache
def nested_dissection(cells: int) -> np.ndarray:
    """The unknowns in the order that suits a direct solver on a grid: halves, then their border."""

    def dissect(nodes: np.ndarray) -> np.ndarray:
        if nodes.size <= 4:
            return nodes.ravel()
        nodes = nodes if nodes.shape[0] >= nodes.shape[1] else nodes.T
        middle = len(nodes) // 2
        return np.concatenate(
            [dissect(nodes[:middle]), dissect(nodes[middle + 1 :]), nodes[middle]]
        )

    return dissect(np.arange(cells**2 - 1).reshape(cells + 1, cells - 1))


def superlu(case: Case, ordering: str, panel: int) -> Solve:
    dissected = ordering == "nested dissection"
    order = nested_dissection(case.cells) if dissected else np.arange(case.load.size)
    matrix, load, back = case.matrix[order][:, order].tocsc(), case.load[order], np.argsort(order)
    factorise = partial(
        splu,
        permc_spec="NATURAL" if dissected else ordering,
        diag_pivot_thresh=0.0,
        panel_size=panel,
        relax=min(panel, 4),
        options={"SymmetricMode": True, "Equil": False},
    )
    return lambda: factorise(matrix).solve(load)[back]


def algebraic_multigrid(case: Case, build: Callable, sweep: str) -> Solve:
    # A forward sweep down and a backward sweep up keep the cycle symmetric, as CG needs.
    up = "backward" if sweep == "forward" else sweep
    start = np.tile(np.arange(1, case.cells) / case.cells, case.cells + 1)

    def solve(iterations: int, callback: Callable | None = None) -> np.ndarray:
        np.random.seed(0)  # noqa: NPY002 (PyAMG estimates eigenvalues from the global generator)
        hierarchy = build(
            case.matrix,
            presmoother=("gauss_seidel", {"sweep": sweep}),
            postsmoother=("gauss_seidel", {"sweep": up}),
            max_coarse=300,
            coarse_solver="splu",
        )
        return hierarchy.solve(
            case.load, x0=start, tol=1e-13, maxiter=iterations, accel="cg", callback=callback
        )

    errors: list[float] = []
    solve(60, lambda iterate: errors.append(case.error(iterate)))
    fewest = next((count for count, error in enumerate(errors, 1) if error <= ACCURACY), 60)
    return partial(solve, fewest)


def candidates() -> dict[str, dict[str, Callable[[Case], Solve]]]:
    """For each rival, the settings to try."""
    direct = partial(pyamg.ruge_stuben_solver, interpolation="direct")
    hierarchies = {
        "Ruge-Stüben": pyamg.ruge_stuben_solver,
        "Ruge-Stüben, direct interpolation": direct,
        "Ruge-Stüben, direct interpolation, no strength test": partial(direct, strength=None),
        "smoothed aggregation": partial(
            pyamg.smoothed_aggregation_solver,
            smooth=("jacobi", {"weighting": "local", "omega": 1.8}),
            strength=None,
            improve_candidates=None,
        ),
    }
    orderings = ["COLAMD", "MMD_AT_PLUS_A", "nested dissection"]
    return {
        "SciPy SuperLU": {
            f"{ordering}, panel {panel}": partial(superlu, ordering=ordering, panel=panel)
            for ordering, panel in itertools.product(orderings, [2, 4, 10])
        },
        "PyAMG": {
            f"CG, {name}, {sweep} Gauss-Seidel": partial(
                algebraic_multigrid, build=hierarchies[name], sweep=sweep
            )
            for name, sweep in itertools.product(hierarchies, ["forward", "symmetric"])
        },
    }


def measure(solve: Solve, case: Case) -> tuple[float, float]:
    """The milliseconds that one solve takes, and its error."""
    began = time.process_time()
    solution = solve()
    return 1e3 * (time.process_time() - began), case.error(solution)


def quickest(settings: dict[str, Callable[[Case], Solve]], case: Case) -> str:
    solves = {name: prepare(case) for name, prepare in settings.items()}
    trials = np.array([[measure(solve, case) for solve in solves.values()] for _ in range(3)])
    milliseconds = np.where(trials[0, :, 1] <= ACCURACY, trials[:, :, 0].min(axis=0), np.inf)
    return list(solves)[milliseconds.argmin()]


def spread(values: np.ndarray) -> str:
    low, median, high = (float(f"{value:.3g}") for value in np.quantile(values, [0, 0.5, 1]))
    return f"{median:g} ({low:g} to {high:g})"


def compare(cells: int, rounds: int) -> bool:
    """Print the table. True if every solver was accurate and the package met its target."""
    draws = poisson.PRIOR_STD * np.random.default_rng(0).standard_normal((2, poisson.MODES))
    cases = [make_case(cells, theta) for theta in [poisson.true_theta(), *draws]]
    entrants = {PACKAGE: ("default", package)}
    for rival, settings in candidates().items():
        best = quickest(settings, cases[0])
        entrants[rival] = (best, settings[best])

    solves = [[prepare(case) for _, prepare in entrants.values()] for case in cases]
    solves[0][0]()  # loads the compiled code
    # The solvers take turns, so that a busy spell on the machine slows them all alike.
    trials = [
        [measure(solve, case) for solve in row]
        for _ in range(rounds)
        for case, row in zip(cases, solves, strict=True)
    ]
    milliseconds, errors = np.array(trials).T
    ratios = milliseconds / milliseconds[0]

    print(f"{cells} x {cells} cells, {len(cases)} fields, {rounds} rounds: median (range)\n")
    print(f"| solver | best settings | CPU ms | times {PACKAGE}'s | largest error |")
    print("|---|---|---|---|---|")
    for index, (name, (setting, _)) in enumerate(entrants.items()):
        ratio = spread(ratios[index]) if index else "1"
        cost = spread(milliseconds[index])
        print(f"| {name} | {setting} | {cost} | {ratio} | {errors[index].max():.0e} |")
    speed_up = np.median(ratios[1:], axis=1).min()
    print(f"\n{speed_up:.0f} times faster than the quicker rival.")
    return bool(speed_up >= TARGET_SPEED_UP and errors.max() <= ACCURACY)


def time_calls() -> None:
    """Print what a sampler pays for each call, with the code and the data already in cache."""
    theta = poisson.true_theta()
    calls = {f"forward, {n} x {n}": (poisson.PoissonModel(n), 2**19 // n**2) for n in (16, 64, 256)}
    calls["QoI, 33 x 33"] = (poisson.Kappa(), 5000)
    print("\n| call | CPU µs |\n|---|---|")
    for name, (function, repeats) in calls.items():
        function(theta)
        batches = []
        for _ in range(15):
            began = time.process_time()
            for _ in range(repeats):
                function(theta)
            batches.append(1e6 * (time.process_time() - began) / repeats)
        print(f"| {name} | {spread(np.array(batches))} |")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--cells", type=int, default=256, help="cells a side")
    parser.add_argument("--rounds", type=int, default=7, help="timed solves of each field")
    arguments = parser.parse_args()
    if arguments.rounds < 1 or arguments.cells < 2:
        parser.error("--rounds must be 1 or more, and --cells 2 or more")
    with threadpool_limits(1):
        met = compare(arguments.cells, arguments.rounds)
        time_calls()
    if not met:
        raise SystemExit(f"missed: {TARGET_SPEED_UP} times faster, with all errors <= {ACCURACY}")


if __name__ == "__main__":
    main()
