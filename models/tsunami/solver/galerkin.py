"""The paper's scheme: ADER-DG of degree 2, with or without the sub-cell limiter."""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from . import ader, limiter, muscl
from .basin import Array
from .basis import NODES, SUBCELLS, values_at
from .lanes import LANES, aligned_zeros, kernel
from .muscl import GHOST_COLUMNS, GHOST_ROWS, Step
from .scheme import Fields, Scheme


class AderDG(Scheme):
    """ADER-DG of degree 2 (third order), with finite-volume sub-cells at coasts and shocks.

    The basin's cells are the sub-cells: 5 x 5 of them make one DG cell.
    """

    _courant = 0.8  # a von Neumann analysis puts the limit at 5/6
    _tile_shape = SUBCELLS, SUBCELLS * LANES
    _limited = True

    @property
    def limited_steps(self) -> NDArray[np.int64]:
        """For each DG cell, the number of steps that it has taken on its sub-cells."""
        return self._grid.counts.copy()

    def fields(self) -> Fields:
        limiter.refresh_all(self._mesh, self._state.nodes, self._grid, self.steps)
        return super().fields()

    def _prepare(self) -> None:
        shape = self.basin.bed.shape
        if shape[0] % SUBCELLS or shape[1] % SUBCELLS:
            raise ValueError(
                f"a DG cell covers {SUBCELLS} x {SUBCELLS} cells of the bed, so the bed's shape "
                f"must be a multiple of {SUBCELLS}, not {shape}"
            )
        rows, columns = shape[0] // SUBCELLS, shape[1] // SUBCELLS
        blocks = self._tiles.active.shape[1]
        count, width = rows * blocks, LANES * (blocks + 2)
        self._mesh = ader.Mesh(
            columns,
            self._limited,
            bed=aligned_zeros(count, ader.CREST + 1, LANES),
            troubled=np.ones((rows + 2, 1, width)),
            imposed=aligned_zeros(count, 4 * ader.FLUX_SIZE, LANES),
            rejected=aligned_zeros(count, 1, LANES),
        )
        no_water = np.tile([[np.inf], [-np.inf]], (rows + 2, 1, width))
        self._state, self._next = (
            ader.State(aligned_zeros(count, ader.STATE_SIZE, LANES), no_water.copy())
            for _ in range(2)
        )
        self._grid = limiter.Subgrid(
            self._cells,
            self._bed,
            valid_until=np.zeros((rows, columns), dtype=np.int64),
            queue=np.indices((rows, columns), dtype=np.int64).reshape(2, -1).T.copy(),
            results=aligned_zeros(SUBCELLS * rows * columns if self._limited else 0, 4, LANES),
            counts=np.zeros((rows, columns), dtype=np.int64),
        )
        self._todo = np.zeros_like(self._tiles.active)
        self._work = [ader.work_array(blocks) for _ in range(self.threads)]
        self._subcell_work = [muscl.work_array(SUBCELLS, SUBCELLS) for _ in range(self.threads)]
        limiter.fit_bed(self._mesh, self._grid, float(self.basin.dry_depth))
        self._adopt(0, rows * columns, initial=True)
        if not self._limited and self._mesh.troubled[1:-1, 0, LANES : LANES + columns].any():
            raise ValueError("part of the basin is dry or nearly so, which needs the limiter")

    def _adopt(self, now: int, queued: int, initial: bool) -> None:
        arrays = self._mesh, self._state, self._next, self._grid, self._tiles
        limiter.adopt(*arrays, float(self.basin.dry_depth), now, queued, initial)

    def _sweep(self, todo: NDArray[np.bool_], step: Step) -> float:
        on_cells = Step(step.dt_dx / SUBCELLS, step.dt_dy / SUBCELLS, *step[2:])
        arguments = self._mesh, self._state, self._next, todo, self._tiles, on_cells
        return self._in_parallel(ader.sweep, self._work, *arguments)

    def _step(self, step: Step) -> float:
        speed = self._limited_step(step) if self._limited else self._sweep(self._tiles.active, step)
        self._state, self._next = self._next, self._state
        return speed

    def _limited_step(self, step: Step) -> float:
        """Take the shore first, then all DG cells, then redo rejected ones until none is left."""
        mesh, grid = self._mesh, self._grid
        arguments = mesh, self._state, grid, self._todo, self._tiles, step.walls, self.steps
        speed, done, todo = 0.0, 0, self._tiles.active
        queued = limiter.enqueue(*arguments, done, False)
        while True:
            subcell_speed = self._in_parallel(
                limiter.advance_queue, self._subcell_work, mesh, grid, done, queued, step
            )
            speed = max(speed, subcell_speed, self._sweep(todo, step))
            done, todo = queued, self._todo
            queued = limiter.enqueue(*arguments, done, True)
            if queued == done:
                self._adopt(self.steps + 1, queued, initial=False)
                return speed

    def _gauge_reader(self, rows: Array, columns: Array) -> Callable[[], Array]:
        subcells = np.minimum(
            np.c_[rows, columns].astype(int), np.subtract(self.basin.bed.shape, 1)
        )
        y, x = (np.c_[rows, columns] / SUBCELLS - subcells // SUBCELLS).T
        weights = (values_at(y)[:, :, None] * values_at(x)[:, None, :]).reshape(-1, NODES * NODES)

        def read() -> Array:
            heights = np.empty(len(weights))
            _read(self._state.nodes, self._mesh.troubled, self._cells, subcells, weights, heights)
            return heights

        return read


class UnlimitedAderDG(AderDG):
    """ADER-DG alone, for smooth waves in a basin with no dry land."""

    _limited = False


@kernel
def _read(
    nodes: Array,
    troubled: Array,
    cells: Array,
    subcells: NDArray[np.int64],
    weights: Array,
    heights: Array,
) -> None:
    """The polynomial's value at each gauge; on the shore, that of the gauge's sub-cell."""
    blocks = troubled.shape[2] // LANES - 2
    for k in range(len(heights)):
        row, column = subcells[k, 0], subcells[k, 1]
        j, i = row // SUBCELLS, column // SUBCELLS
        if troubled[j + 1, 0, i + LANES] > 0.0:
            heights[k] = cells[GHOST_ROWS + row, muscl.SURFACE, GHOST_COLUMNS + column]
        else:
            heights[k] = 0.0
            for node in range(NODES * NODES):
                heights[k] += weights[k, node] * nodes[j * blocks + i // LANES, node, i % LANES]
