"""The forward model of Aristoff and Bangerth (arXiv:2102.07263), and its adjoint.

It solves -div(a grad u) = 10 on the unit square, with u = 0 on the edge, by Q1 elements. The
coefficient is constant on 8 × 8 blocks, and the parameters are its logarithms, x running fastest.
The outputs are u at (i/14, j/14) for i, j = 1 to 13, y running fastest.

The Poisson model's banded Cholesky does the work. It fixes u only on the left and right edges, so
a huge coefficient in the margins below and above the mesh holds u at zero on the other two.
"""

from __future__ import annotations

import numpy as np
from mlmc_dask_models.poisson.banded import factorise, substitute
from mlmc_dask_models.poisson.mesh import first_node, padded_size
from numpy.typing import NDArray

Array = NDArray[np.float64]

BLOCKS = 8
SOURCE = 10.0
SENSORS = np.arange(1, 14) / 14
MARGIN_COEFFICIENT = 1e40
LARGEST_LOG = 30.0  # 13 of the prior's spreads above its mean, and far below the margins
# The corners of a cell are south-west, south-east, north-west and north-east. This is 6 times the
# true matrix, as in the Poisson model, and the load is scaled to match.
CELL_STIFFNESS = np.array([[4.0, -1, -1, -2], [-1, 4, -2, -1], [-1, -2, 4, -1], [-2, -1, -1, 4]])


class Solver:
    """The model on `cells` × `cells` cells. The adjoint reuses the last factorisation."""

    def __init__(self, cells: int) -> None:
        if cells < BLOCKS or cells % BLOCKS:
            raise ValueError(f"cells must be a multiple of {BLOCKS}, not {cells}")
        self.cells = cells
        # A cell has the index of its south-west node, so this slice serves for both.
        self._mesh = slice(first_node(cells), first_node(cells) + cells**2)
        self._corners = np.arange(cells**2)[:, None] + self._mesh.start + [0, 1, cells, cells + 1]
        block_along = np.arange(cells) // (cells // BLOCKS)
        self._block = (BLOCKS * block_along[:, None] + block_along).ravel()
        self._margins = np.full(padded_size(cells), MARGIN_COEFFICIENT)
        # The value of each hat function of one coordinate at each sensor.
        self._hats = np.maximum(0, 1 - np.abs(cells * SENSORS[:, None] - np.arange(cells)))
        self._last: tuple[bytes, tuple[Array, Array], Array] | None = None

    def _substitute(self, factor: tuple[Array, Array], load: Array | float) -> Array:
        values = np.zeros(self._margins.size)
        values[self._mesh] = load
        substitute(*factor, self.cells, values)
        return values

    def _solve(self, log_theta: Array) -> tuple[tuple[Array, Array], Array] | None:
        key, last = log_theta.tobytes(), self._last  # read once: another thread may replace it
        if last is not None and last[0] == key:
            return last[1:]
        if not np.abs(log_theta).max() < LARGEST_LOG:
            return None
        coefficient = self._margins.copy()
        coefficient[self._mesh] = np.exp(log_theta)[self._block]
        factor = factorise(coefficient, self.cells)
        solution = self._substitute(factor, 6 * SOURCE / self.cells**2)
        self._last = (key, factor, solution)
        return factor, solution

    def forward(self, log_theta: Array) -> Array | None:
        """The 169 outputs, or None if a coefficient is out of range."""
        solved = self._solve(log_theta)
        if solved is None:
            return None
        by_y_and_x = solved[1][self._mesh].reshape(self.cells, self.cells)
        return (self._hats @ by_y_and_x.T @ self._hats.T).ravel()

    def gradient(self, log_theta: Array, weights: Array) -> Array:
        """The gradient of `weights @ forward(log_theta)`."""
        solved = self._solve(log_theta)
        if solved is None:
            return np.full(log_theta.size, np.nan)
        factor, solution = solved
        load = self._hats.T @ weights.reshape(SENSORS.size, -1).T @ self._hats
        adjoint = self._substitute(factor, load.ravel())
        by_cell = np.einsum(
            "ij,ij->i", adjoint[self._corners] @ CELL_STIFFNESS, solution[self._corners]
        )
        return -np.exp(log_theta) * np.bincount(self._block, by_cell)
