"""The forward model: from mode coefficients to the solution at the measurement points."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .banded import factors_size, solve_again, solve_banded
from .field import as_count, as_parameter, fill_kappa, project_on_modes, tabulate_waves
from .mesh import cell_sensitivities, first_node, interpolate, padded_size, spread_weights
from .multigrid import MAX_ITERATIONS, TOLERANCE, coarsest_cells, solve_multigrid
from .simd import Array, kernel

MEASUREMENT_AXIS = np.array([2, 7, 13, 19, 25, 30]) / 32
_MEASUREMENTS = MEASUREMENT_AXIS.size**2
_LARGEST_BANDED = 255  # cells a side, at which the band fills 140 MB


@kernel
def _cell_kappa(theta: Array, waves: Array, n: int) -> Array:
    kappa = np.zeros(padded_size(n))
    fill_kappa(theta, waves, n, kappa[first_node(n) :])
    return kappa


@kernel
def _observe_banded(theta: Array, waves: Array, n: int, kept: Array) -> Array:
    """A whole evaluation in one compiled call: on a small mesh the calls themselves count.

    `kept` gets kappa, the deviation and the factorisation, one after the other.
    """
    size = padded_size(n)
    kept[:] = 0.0
    fill_kappa(theta, waves, n, kept[first_node(n) : size])
    solve_banded(kept[:size], n, kept[size : 2 * size], kept[2 * size :])
    return interpolate(kept[size : 2 * size], n, MEASUREMENT_AXIS)


@kernel
def _gradient_banded(weights: Array, waves: Array, n: int, kept: Array) -> Array:
    size, adjoint = padded_size(n), spread_weights(weights, n, MEASUREMENT_AXIS)
    solve_again(kept[2 * size :], n, adjoint)
    by_cell = cell_sensitivities(kept[:size], kept[size : 2 * size], adjoint, n)
    return project_on_modes(by_cell, waves, n)


class PoissonModel:
    """Solves div(kappa grad u) = 0 on the unit square, with u = 0 on the left and 1 on the right.

    Calling it with 113 mode coefficients gives u at the 36 measurement points, x running fastest.
    Where no accurate solution is found, the values are NaN. Results depend on the arguments
    alone, and threads may share it.
    """

    def __init__(self, cells: int = 256) -> None:
        self.cells = as_count(cells, "cells")
        self._coarsest = coarsest_cells(self.cells)
        if self._coarsest > _LARGEST_BANDED:
            raise ValueError(
                f"cells={self.cells} cannot be halved down to {_LARGEST_BANDED} or fewer, as "
                "multigrid needs: choose a multiple of a power of two, such as 512"
            )
        self._waves = tabulate_waves((np.arange(self.cells) + 0.5) / self.cells)
        self._banded = self._coarsest == self.cells
        self._kept_size = 2 * padded_size(self.cells) + factors_size(self.cells)
        self._last: tuple[bytes, Any] = (b"", None)  # a parameter, and what its gradient reuses

    def __repr__(self) -> str:
        return f"PoissonModel(cells={self.cells})"

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_last": (b"", None)}

    def __call__(self, theta: ArrayLike) -> Array:
        return self._solve(as_parameter(theta))[0]

    def gradient(self, theta: ArrayLike, weights: ArrayLike) -> Array:
        """Of `weights @ self(theta)`, by one adjoint solve if theta is the one solved last."""
        theta, weights = as_parameter(theta), np.ascontiguousarray(weights, np.float64)
        if weights.shape != (_MEASUREMENTS,):
            raise ValueError(
                f"weights must hold one number for each of the {_MEASUREMENTS} measurements, "
                f"but has shape {weights.shape}"
            )
        solved, kept = self._last  # read once: another thread may replace it
        if solved != theta.tobytes():
            kept = self._solve(theta)[1]
        n = self.cells
        if self._banded:
            return _gradient_banded(weights, self._waves, n, kept)
        # The solver's tolerance is absolute, and made for a solution of size one.
        scale = float(np.abs(weights).max()) or 1.0
        adjoint = self._multigrid(
            kept[0].copy(), spread_weights(weights / scale, n, MEASUREMENT_AXIS)
        )
        return scale * project_on_modes(cell_sensitivities(*kept, adjoint, n), self._waves, n)

    def kappa(self, theta: ArrayLike) -> Array:
        """The coefficient in each cell, taken at its centre and indexed [y, x]."""
        n = self.cells
        padded = _cell_kappa(as_parameter(theta), self._waves, n)
        return padded[first_node(n) :][: n * n].reshape(n, n)

    def solution(self, theta: ArrayLike) -> Array:
        """u at every node, indexed [y, x]."""
        n = self.cells
        kept, size = self._solve(as_parameter(theta))[1], padded_size(n)
        deviation = kept[size : 2 * size] if self._banded else kept[1]
        return interpolate(deviation, n, np.arange(n + 1) / n).reshape(n + 1, n + 1)

    def _solve(self, theta: Array) -> tuple[Array, Any]:
        kept: Any
        if self._banded:
            kept = np.empty(self._kept_size)
            values = _observe_banded(theta, self._waves, self.cells, kept)
        else:
            kappa = _cell_kappa(theta, self._waves, self.cells)
            kept = kappa, self._multigrid(kappa, np.empty(0))
            values = interpolate(kept[1], self.cells, MEASUREMENT_AXIS)
        self._last = theta.tobytes(), kept
        return values, kept

    def _multigrid(self, kappa: Array, load: Array) -> Array:
        return solve_multigrid(kappa, self.cells, self._coarsest, TOLERANCE, MAX_ITERATIONS, load)
