"""Run one tsunami in Clawpack or ANUGA, inside the environment that tsunami_solver.py makes.

    python tsunami_peers.py PROBLEM.npz RESULT.npz SOLVER [SETTING ...]

The problem has walls all round (or, for GeoClaw, is `open`), and holds the bed and the surface just
after the earthquake. The result has the series at the buoys and the CPU time of the time stepping
alone: building the mesh and reading the input are free.
"""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

GRAVITY, DRY_DEPTH = 9.81, 1e-3


def centres(problem, shape):
    west, east, south, north = problem["extent"]
    x, y = np.linspace(west, east, shape[1] + 1), np.linspace(south, north, shape[0] + 1)
    return (x[1:] + x[:-1]) / 2, (y[1:] + y[:-1]) / 2


def bilinear_weights(problem):
    """The columns, rows and weights of the four cells around each buoy."""
    x, y = centres(problem, problem["bed"].shape)
    column, east = np.divmod((problem["buoys"][:, 0] - x[0]) / (x[1] - x[0]), 1)
    row, north = np.divmod((problem["buoys"][:, 1] - y[0]) / (y[1] - y[0]), 1)
    di, dj = np.array([[0], [1], [0], [1]]), np.array([[0], [0], [1], [1]])
    weights = (1 - abs(east - di)) * (1 - abs(north - dj))
    return column.astype(int) + di, row.astype(int) + dj, weights


def pyclaw(problem, limiter="MC"):
    """Clawpack's quickest: f-waves, dimensional splitting and one uniform grid.

    This Riemann solver cannot dry, so it is spared the coast: land becomes a shoal 50 m deep.
    """
    from clawpack import pyclaw, riemann

    surface = np.where(problem["surface"] > problem["bed"], problem["surface"], 0.0)
    bed = np.minimum(problem["bed"], -50.0)
    solver = pyclaw.ClawSolver2D(riemann.shallow_bathymetry_fwave_2D)
    solver.dimensional_split = True
    solver.limiters = getattr(pyclaw.limiters.tvd, limiter)
    solver.cfl_desired, solver.cfl_max, solver.max_steps = 0.98, 1.0, 10**6
    solver.all_bcs = pyclaw.BC.wall
    solver.aux_bc_lower = solver.aux_bc_upper = [pyclaw.BC.extrap] * 2
    west, east, south, north = problem["extent"]
    domain = pyclaw.Domain([west, south], [east, north], bed.shape[::-1])
    state = pyclaw.State(domain, 3, 1)
    state.aux[0], state.q[0], state.q[1:] = bed.T, (surface - bed).T, 0.0
    state.problem_data.update(grav=GRAVITY, dry_tolerance=DRY_DEPTH, sea_level=0.0)
    solution = pyclaw.Solution(state, domain)
    solver.setup(solution)
    solver.dt = 0.97 * min(domain.grid.delta) / np.sqrt(GRAVITY * state.q[0].max())
    i, j, weights = bilinear_weights(problem)
    times, heights, end = [], [], float(problem["windows"].max())
    start = time.process_time()
    while not times or times[-1] < end:
        times.append(solution.t)
        heights.append((weights * (state.q[0, i, j] + state.aux[0, i, j])).sum(axis=0))
        solver.evolve_to_time(solution)
    return time.process_time() - start, [(times, series) for series in np.transpose(heights)]


def write_grid(path, values, header):
    np.savetxt(path, values[::-1], fmt="%.4f", header="\n".join(map(str, header)), comments="")


