"""Q1 elements on n x n square cells, with kappa constant in each cell.

The unknown is the deviation u - x, which vanishes on the left and right edges. Nodes lie row by
row in one flat array with a stride of n, so the left edge of a row doubles as the right edge of
the row below. A cell has the index of its lower left node. Margins where kappa is zero give the
natural condition at the bottom and the top. Every node then has the same stencil, and a sweep is
one long loop that vectorises.

Both sides of the equations are multiplied by 6, which makes the element matrix kappa times 4 on
the diagonal, -1 along an edge and -2 across the cell.
"""

from __future__ import annotations

import numpy as np

from .simd import LANES, Array, inlined, kernel

# Numba tests a signed index for being negative, and that test keeps a loop from vectorising.
unsigned = np.uint64


@kernel
def first_node(n: int) -> int:
    """The length of a margin: more than a row, and a multiple of the cache line."""
    return (n // 16 + 1) * 16


@kernel
def node_count(n: int) -> int:
    return n * (n + 1)


@kernel
def padded_size(n: int) -> int:
    return node_count(n) + 2 * first_node(n)


@kernel
def normalise(kappa: Array, n: int, smallest: float) -> bool:
    """Scale kappa to mean 1, which leaves u as it is. True if every cell exceeds `smallest`."""
    cells = kappa[first_node(n) : first_node(n) + n * n]
    total = 0.0
    for cell in range(cells.size):
        total += cells[cell]
    scale = cells.size / total
    usable = 0
    for cell in range(cells.size):
        cells[cell] *= scale
        usable += cells[cell] > smallest
    return usable == cells.size


@inlined
def cells_around(kappa: Array, node: int, n: int) -> tuple[float, float, float, float]:
    """Kappa to the south-west, south-east, north-west and north-east of a node."""
    return (
        kappa[unsigned(node - n - 1)],
        kappa[unsigned(node - n)],
        kappa[unsigned(node - 1)],
        kappa[unsigned(node)],
    )


@inlined
def load_at(kappa: Array, node: int, n: int) -> float:
    """The right-hand side: minus the stiffness matrix times the function x."""
    south_west, south_east, north_west, north_east = cells_around(kappa, node, n)
    return 3 / n * ((south_east - south_west) + (north_east - north_west))


@inlined
def stiffness_at(kappa: Array, u: Array, node: int, n: int) -> float:
    """One row of the stiffness matrix times u. Taking differences first avoids cancellation."""
    south_west, south_east, north_west, north_east = cells_around(kappa, node, n)
    centre = u[unsigned(node)]
    west, east = centre - u[unsigned(node - 1)], centre - u[unsigned(node + 1)]
    south, north = centre - u[unsigned(node - n)], centre - u[unsigned(node + n)]
    along_edges = (
        south_west * (south + west)
        + south_east * (south + east)
        + north_west * (north + west)
        + north_east * (north + east)
    )
    across_cells = (
        south_west * (centre - u[unsigned(node - n - 1)])
        + south_east * (centre - u[unsigned(node - n + 1)])
        + north_west * (centre - u[unsigned(node + n - 1)])
        + north_east * (centre - u[unsigned(node + n + 1)])
    )
    return along_edges + (across_cells + across_cells)


@kernel
def interpolate(deviation: Array, n: int, axis: Array) -> Array:
    """The finite-element solution u on the grid `axis` x `axis`, with x running fastest."""
    values = np.empty(axis.size**2)
    for j in range(axis.size):
        row = min(int(axis[j] * n), n - 1)
        up = axis[j] * n - row
        for i in range(axis.size):
            column = min(int(axis[i] * n), n - 1)
            right = axis[i] * n - column
            node = first_node(n) + row * n + column
            below = (1 - right) * deviation[node] + right * deviation[node + 1]
            above = (1 - right) * deviation[node + n] + right * deviation[node + n + 1]
            values[j * axis.size + i] = axis[i] + (1 - up) * below + up * above
    return values


@kernel
def spread_weights(weights: Array, n: int, axis: Array) -> Array:
    """The transpose of `interpolate`: a load on the nodes from a weight for each of its values."""
    load = np.zeros(padded_size(n))
    for j in range(axis.size):
        row = min(int(axis[j] * n), n - 1)
        up = axis[j] * n - row
        for i in range(axis.size):
            column = min(int(axis[i] * n), n - 1)
            right = axis[i] * n - column
            node, weight = first_node(n) + row * n + column, weights[j * axis.size + i]
            load[node] += (1 - up) * (1 - right) * weight
            load[node + 1] += (1 - up) * right * weight
            load[node + n] += up * (1 - right) * weight
            load[node + n + 1] += up * right * weight
    for row in range(n + 2):  # u is fixed on the left and right edges
        load[first_node(n) + row * n] = 0.0
    return load


@kernel
def cell_sensitivities(kappa: Array, deviation: Array, adjoint: Array, n: int) -> Array:
    """By cell, the derivative by log kappa: minus adjoint times element matrix times u.

    Zeros follow, so that a whole vector can be read from any cell.
    """
    out = np.zeros(n * n + LANES)
    for cell in range(n * n):
        at = first_node(n) + cell
        corners = unsigned(at), unsigned(at + 1), unsigned(at + n), unsigned(at + n + 1)
        a, b = deviation[corners[0]], deviation[corners[1]] + 1 / n
        c, d = deviation[corners[2]], deviation[corners[3]] + 1 / n
        out[cell] = -kappa[corners[0]] * (
            adjoint[corners[0]] * (4 * a - b - c - 2 * d)
            + adjoint[corners[1]] * (4 * b - a - d - 2 * c)
            + adjoint[corners[2]] * (4 * c - a - d - 2 * b)
            + adjoint[corners[3]] * (4 * d - b - c - 2 * a)
        )
    return out
