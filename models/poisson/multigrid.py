"""Conjugate gradients with a multigrid preconditioner, for large meshes.

No matrix is stored: each sweep applies the stencil straight from kappa. The V-cycle runs in single
precision, which halves its memory traffic. The iteration around it runs in double precision, so
the answer loses nothing.
"""

from __future__ import annotations

import numpy as np

from .banded import UNROLLED_CELLS, factorise, substitute
from .mesh import cells_around, first_node, load_at, normalise, padded_size, stiffness_at, unsigned
from .simd import Array, kernel, ordered_kernel

TOLERANCE = 1e-8  # for the estimated error in u at every node; u lies between 0 and 1
MAX_ITERATIONS = 100
# Cells further below the mean than this would underflow in the V-cycle and fake convergence.
_SMALLEST_KAPPA = 1e-15

# Two Jacobi sweeps with Chebyshev weights for the eigenvalues from 3/4 to 3/2, which are those
# that a coarser mesh cannot see. The upper bound holds cell by cell, hence for any kappa.
_FIRST_DAMPING = np.float32(1 / (9 / 8 + 3 / 8 * np.sqrt(0.5)))
_SECOND_DAMPING = np.float32(1 / (9 / 8 - 3 / 8 * np.sqrt(0.5)))
_HALF = np.float32(0.5)

# A grid is an array with these rows.
_KAPPA, _INVERSE_DIAGONAL, _RIGHT_SIDE, _CORRECTION, _SCRATCH = range(5)
_GRID_ROWS = 5


def coarsest_cells(n: int) -> int:
    """The mesh at which halving stops and the banded solver takes over."""
    while n > UNROLLED_CELLS and n % 2 == 0:
        n //= 2
    return n


@kernel
def _average_kappa(fine: Array, coarse: Array, n: int) -> None:
    half = n // 2
    for row in range(half):
        source, target = first_node(n) + 2 * row * n, first_node(half) + row * half
        for column in range(half):
            cell = source + 2 * column
            below = fine[unsigned(cell)] + fine[unsigned(cell + 1)]
            above = fine[unsigned(cell + n)] + fine[unsigned(cell + n + 1)]
            coarse[unsigned(target + column)] = _HALF * _HALF * (below + above)


@kernel
def _invert_diagonal(kappa: Array, inverse: Array, n: int) -> None:
    for node in range(first_node(n), kappa.size - first_node(n)):
        south_west, south_east, north_west, north_east = cells_around(kappa, node, n)
        inverse[unsigned(node)] = (
            _HALF * _HALF / (south_west + south_east + north_west + north_east)
        )
    # Zeros here keep every correction zero on the left and right edges.
    for row in range(n + 1):
        inverse[first_node(n) + row * n] = 0


@kernel
def _build_grids(kappa: Array, n: int, coarsest: int, block: Array) -> list[Array]:
    """The grids from fine to coarse, cut from `block`, with kappa averaged where cells merge."""
    grids, cells = [], n
    while cells >= coarsest:
        size = padded_size(cells)
        grids.append(block[: _GRID_ROWS * size].reshape(_GRID_ROWS, size))
        block = block[_GRID_ROWS * size :]
        cells //= 2
    _copy(kappa, grids[0][_KAPPA])
    for depth in range(len(grids) - 1):
        grid = grids[depth]
        _invert_diagonal(grid[_KAPPA], grid[_INVERSE_DIAGONAL], n >> depth)
        _average_kappa(grid[_KAPPA], grids[depth + 1][_KAPPA], n >> depth)
    return grids


@kernel
def _copy(source: Array, target: Array) -> None:
    for index in range(source.size):
        target[index] = source[index]


@ordered_kernel
def _sweep(grid: Array, n: int, damping: float, old: Array, new: Array) -> None:
    kappa, inverse, right_side = grid[_KAPPA], grid[_INVERSE_DIAGONAL], grid[_RIGHT_SIDE]
    for node in range(first_node(n), kappa.size - first_node(n)):
        at = unsigned(node)
        residual = right_side[at] - stiffness_at(kappa, old, node, n)
        new[at] = old[at] + damping * inverse[at] * residual


@ordered_kernel
def _descend(grid: Array, n: int, coarse_right_side: Array) -> None:
    """Smooth from a zero start, and hand the residual to the coarser grid."""
    kappa, inverse, right_side = grid[_KAPPA], grid[_INVERSE_DIAGONAL], grid[_RIGHT_SIDE]
    correction, scratch = grid[_CORRECTION], grid[_SCRATCH]
    for index in range(scratch.size):
        scratch[index] = _FIRST_DAMPING * inverse[index] * right_side[index]
    _sweep(grid, n, _SECOND_DAMPING, scratch, correction)
    for node in range(first_node(n), kappa.size - first_node(n)):
        at = unsigned(node)
        scratch[at] = right_side[at] - stiffness_at(kappa, correction, node, n)

    half = n // 2
    line = np.zeros(n + 1, np.float32)
    for row in range(half + 1):
        source, target = first_node(n) + 2 * row * n, first_node(half) + row * half
        for column in range(n):
            node = source + column
            beside = scratch[unsigned(node - n)] + scratch[unsigned(node + n)]
            line[unsigned(column + 1)] = scratch[unsigned(node)] + _HALF * beside
        for column in range(half):
            beside = line[unsigned(2 * column)] + line[unsigned(2 * column + 2)]
            gathered = line[unsigned(2 * column + 1)] + _HALF * beside
            coarse_right_side[unsigned(target + column)] = gathered


