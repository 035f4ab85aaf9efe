"""The second-order finite-volume scheme, on its own."""

from collections.abc import Callable

import numpy as np

from .activity import Tiles
from .basin import Array
from .lanes import aligned_zeros, kernel
from .muscl import DEPTH, GHOST_COLUMNS, GHOST_ROWS, SURFACE, Step, advance, reflect, work_array
from .scheme import Scheme

_TILE_ROWS, _TILE_COLUMNS = 16, 32


class FiniteVolume(Scheme):
    """MUSCL-Hancock: well-balanced, conservative, with wetting and drying and no negative depth."""

    _courant = 0.9
    _tile_shape = _TILE_ROWS, _TILE_COLUMNS

    def _prepare(self) -> None:
        self._next = aligned_zeros(*self._cells.shape)
        self._next[:] = self._cells
        self._work = [work_array(*self._tile_shape) for _ in range(self.threads)]

    def _step(self, step: Step) -> float:
        columns = self.basin.bed.shape[1]
        if step.walls:
            _reflect_at_walls(self._cells, columns)
        arguments = self._cells, self._bed, self._next, columns, self._tiles, step
        speed = self._in_parallel(_advance_tiles, self._work, *arguments)
        self._cells, self._next = self._next, self._cells
        return speed

    def _gauge_reader(self, rows: Array, columns: Array) -> Callable[[], Array]:
        """Bilinear interpolation between those of the four nearest cells that are wet."""
        last_row, last_column = np.subtract(self.basin.bed.shape, 1)
        y, x = np.clip(rows - 0.5, 0, last_row), np.clip(columns - 0.5, 0, last_column)
        j, i = np.minimum(y.astype(int), last_row - 1), np.minimum(x.astype(int), last_column - 1)
        north, east = np.array([[0], [0], [1], [1]]), np.array([[0], [1], [0], [1]])
        weights = (1 - np.abs(y - j - north)) * (1 - np.abs(x - i - east))
        j, i = GHOST_ROWS + j + north, GHOST_COLUMNS + i + east

        def read() -> Array:
            # Dry cells count only where all four are dry.
            wet = self._cells[j, DEPTH, i] > self.basin.dry_depth
            share = weights * (wet + 1e-100)
            return (share * self._cells[j, SURFACE, i]).sum(axis=0) / share.sum(axis=0)

        return read


@kernel
def _reflect_at_walls(cells: Array, columns: int) -> None:
    reflect(cells, columns, GHOST_ROWS, GHOST_COLUMNS, cells.shape[0] - 2 * GHOST_ROWS, columns)


@kernel
def _advance_tiles(
    cells: Array,
    bed: Array,
    out: Array,
    columns: int,
    tiles: Tiles,
    step: Step,
    work: Array,
    part: int,
    parts: int,
) -> float:
    rows = cells.shape[0] - 2 * GHOST_ROWS
    fastest = 0.0
    for band in range(part, tiles.active.shape[0], parts):
        for tile in range(tiles.active.shape[1]):
            if tiles.active[band, tile]:
                j, i = band * _TILE_ROWS, tile * _TILE_COLUMNS
                corner = GHOST_ROWS + j, GHOST_COLUMNS + i
                rectangle = (*corner, min(_TILE_ROWS, rows - j), min(_TILE_COLUMNS, columns - i))
                speed, disturbance = advance(cells, bed, rectangle, out, corner, work, step)
                fastest = max(fastest, speed)
                if disturbance > tiles.calm:
                    tiles.stirred[band, tile] = True
    return fastest
