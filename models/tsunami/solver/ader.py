"""One ADER-DG step of degree 2: a predictor within each cell, then one exchange of fluxes.

The unknowns are the surface and the flows hu and hv at 3 x 3 Gauss nodes. With H the depth below
level zero, the pressure term g h grad(surface) is split into g H grad(surface), which is linear,
and the flux g surface² / 2. So a level surface feels no force over any bed, and momentum is
conserved over a flat one.

Eight cells side by side form a block, which is also a tile. Arrays that hold many values for each
cell are [block, plane, lane]; those read across blocks are [1 + row, plane, 8 + column].
"""

from typing import NamedTuple

import numpy as np

from . import basis
from .activity import Flags, Tiles
from .basin import Array
from .lanes import (
    LANES,
    Pack,
    aligned_zeros,
    any_lane,
    block_loader,
    east_neighbours,
    highest,
    inlined,
    join,
    kernel,
    lane_numbers,
    largest_lane,
    linear_map,
    load,
    load_block,
    lowest,
    magnitude,
    maximum,
    minimum,
    sqrt,
    store,
    store_block,
    total,
    west_neighbours,
    where,
)
from .muscl import Step

# Numba would compile a function anew for each plain integer constant that it is called with.
WEST, EAST, SOUTH, NORTH = np.arange(4)
#: Planes of a state, of the bed, and of the bounds on the surface.
SURFACE, X_FLOW, Y_FLOW, STATE_SIZE = 0, 9, 18, 27
STILL_DEPTH, CREST = 0, 9
LOW, HIGH = 0, 1
#: A flux is mass, normal momentum, tangential momentum and the surface, at three nodes each.
FLUX_SIZE = 12
# A trace is the surface, the normal and tangential flow and their two fluxes, averaged over a step.
_TRACE_SIZE = 15
_TRACES, _SPEED = STATE_SIZE, STATE_SIZE + 4 * _TRACE_SIZE

# A new extreme of the surface is allowed up to this share of the depth. Waves much lower than the
# water is deep cannot break, however they focus.
_OVERSHOOT = 1e-3


class Mesh(NamedTuple):
    """What a sweep reads and writes, apart from the states."""

    columns: int
    limited: bool
    #: The depth at the nodes, and the level that the surface must exceed for the cell to be wet.
    bed: Array
    #: 1 where the sub-cells take this step, and beyond the grid.
    troubled: Array
    #: The fluxes of the sub-cells, for each face of a cell that borders a troubled one.
    imposed: Array
    #: 1 where the last sweep's candidate was inadmissible.
    rejected: Array


class State(NamedTuple):
    """The polynomials, and the range of the wet surface over each cell's sub-cells."""

    nodes: Array
    bounds: Array


def _along_x(matrix: Array) -> Array:
    return np.kron(np.eye(basis.NODES), matrix).astype(float)


def _along_y(matrix: Array) -> Array:
    return np.kron(matrix, np.eye(basis.NODES)).astype(float)


_load9, _load_trace, _load_flux = map(block_loader, (9, _TRACE_SIZE, FLUX_SIZE))
_d_dx, _d_dy = linear_map(_along_x(basis.DERIVATIVE)), linear_map(_along_y(basis.DERIVATIVE))
_weak_dx = linear_map(_along_x(basis.WEAK_DERIVATIVE))
_weak_dy = linear_map(_along_y(basis.WEAK_DERIVATIVE))
_traces = linear_map(np.vstack([np.kron(np.eye(5), _along_x(end[None])) for end in basis.ENDS]))
_transpose = linear_map(np.eye(9)[np.arange(9).reshape(3, 3).T.ravel()])
_mirror = linear_map(_along_y(np.diag([1.0, -1, 1, 1, -1])))
_central_flux = linear_map(_along_y(np.eye(5)[[1, 3, 4, 0]]))
_conserved = linear_map(_along_y(np.eye(4, 5) * [1, 1, 1, 0, 0]))
# From the fluxes at two opposite faces to one quantity's share of the derivative at the nodes.
_LIFT = np.hstack([np.kron(np.eye(4), _along_x(end[:, None])) for end in basis.LIFT.T])
_lift_mass, _lift_normal, _lift_shear, _lift_surface = map(linear_map, np.split(_LIFT, 4))
_subcells_in_x = linear_map(_along_x(basis.TO_SUBCELLS))
_subcells_in_y = linear_map(np.kron(basis.TO_SUBCELLS, np.eye(basis.SUBCELLS)))