@ordered_kernel
def _ascend(grid: Array, n: int, coarse: Array) -> None:
    """Add the coarser grid's correction, interpolated bilinearly, and smooth."""
    correction, scratch = grid[_CORRECTION], grid[_SCRATCH]
    half, start = n // 2, first_node(n)
    # Along x first. The rows of the result follow each other without a gap.
    for node in range(half * (half + 1)):
        left = coarse[unsigned(first_node(half) + node)]
        right = coarse[unsigned(first_node(half) + node + 1)]
        scratch[unsigned(start + 2 * node)] = left
        scratch[unsigned(start + 2 * node + 1)] = _HALF * (left + right)
    for row in range(n + 1):
        below, above = start + row // 2 * n, start + (row + 1) // 2 * n
        for column in range(n):
            both = scratch[unsigned(below + column)] + scratch[unsigned(above + column)]
            correction[unsigned(start + row * n + column)] += _HALF * both
    _sweep(grid, n, _SECOND_DAMPING, correction, scratch)
    _sweep(grid, n, _FIRST_DAMPING, scratch, correction)


@kernel
def _v_cycle(grids: list[Array], n: int, band: Array, inverse_pivots: Array) -> None:
    """Turn the finest grid's right side into its correction."""
    coarsest = len(grids) - 1
    for depth in range(coarsest):
        _descend(grids[depth], n >> depth, grids[depth + 1][_RIGHT_SIDE])
    values = np.empty(grids[coarsest].shape[1])
    _copy(grids[coarsest][_RIGHT_SIDE], values)
    substitute(band, inverse_pivots, n >> coarsest, values)
    _copy(values, grids[coarsest][_CORRECTION])
    for depth in range(coarsest - 1, -1, -1):
        _ascend(grids[depth], n >> depth, grids[depth + 1][_CORRECTION])


@ordered_kernel
def _multiply(kappa: Array, n: int, u: Array, product: Array) -> None:
    for node in range(first_node(n), kappa.size - first_node(n)):
        product[unsigned(node)] = stiffness_at(kappa, u, node, n)


@kernel
def _dot(left: Array, right: Array) -> float:
    total = 0.0
    for index in range(left.size):
        total += left[index] * right[index]
    return total


@kernel
def solve_multigrid(
    kappa: Array, n: int, coarsest: int, tolerance: float, max_iterations: int, load: Array
) -> Array:
    """The deviation u - x at the nodes, or NaN if it did not converge. Rescales `kappa`.

    A `load` that is not empty takes the place of the equation's own right-hand side.
    """
    size = kappa.size
    if not normalise(kappa, n, _SMALLEST_KAPPA):
        return np.full(size, np.nan)
    hierarchy_size, cells = 0, n
    while cells >= coarsest:
        hierarchy_size += padded_size(cells)
        cells //= 2
    # All in one allocation, which malloc keeps for the next solve and need not page in again.
    work = np.zeros(4 * size + _GRID_ROWS * hierarchy_size // 2 + 1)
    deviation, residual = work[:size], work[size : 2 * size]
    direction, product = work[2 * size : 3 * size], work[3 * size : 4 * size]
    grids = _build_grids(kappa, n, coarsest, work[4 * size :].view(np.float32))
    coarsest_kappa = np.empty(grids[-1].shape[1])
    _copy(grids[-1][_KAPPA], coarsest_kappa)
    band, inverse_pivots = factorise(coarsest_kappa, coarsest)
    right_side, correction = grids[0][_RIGHT_SIDE], grids[0][_CORRECTION]
    for node in range(first_node(n), size - first_node(n)):
        residual[unsigned(node)] = load_at(kappa, node, n)
    _copy(load, residual)
    _copy(residual, right_side)

    curvature = 1.0
    for _ in range(max_iterations):
        _v_cycle(grids, n, band, inverse_pivots)
        # The correction estimates the error in u. A residual norm would overlook low kappa.
        settled, descent, overlap = 0, 0.0, 0.0
        for index in range(size):
            settled += abs(correction[index]) <= tolerance
            descent += correction[index] * residual[index]
            overlap += correction[index] * product[index]
        if settled == size:
            for index in range(size):
                deviation[index] += correction[index]
            return deviation
        if not descent > 0:
            break
        # Explicit conjugation (flexible CG), because rounding makes the V-cycle slightly nonlinear.
        carried = -overlap / curvature
        for index in range(size):
            direction[index] = correction[index] + carried * direction[index]
        _multiply(kappa, n, direction, product)
        curvature = _dot(direction, product)
        step = descent / curvature
        for index in range(size):
            deviation[index] += step * direction[index]
            residual[index] -= step * product[index]
            right_side[index] = residual[index]
    return np.full(size, np.nan)
