"""Time a forward solve against Clawpack and ANUGA, at equal error at the buoys.

    python benchmarks/tsunami_solver.py

The first run builds both rivals in benchmarks/out/tsunami-peers, which needs gfortran and make.
All solve the Tohoku tsunami between walls, on the part of the domain that matters to the buoys.
The error is the RMS distance from a fine ADER-DG run, as a share of the peak, at the worse buoy.
Each run of a rival is set against our quickest run whose error is no larger, with the default
scheme and with finite volumes.

The comparison leans towards the rivals: only their time stepping counts, while our time includes
moving the source and setting up the solver. Times are CPU time on one thread.
"""

import argparse
import os
import shutil
import subprocess
import sys
import tarfile
import time
import venv
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from mlmc_dask_models.tsunami import BuoyModel, tohoku
from mlmc_dask_models.tsunami.data import Box
from mlmc_dask_models.tsunami.solver import cell_centres, last_influence
from scipy.interpolate import CubicSpline
from systems.tables import note, table

HERE = Path(__file__).resolve().parent
OUT = HERE / "out"
PEERS = OUT / "tsunami-peers"
CLAWPACK, ANUGA = "5.14.0", "4.1.0"
FORTRAN_FLAGS = "-O3 -march=native -ffast-math"
TARGET_SPEED_UP = 3

EVENT = replace(tohoku(), domain=Box(-200e3, 1200e3, -351e3, 849e3))
BUOYS = [(buoy.x, buoy.y) for buoy in EVENT.buoys]
WINDOWS = [buoy.window[1] for buoy in EVENT.buoys]
REFERENCE_CELLS, INPUT_CELLS = 280, 560
OURS = {  # cells across, for the default scheme first
    "dg": (21, 28, 35, 42, 49, 56, 70, 84, 112),
    "fv": (105, 140, 175, 210, 280, 350, 420),
}
# The solver, the cells across the domain, and the settings in the order of tsunami_peers.py.
RIVALS = [
    "pyclaw 140 MC",
    "pyclaw 280 MC",
    "geoclaw 140 4 0.02",
    "geoclaw 280 8 0.02",
    "anuga 56 DE_ader2 0 legacy",
    "anuga 84 DE_ader2 0 legacy",
]
NAMES = {
    "pyclaw": "PyClaw, f-waves, no coast",
    "geoclaw": "GeoClaw, refined only where it matters",
    "anuga": "ANUGA, `DE_ader2`",
}


@dataclass(frozen=True)
class Run:
    scheme: str
    cells: int
    seconds: float
    error: float


def install_rivals() -> None:
    if (PEERS / "bin/xgeoclaw").exists():
        return
    if missing := [tool for tool in ("gfortran", "make") if not shutil.which(tool)]:
        sys.exit(
            f"Clawpack needs {' and '.join(missing)}; on Debian: apt-get install gfortran make"
        )
    venv.create(PEERS, with_pip=True)
    pip = [PEERS / "bin/python", "-m", "pip", "--quiet"]
    source = PEERS / f"clawpack-{CLAWPACK}"
    archive = Path(f"{source}.tar.gz")
    if not archive.exists():
        download = ["download", "--no-deps", "--no-binary=clawpack", "-d", PEERS]
        subprocess.run([*pip, *download, f"clawpack=={CLAWPACK}"], check=True)
    if not list(PEERS.glob(f"lib/*/site-packages/clawpack-{CLAWPACK}.dist-info")):
        flags = f"-Csetup-args=-Dfortran_args={FORTRAN_FLAGS}"
        subprocess.run([*pip, "install", flags, archive, f"anuga=={ANUGA}"], check=True)
    build_geoclaw(archive, source)


def build_geoclaw(archive: Path, source: Path) -> None:
    with tarfile.open(archive) as files:
        files.extractall(PEERS, filter="data")
    example = source / "geoclaw/examples/tsunami/chile2010"  # its Makefile adds no code of its own
    settings = {
        "CLAW": str(source),
        "CLAW_PYTHON": str(PEERS / "bin/python"),
        "FC": "gfortran",
        "FFLAGS": FORTRAN_FLAGS,
    }
    subprocess.run(
        ["make", ".exe"],
        cwd=example,
        env=os.environ | settings,
        check=True,
        stdout=subprocess.DEVNULL,
    )
    shutil.copy(example / "xgeoclaw", PEERS / "bin")


def solve(scheme: str, cells: int, repeats: int = 1, skip: bool = True) -> tuple[float, list]:
    model = BuoyModel(EVENT, cells, scheme=scheme, boundary="wall")
    seconds = []
    for _ in range(repeats):
        start = time.process_time()
        simulation = model.simulation(for_peaks=skip)
        times, heights = simulation.run(max(WINDOWS), BUOYS)
        seconds.append(time.process_time() - start)
    return float(np.median(seconds)), [(times, series) for series in heights.T]