def work_array(blocks: int) -> Array:
    """Room for the predictions of three rows."""
    return aligned_zeros(3 * (blocks + 2), _SPEED + 1, LANES)


@inlined
def _slot(work: Array, j: int, i: int) -> int:
    """Where the prediction lies for the block at the padded row `j` and column `i`."""
    return j % 3 * (len(work) // 3) + i // LANES


@inlined
def _momentum_fluxes(
    surface: Pack, x_flow: Pack, y_flow: Pack, still_depth: Pack, gravity: float
) -> tuple[Pack, Pack, Pack, Pack, Pack]:
    per_depth = 1.0 / (still_depth + surface)
    u, v = x_flow * per_depth, y_flow * per_depth
    pressure = 0.5 * gravity * surface * surface
    return x_flow * u + pressure, x_flow * v, y_flow * v + pressure, u, v


@inlined
def _predict(nodes: Array, bed: Array, block: int, work: Array, slot: int, step: Step) -> None:
    """Evolve each cell on its own, and keep the volume terms and the time-averaged traces.

    Two explicit stages reach 2/3 of the step to second order. With the start, that point makes
    Radau's rule, so the averages over the step are of third order.
    """
    g, ax, ay = step.gravity, step.dt_dx, step.dt_dy
    still_depth = _load9(bed, block, STILL_DEPTH)
    weight = g * still_depth
    surface0 = _load9(nodes, block, SURFACE)
    x_flow0, y_flow0 = _load9(nodes, block, X_FLOW), _load9(nodes, block, Y_FLOW)
    xx0, xy0, yy0, u, v = _momentum_fluxes(surface0, x_flow0, y_flow0, still_depth, g)
    surface, x_flow, y_flow, xx, xy, yy = surface0, x_flow0, y_flow0, xx0, xy0, yy0
    for stage in range(1, 3):
        bx, by = stage / 3 * ax, stage / 3 * ay
        surface, x_flow, y_flow = (
            surface0 - bx * _d_dx(x_flow) - by * _d_dy(y_flow),
            x_flow0 - bx * (_d_dx(xx) + weight * _d_dx(surface)) - by * _d_dy(xy),
            y_flow0 - by * (_d_dy(yy) + weight * _d_dy(surface)) - bx * _d_dx(xy),
        )
        xx, xy, yy, u, v = _momentum_fluxes(surface, x_flow, y_flow, still_depth, g)
    current = highest(maximum(magnitude(u), magnitude(v)))
    store_block(work, slot, _SPEED, sqrt(g * highest(still_depth + surface)) + current)

    surface = 0.25 * surface0 + 0.75 * surface
    x_flow, y_flow = 0.25 * x_flow0 + 0.75 * x_flow, 0.25 * y_flow0 + 0.75 * y_flow
    xx, xy, yy = 0.25 * xx0 + 0.75 * xx, 0.25 * xy0 + 0.75 * xy, 0.25 * yy0 + 0.75 * yy
    store_block(work, slot, SURFACE, surface0 - ax * _weak_dx(x_flow) - ay * _weak_dy(y_flow))
    x_push = _weak_dx(xx) + weight * _weak_dx(surface)
    store_block(work, slot, X_FLOW, x_flow0 - ax * x_push - ay * _weak_dy(xy))
    y_push = _weak_dy(yy) + weight * _weak_dy(surface)
    store_block(work, slot, Y_FLOW, y_flow0 - ay * y_push - ax * _weak_dx(xy))
    store_block(work, slot, _TRACES, _traces(join((surface, x_flow, y_flow, xx, xy))))
    turned = (
        _transpose(surface),
        _transpose(y_flow),
        _transpose(x_flow),
        _transpose(yy),
        _transpose(xy),
    )
    store_block(work, slot, _TRACES + SOUTH * _TRACE_SIZE, _traces(join(turned)))


@inlined
def _face_flux(mesh: Mesh, work: Array, block: int, j: int, i: int, face: int, walls: bool) -> Pack:
    """Rusanov's flux at one face of eight cells, or what the sub-cells behind it impose."""
    outward = 2 * (face % 2) - 1
    beyond_j, beyond_i = (j, i + outward) if face < SOUTH else (j + outward, i)
    slot = _slot(work, j, i)
    beyond = slot + outward if face < SOUTH else _slot(work, beyond_j, i)
    facing = _TRACES + (face ^ 1) * _TRACE_SIZE
    own, own_speed = (
        _load_trace(work, slot, _TRACES + face * _TRACE_SIZE),
        load_block(work, slot, _SPEED),
    )
    other, speed = _load_trace(work, beyond, facing), load_block(work, beyond, _SPEED)
    if face == WEST:
        other = west_neighbours(other, _load_trace(work, slot, facing))
        speed = west_neighbours(speed, own_speed)
    elif face == EAST:
        other = east_neighbours(_load_trace(work, slot, facing), other)
        speed = east_neighbours(own_speed, speed)
    speed = maximum(own_speed, speed)
    troubled = load(mesh.troubled, beyond_j, 0, beyond_i)
    irregular = any_lane(troubled > 0.0)
    if irregular:
        column = lane_numbers() + (beyond_i - LANES)
        columns = mesh.columns if 0 < beyond_j < mesh.troubled.shape[0] - 1 else 0
        outside = (column < 0.0) | (column > columns - 1)
        other = where(outside, (1.0 if walls else 0.0) * _mirror(own), other)
        speed = where(outside, own_speed, speed)
        troubled = where(outside, 0.0, troubled)
    flux = 0.5 * (_central_flux(own + other) + outward * speed * _conserved(own - other))
    if irregular and any_lane(troubled > 0.0):
        flux = where(troubled > 0.0, _load_flux(mesh.imposed, block, face * FLUX_SIZE), flux)
    return flux


@inlined
def _correct(
    mesh: Mesh, work: Array, block: int, j: int, i: int, step: Step
) -> tuple[Pack, Pack, Pack]:
    """The candidate for the next state of eight cells."""
    west = _face_flux(mesh, work, block, j, i, WEST, step.walls)
    east = _face_flux(mesh, work, block, j, i, EAST, step.walls)
    south = _face_flux(mesh, work, block, j, i, SOUTH, step.walls)
    north = _face_flux(mesh, work, block, j, i, NORTH, step.walls)
    in_x, in_y = step.dt_dx * join((west, east)), step.dt_dy * join((south, north))
    slot = _slot(work, j, i)
    weight = step.gravity * _load9(mesh.bed, block, STILL_DEPTH)
    x_push = _lift_normal(in_x) + weight * _lift_surface(in_x)
    y_push = _transpose(_lift_normal(in_y)) + weight * _transpose(_lift_surface(in_y))
    return (
        _load9(work, slot, SURFACE) - _lift_mass(in_x) - _transpose(_lift_mass(in_y)),
        _load9(work, slot, X_FLOW) - x_push - _transpose(_lift_shear(in_y)),
        _load9(work, slot, Y_FLOW) - y_push - _lift_shear(in_x),
    )


@inlined
def _admissible(
    mesh: Mesh, bounds: Array, block: int, j: int, i: int, low: Pack, high: Pack
) -> Pack:
    """Where the candidate is wet, and obeys the relaxed discrete maximum principle."""
    floor, ceiling = load(bounds, j, LOW, i), load(bounds, j, HIGH, i)
    for row in range(j - 1, j + 2):
        for column in range(i - 1, i + 2):
            floor = minimum(floor, load(bounds, row, LOW, column))
            ceiling = maximum(ceiling, load(bounds, row, HIGH, column))
    slack = _OVERSHOOT * (high + load_block(mesh.bed, block, STILL_DEPTH + 4))
    floor = maximum(floor - slack, load_block(mesh.bed, block, CREST))
    return (low > floor) & (high < ceiling + slack)


@inlined
def _share_of_rows(todo: Flags, part: int, parts: int) -> tuple[int, int]:
    """The rows that give this thread an even share of the blocks."""
    if parts == 1:
        return 0, todo.shape[0]
    count = 0
    for flag in todo.flat:
        count += int(flag)
    first = last = seen = 0
    for row in range(todo.shape[0]):
        first += seen * parts < part * count
        last += seen * parts < (part + 1) * count
        for column in range(todo.shape[1]):
            seen += int(todo[row, column])
    return first, last


@kernel
def sweep(
    mesh: Mesh,
    old: State,
    new: State,
    todo: Flags,
    tiles: Tiles,
    step: Step,
    work: Array,
    part: int,
    parts: int,
) -> float:
    """Write the candidates of the blocks in `todo` to `new`, and mark those that are rejected.

    The corrector trails the predictor by one row, so the traces never leave the cache. Returns the
    fastest signal among the accepted cells; infinity if, with no limiter, a cell has failed.
    """
    rows, blocks = todo.shape
    first, last = _share_of_rows(todo, part, parts)
    fastest = 0.0 * lane_numbers()
    for ahead in range(max(first - 1, 0), last + 1):
        for b in range(blocks if ahead < rows else 0):
            i = LANES * (b + 1)
            wanted = (
                todo[ahead, b]
                | todo[ahead, max(b - 1, 0)]
                | todo[ahead, min(b + 1, blocks - 1)]
                | todo[max(ahead - 1, 0), b]
                | todo[min(ahead + 1, rows - 1), b]
            )
            if wanted and any_lane(load(mesh.troubled, ahead + 1, 0, i) < 1.0):
                _predict(
                    old.nodes, mesh.bed, ahead * blocks + b, work, _slot(work, ahead + 1, i), step
                )
        row, j = ahead - 1, ahead
        for b in range(blocks if row >= first else 0):
            block, i = row * blocks + b, LANES * (b + 1)
            regular = load(mesh.troubled, j, 0, i) < 1.0
            if not (todo[row, b] and any_lane(regular)):
                continue
            surface, x_flow, y_flow = _correct(mesh, work, block, j, i, step)
            candidate = join((surface, x_flow, y_flow))
            speed = load_block(work, _slot(work, j, i), _SPEED)
            accepted = magnitude(total(candidate) + speed) < np.inf
            if mesh.limited:
                subcells = _subcells_in_y(_subcells_in_x(surface))
                low, high = lowest(subcells), highest(subcells)
                accepted = accepted & _admissible(mesh, old.bounds, block, j, i, low, high)
                store_block(mesh.rejected, block, 0, where(regular, where(accepted, 0.0, 1.0), 0.0))
                store(new.bounds, j, LOW, i, where(regular, low, load(old.bounds, j, LOW, i)))
                store(new.bounds, j, HIGH, i, where(regular, high, load(old.bounds, j, HIGH, i)))
            store_block(new.nodes, block, 0, where(regular, candidate, 0.0))
            speed = where(accepted, speed, 0.0 if mesh.limited else np.inf)
            fastest = maximum(fastest, where(regular, speed, 0.0))
            if any_lane(regular & (highest(magnitude(surface)) > tiles.calm)):
                tiles.stirred[row, b] = True
    return largest_lane(fastest)
