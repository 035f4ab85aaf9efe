"""The a-posteriori sub-cell limiter of Dumbser et al. (2014), in conservative form.

A cell is troubled if part of it is dry, or if its DG candidate is rejected. It then takes the step
on 5 x 5 finite-volume sub-cells, and its neighbours take theirs again with the sub-cells' fluxes.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from . import ader, muscl
from .activity import Flags, Tiles
from .ader import CREST, FLUX_SIZE, HIGH, LOW, Mesh, State
from .basin import Array
from .basis import FROM_SUBCELLS, NODES, SUBCELLS, TO_SUBCELLS
from .lanes import LANES, any_lane, inlined, kernel, load
from .muscl import DEPTH, GHOST_COLUMNS, GHOST_ROWS, SURFACE, Step, U, V

_ALWAYS = np.iinfo(np.int64).max


class Subgrid(NamedTuple):
    """The sub-cells of the whole basin. Only those in and around troubled cells are kept fresh."""

    cells: Array
    bed: Array
    #: The last step at whose start a cell's sub-cells hold its state.
    valid_until: NDArray[np.int64]
    #: The (row, column) of this step's troubled cells, and their next sub-cells, five rows each.
    queue: NDArray[np.int64]
    results: Array
    #: How many steps each cell has taken on its sub-cells.
    counts: NDArray[np.int64]


@inlined
def _corner(j: int, i: int) -> tuple[int, int]:
    return GHOST_ROWS + SUBCELLS * j, GHOST_COLUMNS + SUBCELLS * i


@inlined
def _block(mesh: Mesh, j: int, i: int) -> tuple[int, int]:
    return j * ((mesh.columns + LANES - 1) // LANES) + i // LANES, i % LANES


@inlined
def _weighted(weights: Array, k: int, nodes: Array, block: int, plane: int, lane: int) -> float:
    return (
        weights[k, 0] * nodes[block, plane, lane]
        + weights[k, 1] * nodes[block, plane + NODES, lane]
        + weights[k, 2] * nodes[block, plane + 2 * NODES, lane]
    )


@inlined
def _refresh(mesh: Mesh, nodes: Array, grid: Subgrid, j: int, i: int, now: int) -> None:
    """Average a cell's polynomials over its sub-cells, unless those hold its state already."""
    if grid.valid_until[j, i] >= now:
        return
    grid.valid_until[j, i] = now
    cells = grid.cells
    block, lane = _block(mesh, j, i)
    j0, i0 = _corner(j, i)
    for a in range(SUBCELLS):
        row = j0 + a
        for plane, source in (SURFACE, ader.SURFACE), (U, ader.X_FLOW), (V, ader.Y_FLOW):
            west = _weighted(TO_SUBCELLS, a, nodes, block, source, lane)
            middle = _weighted(TO_SUBCELLS, a, nodes, block, source + 1, lane)
            east = _weighted(TO_SUBCELLS, a, nodes, block, source + 2, lane)
            for b in range(SUBCELLS):
                cells[row, plane, i0 + b] = (
                    TO_SUBCELLS[b, 0] * west + TO_SUBCELLS[b, 1] * middle + TO_SUBCELLS[b, 2] * east
                )
        for b in range(SUBCELLS):
            depth = cells[row, SURFACE, i0 + b] - grid.bed[row, 0, i0 + b]
            per_depth = 1.0 / depth
            cells[row, DEPTH, i0 + b] = depth
            cells[row, U, i0 + b] *= per_depth
            cells[row, V, i0 + b] *= per_depth


@inlined
def _near_water(bounds: Array, j: int, i: int) -> bool:
    row, column = j + 1, i + LANES
    in_x = max(bounds[row, HIGH, column - 1], bounds[row, HIGH, column + 1])
    in_y = max(bounds[row - 1, HIGH, column], bounds[row + 1, HIGH, column])
    return max(in_x, in_y, bounds[row, HIGH, column]) > -np.inf