def write_problem(path: Path, cells: int) -> None:
    model = BuoyModel(EVENT, cells, scheme="fv", boundary="wall")
    start = model.simulation()
    uplift = start.basin.bed - model.basin.bed
    x, y = cell_centres(EVENT.domain, uplift.shape)

    def box(inside: np.ndarray) -> np.ndarray:
        return np.concatenate([x[inside.any(axis=0)][[0, -1]], y[inside.any(axis=1)][[0, -1]]])

    # GeoClaw gets our own knowledge of where the wave still matters, as boxes over bands of rows.
    needed = last_influence(model.basin, BUOYS, WINDOWS)
    bands = np.arange(len(y))[:, None] * 8 // len(y)
    regions = [
        [until + 300, *box(inside) + (x[1] - x[0]) * np.array([-1, 1, -1, 1])]
        for until in np.arange(0, max(WINDOWS), 300)
        for band in range(8)
        if (inside := (needed >= until) & (bands == band)).any()
    ]
    np.savez(
        path,
        extent=EVENT.domain,
        bed=start.basin.bed,
        surface=start.fields().surface,
        uplift=uplift,
        buoys=BUOYS,
        windows=WINDOWS,
        needed_regions=regions,
        source_box=box(np.abs(uplift) > 0.1),
    )


def solve_with_rival(description: str) -> tuple[float, list]:
    solver, cells, *settings = description.split()
    problem = OUT / "tsunami-problem.npz"
    # PyClaw takes the averages on its own grid; the others integrate a finer one themselves.
    write_problem(problem, int(cells) if solver == "pyclaw" else INPUT_CELLS)
    settings = settings if solver == "pyclaw" else [cells, *settings]
    return run_rival(problem, solver, settings)


def run_rival(problem: Path, solver: str, settings: list[str]) -> tuple[float, list]:
    result = OUT / "tsunami-result.npz"
    subprocess.run(
        [PEERS / "bin/python", HERE / "tsunami_peers.py", problem, result, solver, *settings],
        cwd=OUT,
        env=os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"},
        stdout=subprocess.DEVNULL,
        check=True,
    )
    with np.load(result) as saved:
        return float(saved["seconds"]), [saved[f"arr_{k}"] for k in range(len(saved) - 1)]


def error(series: list, reference: list) -> float:
    errors = []
    for (times, heights), (fine_times, fine), until in zip(series, reference, WINDOWS, strict=True):
        times, first = np.unique(times, return_index=True)
        found = CubicSpline(times, heights[first])(fine_times[fine_times <= until])
        exact = fine[fine_times <= until]
        errors.append(np.sqrt(np.mean((found - exact) ** 2)) / exact.max())
    return max(errors)


def quickest(runs: list[Run], scheme: str, most_error: float) -> Run:
    as_good = [run for run in runs if run.scheme == scheme and run.error <= most_error]
    if not as_good:
        sys.exit(f"None of our runs with {scheme} has an error as small as {most_error:.2%}")
    return min(as_good, key=lambda run: run.seconds)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("rivals", nargs="*", default=RIVALS, help=f"such as {RIVALS[0]!r}")
    rivals = parser.parse_args().rivals
    OUT.mkdir(exist_ok=True)
    install_rivals()
    solve("fv", 35)  # compiles
    _, reference = solve("dg", REFERENCE_CELLS)
    ours = []
    for scheme, sizes in OURS.items():
        for cells in sizes:
            seconds, series = solve(scheme, cells)
            ours.append(Run(scheme, cells, seconds, error(series, reference)))
            note(ours[-1])
    speed_ups, rows = [], []
    for description in rivals:
        seconds, series = solve_with_rival(description)
        theirs = error(series, reference)
        solver, across = description.split()[:2]
        row, times = [NAMES[solver], across, f"{theirs:.1%}", f"{seconds:.3g}"], []
        for scheme in OURS:
            cells = quickest(ours, scheme, theirs).cells
            # Timed again right after the rival, so that both see the same load on the machine.
            own, whole = (solve(scheme, cells, 3, skip)[0] for skip in (True, False))
            row += [str(cells), f"{seconds / own:.1f} ({seconds / whole:.1f})"]
            times.append(own)
        speed_ups.append(seconds / min(times))
        rows.append(row)
    columns = [heading for scheme in OURS for heading in (f"Cells of `{scheme}`", "Speed-up")]
    table(["Rival", "Cells across", "Error", "CPU s", *columns], rows)
    if min(speed_ups) < TARGET_SPEED_UP:
        sys.exit(f"The solver has fallen below {TARGET_SPEED_UP} times the speed of a rival")


if __name__ == "__main__":
    main()
