"""Assembly and banded Cholesky factorisation (in its root-free form) for small meshes.

The n - 1 unknowns of each row are numbered in turn, which gives n diagonals below the main one.
`band[n + j]` holds column j from the main diagonal down, then zeros, so that a vector can be read
from any offset. Empty columns at both ends spare the loops their special cases.
"""

from __future__ import annotations

import numpy as np

from .mesh import cells_around, first_node, load_at, normalise, unsigned
from .simd import LANES, Array, add_scaled, inlined, load, ordered_kernel, specialised, store

# The mesh that is solved millions of times gets its own copy of the loops, fully unrolled.
UNROLLED_CELLS = 16
# Elimination loses digits as the contrast in kappa grows. This share of the mean leaves 9 or so.
_SMALLEST_KAPPA = 1e-9


@inlined
def factors_size(n: int) -> int:
    return (n * n - 1 + n) * (n + LANES + 1)


@inlined
def _unpacked(factors: Array, n: int) -> tuple[Array, Array]:
    columns = n * n - 1 + n
    end = columns * (n + LANES)
    return factors[:end].reshape(columns, n + LANES), factors[end : end + columns]


@specialised
def _assemble(kappa: Array, n: int, band: Array) -> None:
    for row in range(n + 1):
        for column in range(1, n):
            node = first_node(n) + row * n + column
            south_west, south_east, north_west, north_east = cells_around(kappa, node, n)
            j = unsigned(n + row * (n - 1) + column - 1)
            band[j, 0] = 4 * (south_west + south_east + north_west + north_east)
            band[j, n - 1] = -(north_west + north_east)
            if column > 1:
                band[j, n - 2] += -2 * north_west
            if column < n - 1:
                band[j, 1] += -(south_east + north_east)
                band[j, n] = -2 * north_east


@specialised
def _factorise(kappa: Array, n: int, band: Array, inverse_pivots: Array) -> None:
    _assemble(kappa, n, band)
    stride = n + LANES
    for j in range(n, len(band)):
        for offset in range(0, n, LANES):
            entries = load(band, j * stride + offset)
            # The nearest column comes last, so the rest need not wait for its pivot.
            for back in range(n - offset, 0, -1):
                earlier = unsigned(j - back)
                multiplier = -band[earlier, back] * inverse_pivots[earlier]
                column = load(band, (j - back) * stride + back + offset)
                entries = add_scaled(entries, multiplier, column)
            store(band, j * stride + offset, entries)
        inverse_pivots[unsigned(j)] = 1 / band[unsigned(j), 0]


@specialised
def _substitute(band: Array, inverse_pivots: Array, n: int, values: Array) -> None:
    unknowns = np.zeros(len(band) + n)
    for row in range(n + 1):
        for column in range(1, n):
            j = n + row * (n - 1) + column - 1
            total = values[unsigned(first_node(n) + row * n + column)]
            for back in range(n, 0, -1):
                total -= band[unsigned(j - back), back] * unknowns[unsigned(j - back)]
            unknowns[unsigned(j)] = total * inverse_pivots[unsigned(j)]
    for row in range(n, -1, -1):
        for column in range(n - 1, 0, -1):
            j = n + row * (n - 1) + column - 1
            total = 0.0
            for ahead in range(n, 0, -1):
                total += band[unsigned(j), ahead] * unknowns[unsigned(j + ahead)]
            unknowns[unsigned(j)] -= total * inverse_pivots[unsigned(j)]
            values[unsigned(first_node(n) + row * n + column)] = unknowns[unsigned(j)]
        values[unsigned(first_node(n) + row * n)] = 0.0


@ordered_kernel
def _factorise_into(kappa: Array, n: int, band: Array, inverse_pivots: Array) -> None:
    if n == UNROLLED_CELLS:
        _factorise(kappa, UNROLLED_CELLS, band, inverse_pivots)
    else:
        _factorise(kappa, n, band, inverse_pivots)


@ordered_kernel
def factorise(kappa: Array, n: int) -> tuple[Array, Array]:
    """The eliminated band and its inverse pivots."""
    band, inverse_pivots = _unpacked(np.zeros(factors_size(n)), n)
    _factorise_into(kappa, n, band, inverse_pivots)
    return band, inverse_pivots


@ordered_kernel
def substitute(band: Array, inverse_pivots: Array, n: int, values: Array) -> None:
    """Replace the right-hand side in `values` by the solution."""
    if n == UNROLLED_CELLS:
        _substitute(band, inverse_pivots, UNROLLED_CELLS, values)
    else:
        _substitute(band, inverse_pivots, n, values)


@ordered_kernel
def solve_banded(kappa: Array, n: int, values: Array, factors: Array) -> None:
    """Write the deviation u - x at the nodes to `values`, or NaN if rounding would spoil it.

    Rescales `kappa`. Both outputs must come as zeros; `factors` then serves `solve_again`.
    """
    if not normalise(kappa, n, _SMALLEST_KAPPA):
        values[:] = np.nan
        return
    for node in range(first_node(n), values.size - first_node(n)):
        values[unsigned(node)] = load_at(kappa, node, n)
    band, inverse_pivots = _unpacked(factors, n)
    _factorise_into(kappa, n, band, inverse_pivots)
    substitute(band, inverse_pivots, n, values)


@ordered_kernel
def solve_again(factors: Array, n: int, values: Array) -> None:
    """Replace another right-hand side by its solution."""
    band, inverse_pivots = _unpacked(factors, n)
    substitute(band, inverse_pivots, n, values)