@kernel
def enqueue(
    mesh: Mesh,
    old: State,
    grid: Subgrid,
    todo: Flags,
    tiles: Tiles,
    walls: bool,
    now: int,
    queued: int,
    rejected: bool,
) -> int:
    """Queue the cells on the shore, or else those just `rejected`; return the queue's new length.

    Also readies the sub-cells around them, and sets `todo` to the blocks that touch them.
    """
    rows, blocks = todo.shape
    start = queued
    for j in range(rows):
        for b in range(blocks):
            todo[j, b] = False
            if not tiles.active[j, b]:
                continue
            flags, row, column = mesh.troubled, j + 1, LANES * (b + 1)
            if rejected:
                flags, row, column = mesh.rejected, j * blocks + b, 0
            if any_lane(load(flags, row, 0, column) > 0.0):
                for lane in range(min(LANES, mesh.columns - LANES * b)):
                    i = LANES * b + lane
                    if flags[row, 0, column + lane] > 0.0 and _near_water(old.bounds, j, i):
                        grid.queue[queued, 0], grid.queue[queued, 1] = j, i
                        queued += 1
    for k in range(start, queued):
        j, i = grid.queue[k, 0], grid.queue[k, 1]
        block, lane = _block(mesh, j, i)
        mesh.rejected[block, 0, lane] = 0.0
        mesh.troubled[j + 1, 0, i + LANES] = 1.0
        for row in range(max(j - 1, 0), min(j + 2, rows)):
            for column in range(max(i - 1, 0), min(i + 2, mesh.columns)):
                _refresh(mesh, old.nodes, grid, row, column, now)
                if row == j or column == i:
                    todo[row, column // LANES] = tiles.active[row, column // LANES]
        if walls:
            j0, i0 = _corner(j, i)
            muscl.reflect(grid.cells, SUBCELLS * mesh.columns, j0, i0, SUBCELLS, SUBCELLS)
    return queued


@inlined
def _impose_fluxes(mesh: Mesh, work: Array, j: int, i: int, face: int, gravity: float) -> None:
    """Hand the sub-cells' fluxes at one face to the DG cell beyond it, in that cell's form."""
    upper, in_x = face % 2, face < ader.SOUTH
    outward = 2 * upper - 1
    j, i = (j, i + outward) if in_x else (j + outward, i)
    if mesh.troubled[j + 1, 0, i + LANES] > 0.0:
        return
    block, lane = _block(mesh, j, i)
    first = (face ^ 1) * FLUX_SIZE
    for plane in range(first, first + FLUX_SIZE):
        mesh.imposed[block, plane, lane] = 0.0
    flux = muscl.EAST_FLUX if in_x else muscl.NORTH_FLUX
    slope = muscl.HALF_SLOPE_X if in_x else muscl.HALF_SLOPE_Y
    push = muscl.PUSH_ON_UPPER if upper else muscl.PUSH_ON_LOWER
    at_face, beyond = upper * SUBCELLS, upper * (SUBCELLS + 1)
    for k in range(SUBCELLS):
        row, column = (k + 1, beyond) if in_x else (beyond, k + 1)
        surface = work[row, muscl.MIDSTEP, column] - outward * work[row, slope, column]
        row, column = (k + 1, at_face) if in_x else (at_face, k + 1)
        mass, shear = work[row, flux + muscl.MASS, column], work[row, flux + muscl.SHEAR, column]
        normal = work[row, flux + push, column] + 0.5 * gravity * surface * surface
        for node in range(NODES):
            weight, plane = FROM_SUBCELLS[node, k], first + node
            mesh.imposed[block, plane, lane] += weight * mass
            mesh.imposed[block, plane + NODES, lane] += weight * normal
            mesh.imposed[block, plane + 2 * NODES, lane] += weight * shear
            mesh.imposed[block, plane + 3 * NODES, lane] += weight * surface


@kernel
def advance_queue(
    mesh: Mesh, grid: Subgrid, start: int, stop: int, step: Step, work: Array, part: int, parts: int
) -> float:
    """Step this thread's share of the queue on the sub-cells; return the fastest signal."""
    fastest, count = 0.0, stop - start
    for k in range(start + count * part // parts, start + count * (part + 1) // parts):
        j, i = grid.queue[k, 0], grid.queue[k, 1]
        rectangle = (*_corner(j, i), SUBCELLS, SUBCELLS)
        corner = SUBCELLS * k, 0
        speed, _ = muscl.advance(grid.cells, grid.bed, rectangle, grid.results, corner, work, step)
        fastest = max(fastest, speed)
        for face in range(4):
            _impose_fluxes(mesh, work, j, i, face, step.gravity)
    return fastest


@inlined
def _fit(
    field: Array,
    plane: int,
    by_depth: bool,
    j0: int,
    i0: int,
    out: Array,
    block: int,
    first: int,
    lane: int,
) -> None:
    """Fit a cell's nine nodal values to a plane of its sub-cells, or to that times the depth."""
    for node in range(NODES * NODES):
        out[block, first + node, lane] = 0.0
    for a in range(SUBCELLS):
        west = middle = east = 0.0
        for b in range(SUBCELLS):
            value = field[j0 + a, plane, i0 + b]
            if by_depth:
                value *= field[j0 + a, DEPTH, i0 + b]
            west += FROM_SUBCELLS[0, b] * value
            middle += FROM_SUBCELLS[1, b] * value
            east += FROM_SUBCELLS[2, b] * value
        for node in range(NODES):
            weight, target = FROM_SUBCELLS[node, a], first + NODES * node
            out[block, target, lane] += weight * west
            out[block, target + 1, lane] += weight * middle
            out[block, target + 2, lane] += weight * east


@kernel
def adopt(
    mesh: Mesh,
    old: State,
    new: State,
    grid: Subgrid,
    tiles: Tiles,
    dry_depth: float,
    now: int,
    queued: int,
    initial: bool,
) -> None:
    """Make the queued cells' sub-cells the state at step `now`, and free those that are all wet.

    Both states are written, because a sweep passes over cells that lie dry or asleep.
    """
    cells = grid.cells
    for k in range(queued):
        j, i = grid.queue[k, 0], grid.queue[k, 1]
        j0, i0 = _corner(j, i)
        block, lane = _block(mesh, j, i)
        if not initial:
            grid.counts[j, i] += 1
            for a in range(SUBCELLS):
                for plane in range(4):
                    for b in range(SUBCELLS):
                        cells[j0 + a, plane, i0 + b] = grid.results[SUBCELLS * k + a, plane, b]
        low, high, lowest, disturbance = np.inf, -np.inf, np.inf, 0.0
        for a in range(SUBCELLS):
            for b in range(SUBCELLS):
                surface = cells[j0 + a, SURFACE, i0 + b]
                lowest = min(lowest, surface)
                disturbance = max(disturbance, abs(surface - max(grid.bed[j0 + a, 0, i0 + b], 0.0)))
                if cells[j0 + a, DEPTH, i0 + b] > dry_depth:
                    low, high = min(low, surface), max(high, surface)
        if disturbance > tiles.calm:
            tiles.stirred[j, i // LANES] = True
        for bounds in old.bounds, new.bounds:
            bounds[j + 1, LOW, i + LANES], bounds[j + 1, HIGH, i + LANES] = low, high
        on_shore = lowest <= mesh.bed[block, CREST, lane]
        mesh.troubled[j + 1, 0, i + LANES] = on_shore
        grid.valid_until[j, i] = _ALWAYS if on_shore else now
        if not on_shore:
            for plane, first in (SURFACE, ader.SURFACE), (U, ader.X_FLOW), (V, ader.Y_FLOW):
                _fit(cells, plane, plane != SURFACE, j0, i0, new.nodes, block, first, lane)
            for plane in range(ader.STATE_SIZE):
                old.nodes[block, plane, lane] = new.nodes[block, plane, lane]


@kernel
def fit_bed(mesh: Mesh, grid: Subgrid, dry_depth: float) -> None:
    """Fill `mesh.bed` from the bed of the sub-cells."""
    for j in range(grid.counts.shape[0]):
        for i in range(mesh.columns):
            j0, i0 = _corner(j, i)
            block, lane = _block(mesh, j, i)
            _fit(grid.bed, 0, False, j0, i0, mesh.bed, block, ader.STILL_DEPTH, lane)
            crest = -np.inf
            for node in range(ader.STILL_DEPTH, ader.STILL_DEPTH + NODES * NODES):
                crest = max(crest, mesh.bed[block, node, lane])
                mesh.bed[block, node, lane] *= -1.0
            for a in range(SUBCELLS):
                for b in range(SUBCELLS):
                    crest = max(crest, grid.bed[j0 + a, 0, i0 + b])
            mesh.bed[block, CREST, lane] = crest + dry_depth


@kernel
def refresh_all(mesh: Mesh, nodes: Array, grid: Subgrid, now: int) -> None:
    """Bring every sub-cell up to date."""
    for j in range(grid.counts.shape[0]):
        for i in range(mesh.columns):
            _refresh(mesh, nodes, grid, j, i, now)
