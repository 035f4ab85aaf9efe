"""One MUSCL-Hancock step on a rectangle of cells, for the finite-volume scheme and the limiter.

Faces use the hydrostatic reconstruction of Audusse et al. (2004) and the HLL flux. A grid of cells
is an array [row, plane, column] with the planes surface, depth, u and v, and a rim of ghost cells.
"""

from typing import NamedTuple

import numpy as np

from .basin import Array, Basin
from .lanes import (
    LANES,
    Pack,
    aligned_zeros,
    inlined,
    join,
    lane_numbers,
    largest_lane,
    linear_map,
    load,
    loader,
    magnitude,
    maximum,
    minimum,
    split,
    sqrt,
    store,
    where,
)

SURFACE, DEPTH, U, V = range(4)
GHOST_ROWS, GHOST_COLUMNS = 2, LANES

# Planes of the work array. Its row and column 0 are the cells just south and west of the rectangle.
MIDSTEP, HALF_SLOPE_X, HALF_SLOPE_Y, EAST_FLUX, NORTH_FLUX, ALLOWANCE = range(0, 24, 4)
# A flux has four planes: normal momentum has one for each side, as the bed may step at the face.
MASS, PUSH_ON_LOWER, PUSH_ON_UPPER, SHEAR = range(4)

_load4 = loader(4)
_swap_velocities = linear_map(np.eye(4)[[SURFACE, DEPTH, V, U]])


class Step(NamedTuple):
    """The numbers that every kernel needs."""

    dt_dx: float
    dt_dy: float
    gravity: float
    dry_depth: float
    walls: bool