def geoclaw(problem, cells, ratio="1", tolerance="0.02"):
    """The Fortran program, with `cells` across on its finest level, and a coarse level if `ratio`
    exceeds 1. It then refines only where the wave is and can still reach a buoy.

    A problem with `degrees` is solved on the rotating sphere, with friction."""
    from clawpack.clawutil.data import ClawRunData

    cells, ratio = int(cells), int(ratio)
    west, east, south, north = problem["extent"].tolist()
    run = ClawRunData("geoclaw", 2)
    claw, amr, geo = run.clawdata, run.amrdata, run.geo_data
    claw.lower, claw.upper = [west, south], [east, north]
    claw.num_cells = [cells // ratio, round(cells // ratio * (north - south) / (east - west))]
    claw.num_eqn, claw.num_waves, claw.num_aux, claw.capa_index = 3, 3, 1, 0
    claw.tfinal, claw.num_output_times = float(problem["windows"].max()), 1
    claw.output_t0, claw.output_format, claw.verbosity = False, "binary", 0
    claw.dt_initial, claw.cfl_desired, claw.cfl_max, claw.steps_max = 0.01, 0.95, 1.0, 10**6
    claw.order, claw.transverse_waves, claw.limiter = 2, 2, ["mc"] * 3
    claw.use_fwaves, claw.source_split = True, "none"
    claw.bc_lower = claw.bc_upper = ["extrap" if "open" in problem else "wall"] * 2
    amr.amr_levels_max, amr.aux_type = (2 if ratio > 1 else 1), ["center"]
    amr.refinement_ratios_x = amr.refinement_ratios_y = amr.refinement_ratios_t = [max(ratio, 2)]
    amr.max1d, amr.flag2refine, amr.regrid_interval, amr.regrid_buffer_width = 150, True, 2, 2
    geo.gravity, geo.coordinate_system, geo.dry_tolerance = GRAVITY, 1, DRY_DEPTH
    geo.coriolis_forcing = geo.friction_forcing = False
    if "degrees" in problem:
        geo.coordinate_system, geo.earth_radius, geo.manning_coefficient = 2, 6_371_008.8, 0.025
        geo.coriolis_forcing = geo.friction_forcing = True
        claw.num_aux, claw.capa_index, claw.source_split = 3, 2, "godunov"
        amr.aux_type = ["center", "capacity", "yleft"]
    run.refinement_data.wave_tolerance = float(tolerance)
    run.refinement_data.variable_dt_refinement_ratios = True
    if ratio > 1:
        run.regiondata.regions = [
            [1, 1, 0, 1e9, west, east, south, north],
            *([1, 2, 0, *region] for region in problem["needed_regions"].tolist()),
            [2, 2, 0, 1, *problem["source_box"].tolist()],
        ]
    run.gaugedata.gauges = [[k, *xy, 0, 1e9] for k, xy in enumerate(problem["buoys"].tolist(), 1)]
    run.topo_data.topofiles = [[3, "bed.tt3"]]
    run.dtopo_data.dtopofiles, run.dtopo_data.dt_max_dtopo = [[3, "uplift.tt3"]], 0.01

    x, y = centres(problem, problem["bed"].shape)
    dx, uplift = x[1] - x[0], problem["uplift"]
    bed = np.pad(problem["bed"] - uplift, 1, mode="edge")
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)
        write_grid("bed.tt3", bed, [*bed.shape[::-1], x[0] - dx, y[0] - dx, dx, -99999])
        write_grid("uplift.tt3", uplift, [len(x), len(y), 1, x[0], y[0], 0.01, dx, dx, 0])
        run.write()
        subprocess.run([Path(sys.prefix) / "bin/xgeoclaw"], check=True, stdout=subprocess.DEVNULL)
        _, _, seconds, *_ = Path("timing.csv").read_text().splitlines()[-1].split(",")
        gauges = [np.loadtxt(f"gauge{k:05}.txt") for k in range(1, len(problem["buoys"]) + 1)]
    return float(seconds), [(gauge[:, 1], gauge[:, -1]) for gauge in gauges]


def anuga(problem, cells, algorithm="DE_ader2", low_froude="1", mode="unified"):
    """Four triangles in each of `cells` squares across."""
    import anuga
    from scipy.interpolate import LinearNDInterpolator, RegularGridInterpolator

    west, east, south, north = problem["extent"]
    width, height, cells = east - west, north - south, int(cells)
    domain = anuga.rectangular_cross_domain(cells, round(cells * height / width), width, height)
    domain.set_flow_algorithm(algorithm)
    domain.set_low_froude(int(low_froude))
    domain.set_minimum_allowed_height(DRY_DEPTH)
    domain.set_store(False)
    domain.g = GRAVITY
    x, y = centres(problem, problem["bed"].shape)
    origin = np.array([west, south])
    centroids = domain.centroid_coordinates + origin
    corners = domain.vertex_coordinates.reshape(-1, 3, 2) + origin
    points = (corners + centroids[:, None]) / 2  # a rule for means that is exact for quadratics

    def means(values):
        field = RegularGridInterpolator((x, y), values.T, bounds_error=False, fill_value=None)
        return field(points).mean(axis=1)

    bed, uplift = means(problem["bed"]), means(problem["uplift"])
    domain.set_quantity("elevation", bed, location="centroids")
    domain.set_quantity("stage", np.maximum(bed - uplift, 0) + uplift, location="centroids")
    domain.set_quantity("friction", 0.0)
    domain.set_boundary(
        dict.fromkeys(domain.get_boundary_tags(), anuga.Reflective_boundary(domain))
    )
    domain.set_compute_mode(mode)
    near = [np.argsort(np.hypot(*(centroids - buoy).T))[:12] for buoy in problem["buoys"]]
    weights = [
        LinearNDInterpolator(centroids[triangles], np.eye(12))(*buoy)
        for triangles, buoy in zip(near, problem["buoys"], strict=True)
    ]
    stage, times, heights = domain.quantities["stage"], [], []
    steps = domain.evolve(yieldstep=30, finaltime=float(problem["windows"].max()))
    start = None
    for now in steps:
        start = start or time.process_time()
        times.append(now)
        heights.append((stage.centroid_values[near] * weights).sum(axis=1))
    return time.process_time() - start, [(times, series) for series in np.transpose(heights)]


if __name__ == "__main__":
    problem_file, result_file, name, *settings = sys.argv[1:]
    solve = {"pyclaw": pyclaw, "geoclaw": geoclaw, "anuga": anuga}[name]
    seconds, series = solve(dict(np.load(problem_file)), *settings)
    np.savez(result_file, *series, seconds=seconds)
