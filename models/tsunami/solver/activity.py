"""Which tiles of the grid need computing: those that the wave has reached and that still matter."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import ndimage, sparse
from scipy.sparse.csgraph import dijkstra

from .basin import Array, Basin
from .lanes import kernel

Flags = NDArray[np.bool_]

# Travel times are found on a coarser grid. Numerical signals run a little ahead of physical ones,
# so each of its cells takes the latest time within a margin.
_COARSENING, _MARGIN = 5, 4


class Tiles(NamedTuple):
    """The state of each tile. A kernel sets `stirred` where the water has moved beyond `calm`."""

    stirred: Flags
    spread: Flags
    awake: Flags
    active: Flags
    needed_until: Array
    calm: float


def tile_maximum(values: NDArray, shape: tuple[int, int]) -> NDArray:
    """The largest value in each tile of this shape; the last tiles may be smaller."""
    rows, columns = shape
    bands = values[::rows].copy()
    for k in range(1, rows):
        part = values[k::rows]
        np.maximum(bands[: len(part)], part, out=bands[: len(part)])
    return np.maximum.reduceat(bands, np.arange(0, values.shape[1], columns), axis=1)


def make_tiles(
    moving: Flags, needed_until: Array | None, shape: tuple[int, int], calm: float
) -> Tiles:
    """Tiles of `shape` cells, stirred where any cell is `moving`."""
    stirred = tile_maximum(moving, shape)
    if needed_until is None:
        until = np.full(stirred.shape, np.inf)
    else:
        until = tile_maximum(needed_until, shape)
    spread, awake, active = np.zeros((3, *stirred.shape), dtype=bool)
    return Tiles(stirred, spread, awake, active, until, float(calm))


@kernel
def activate(tiles: Tiles, time: float) -> None:
    """Wake the neighbours of newly stirred tiles, and mark the tiles to compute in this step."""
    rows, columns = tiles.active.shape
    for j in range(rows):
        for i in range(columns):
            if tiles.stirred[j, i] and not tiles.spread[j, i]:
                tiles.spread[j, i] = True
                for row in range(max(j - 1, 0), min(j + 2, rows)):
                    for column in range(max(i - 1, 0), min(i + 2, columns)):
                        tiles.awake[row, column] = True
    for j in range(rows):
        for i in range(columns):
            tiles.active[j, i] = tiles.awake[j, i] and time <= tiles.needed_until[j, i]


def last_influence(basin: Basin, gauges: ArrayLike, until: ArrayLike) -> Array:
    """For each cell, the last time at which it can affect a gauge that records up to `until`.

    This is `until` less the travel time of a long wave, erring late.
    """
    depth = tile_maximum(-basin.bed, (_COARSENING, _COARSENING))
    # Run-up and currents outrun the linear speed in the shallows, and a flood may cross land.
    slowness = 1 / np.sqrt(basin.gravity * np.maximum(depth, 0.05 * max(depth.max(), 1e-9)))
    rows, columns = depth.shape
    index = np.arange(depth.size).reshape(depth.shape)
    dx, dy = _COARSENING * np.array(basin.spacing)
    moves = (0, 1), (1, 0), (1, 1), (1, -1), (1, 2), (1, -2), (2, 1), (2, -1)
    starts, ends, times = [], [], []
    for north, east in moves:
        start = index[: rows - north, max(-east, 0) : columns - max(east, 0)].ravel()
        end = start + north * columns + east
        starts.append(start)
        ends.append(end)
        length = np.hypot(east * dx, north * dy)
        times.append(length * np.minimum(slowness.flat[start], slowness.flat[end]))
    edges = np.concatenate(times), (np.concatenate(starts), np.concatenate(ends))
    graph = sparse.csr_matrix(edges, shape=(depth.size, depth.size))
    j, i = np.array(basin.locate(gauges), dtype=int) // _COARSENING
    sources = index[np.minimum(j, rows - 1), np.minimum(i, columns - 1)]
    # A path made of these moves is longer than a straight one by at most this factor.
    widest_angle = np.arctan(max(dx / dy, dy / dx) / 2)
    travel = dijkstra(graph, directed=False, indices=sources) * np.cos(widest_angle / 2)
    latest = (np.reshape(until, (-1, 1)) - travel).max(axis=0).reshape(depth.shape)
    latest = ndimage.maximum_filter(latest, size=2 * _MARGIN + 1)
    return latest[np.ix_(*(np.arange(size) // _COARSENING for size in basin.bed.shape))]