def padded_grid(basin: Basin, surface: Array, x_flow: Array, y_flow: Array) -> tuple[Array, Array]:
    """The cells and the bed in the kernels' layout, with ghosts of a sea at rest."""
    rows, columns = basin.bed.shape
    width = LANES * (-(-columns // LANES) + 3)
    rim = (GHOST_ROWS, GHOST_ROWS), (GHOST_COLUMNS, width - columns - GHOST_COLUMNS)
    bed = np.pad(basin.bed, rim, mode="edge")
    cells = aligned_zeros(rows + 2 * GHOST_ROWS, 4, width)
    np.maximum(bed, 0.0, out=cells[:, SURFACE])
    inner = interior(cells, basin)
    inner[:, SURFACE] = surface
    np.subtract(cells[:, SURFACE], bed, out=cells[:, DEPTH])
    for plane, flow in (U, x_flow), (V, y_flow):
        if flow.any():
            wet = inner[:, DEPTH] > basin.dry_depth
            np.divide(flow, inner[:, DEPTH], out=inner[:, plane], where=wet)
    return cells, bed[:, None, :].copy()


def interior(cells: Array, basin: Basin) -> Array:
    """A view of a padded grid without its ghosts."""
    return cells[GHOST_ROWS:-GHOST_ROWS, :, GHOST_COLUMNS : GHOST_COLUMNS + basin.bed.shape[1]]


def work_array(rows: int, columns: int) -> Array:
    """Room for `advance` on rectangles up to this size."""
    return aligned_zeros(rows + 2, ALLOWANCE + 1, LANES * (columns // LANES + 3))


@inlined
def reflect(cells: Array, grid_columns: int, j: int, i: int, rows: int, columns: int) -> None:
    """Mirror into the ghosts those cells at a wall that the rectangle at (j, i) reads."""
    north, east = cells.shape[0] - GHOST_ROWS, GHOST_COLUMNS + grid_columns
    for wall, touched, outward in (GHOST_COLUMNS, i, -1), (east, i + columns, 1):
        if abs(wall - touched) < 2:
            for row in range(j - 2, j + rows + 2):
                for ghost in range(wall + outward - 1, wall + outward + 1):
                    for plane in range(4):
                        value = cells[row, plane, 2 * wall - 1 - ghost]
                        cells[row, plane, ghost] = -value if plane == U else value
    for wall, touched, outward in (GHOST_ROWS, j, -1), (north, j + rows, 1):
        if abs(wall - touched) < 2:
            for ghost in range(wall + outward - 1, wall + outward + 1):
                for plane in range(4):
                    for column in range(i - 2, i + columns + 2):
                        value = cells[2 * wall - 1 - ghost, plane, column]
                        cells[ghost, plane, column] = -value if plane == V else value


@inlined
def _half_slope(before: Pack, cell: Pack, after: Pack, dry_depth: float) -> Pack:
    """Half the monotonised central slope; none beside dry land, whose height is no water level."""
    back, ahead = cell - before, after - cell
    ceiling = maximum(minimum(back, ahead), 0.0)
    floor = minimum(maximum(back, ahead), 0.0)
    shallowest = split(minimum(minimum(before, after), cell))[DEPTH]
    slope = maximum(minimum(0.25 * (back + ahead), ceiling), floor)
    return where(shallowest > dry_depth, slope, 0.0)


@inlined
def _face_flux(
    lower: Pack, upper: Pack, lower_allowance: Pack, upper_allowance: Pack, gravity: float
) -> Pack:
    """The flux between two states (surface, depth, normal velocity, tangential velocity).

    Each side's push leaves out that side's own hydrostatic pressure, so still water gets exact
    zeros. No side loses more than its allowance, which keeps depths from turning negative.
    """
    surface_l, depth_l, u_l, v_l = split(lower)
    surface_u, depth_u, u_u, v_u = split(upper)
    sill = maximum(surface_l - maximum(depth_l, 0.0), surface_u - maximum(depth_u, 0.0))
    h_l, h_u = maximum(surface_l - sill, 0.0), maximum(surface_u - sill, 0.0)
    c_l, c_u = sqrt(gravity * h_l), sqrt(gravity * h_u)
    backward = minimum(minimum(u_l - c_l, u_u - c_u), 0.0)
    forward = maximum(maximum(u_l + c_l, u_u + c_u), 0.0)
    per_fan = 1.0 / maximum(forward - backward, 1e-100)
    from_lower = forward * per_fan * h_l * (u_l - backward)
    from_upper = backward * per_fan * h_u * (forward - u_u)
    wanted = from_lower + from_upper
    mass = maximum(minimum(wanted, lower_allowance), 0.0 - upper_allowance)
    outflow = wanted > 0.0
    # Water that is held back keeps its momentum.
    carried = from_lower * u_l + from_upper * u_u + (mass - wanted) * where(outflow, u_l, u_u)
    pressure_jump = 0.5 * gravity * (h_u - h_l) * (h_u + h_l)
    push = carried - backward * per_fan * pressure_jump
    return join((mass, push, push - pressure_jump, mass * where(outflow, v_l, v_u)))


@inlined
def _predict(cells: Array, j: int, i: int, work: Array, row: int, column: int, step: Step) -> None:
    """Reconstruct eight cells and take them half a step on, without their neighbours."""
    cell = _load4(cells, j, 0, i)
    dry = step.dry_depth
    along_x = _half_slope(_load4(cells, j, 0, i - 1), cell, _load4(cells, j, 0, i + 1), dry)
    along_y = _half_slope(_load4(cells, j - 1, 0, i), cell, _load4(cells, j + 1, 0, i), dry)
    _, h, u, v = split(cell)
    surface_x, h_x, u_x, v_x = split(step.dt_dx * along_x)
    surface_y, h_y, u_y, v_y = split(step.dt_dy * along_y)
    fall = u * h_x + v * h_y + h * (u_x + v_y)
    u_loss = u * u_x + v * u_y + step.gravity * surface_x
    v_loss = u * v_x + v * v_y + step.gravity * surface_y
    midstep = cell - join((fall, fall, u_loss, v_loss))
    store(work, row, MIDSTEP, column, join((midstep, along_x, along_y)))
    # This flux through all four faces at once would just empty the cell.
    store(work, row, ALLOWANCE, column, where(h > dry, h * (0.5 / (step.dt_dx + step.dt_dy)), 0.0))


@inlined
def _fluxes(work: Array, rows: int, columns: int, step: Step) -> None:
    for j in range(1, rows + 1):
        for i in range(0, columns + 1, LANES):
            flux = _face_flux(
                _load4(work, j, MIDSTEP, i) + _load4(work, j, HALF_SLOPE_X, i),
                _load4(work, j, MIDSTEP, i + 1) - _load4(work, j, HALF_SLOPE_X, i + 1),
                load(work, j, ALLOWANCE, i),
                load(work, j, ALLOWANCE, i + 1),
                step.gravity,
            )
            store(work, j, EAST_FLUX, i, flux)
    for j in range(rows + 1):
        for i in range(1, columns + 1, LANES):
            lower = _load4(work, j, MIDSTEP, i) + _load4(work, j, HALF_SLOPE_Y, i)
            upper = _load4(work, j + 1, MIDSTEP, i) - _load4(work, j + 1, HALF_SLOPE_Y, i)
            flux = _face_flux(
                _swap_velocities(lower),
                _swap_velocities(upper),
                load(work, j, ALLOWANCE, i),
                load(work, j + 1, ALLOWANCE, i),
                step.gravity,
            )
            store(work, j, NORTH_FLUX, i, flux)


@inlined
def _updated(cell: Pack, bed: Pack, work: Array, j: int, i: int, step: Step) -> Pack:
    surface, h, u, v = split(cell)
    mass_e, push_e, _, shear_e = split(_load4(work, j, EAST_FLUX, i))
    mass_w, _, push_w, shear_w = split(_load4(work, j, EAST_FLUX, i - 1))
    mass_n, push_n, _, shear_n = split(_load4(work, j, NORTH_FLUX, i))
    mass_s, _, push_s, shear_s = split(_load4(work, j - 1, NORTH_FLUX, i))
    weight = 2.0 * step.gravity * maximum(load(work, j, MIDSTEP + DEPTH, i), 0.0)
    push_x = push_e - push_w + weight * load(work, j, HALF_SLOPE_X + SURFACE, i)
    push_y = push_n - push_s + weight * load(work, j, HALF_SLOPE_Y + SURFACE, i)
    x_flow = h * u - step.dt_dx * push_x - step.dt_dy * (shear_n - shear_s)
    y_flow = h * v - step.dt_dy * push_y - step.dt_dx * (shear_e - shear_w)
    fall = step.dt_dx * (mass_e - mass_w) + step.dt_dy * (mass_n - mass_s)
    surface = maximum(bed, surface - fall)  # the allowances leave only rounding to cut off
    h = surface - bed
    per_depth = where(h > step.dry_depth, 1.0 / h, 0.0)
    return join((surface, h, x_flow * per_depth, y_flow * per_depth))


@inlined
def advance(
    cells: Array,
    bed: Array,
    rectangle: tuple[int, int, int, int],
    out: Array,
    corner: tuple[int, int],
    work: Array,
    step: Step,
) -> tuple[float, float]:
    """Write the next state of the rectangle (row, column, rows, columns) to `out` at `corner`.

    Returns the speed that bounds the next step, and the largest departure from a sea at rest.
    The fluxes stay in `work`. Columns of `out` up to the next whole pack get the old state.
    """
    j0, i0, rows, columns = rectangle
    for j in range(rows + 2):
        for i in range(0, columns + 2, LANES):
            _predict(cells, j0 + j - 1, i0 + i - 1, work, j, i, step)
    _fluxes(work, rows, columns, step)
    speed = disturbance = 0.0 * lane_numbers()
    for j in range(rows):
        for i in range(0, columns, LANES):
            inside = lane_numbers() < columns - i
            old, floor = _load4(cells, j0 + j, 0, i0 + i), load(bed, j0 + j, 0, i0 + i)
            new = _updated(old, floor, work, j + 1, i + 1, step)
            store(out, corner[0] + j, 0, corner[1] + i, where(inside, new, old))
            surface, h, u, v = split(new)
            # The flow counts twice, so that it stays within the allowance of a face.
            signal = sqrt(step.gravity * h) + 2.0 * maximum(magnitude(u), magnitude(v))
            speed = maximum(speed, where(inside, signal, 0.0))
            anomaly = magnitude(surface - maximum(floor, 0.0))
            disturbance = maximum(disturbance, where(inside, anomaly, 0.0))
    return largest_lane(speed), largest_lane(disturbance)
