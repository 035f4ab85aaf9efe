"""The forward model: from mode coefficients to the solution at the measurement points."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from .banded import solve_banded
from .field import as_count, as_parameter, fill_kappa, tabulate_waves
from .mesh import first_node, interpolate, padded_size
from .multigrid import MAX_ITERATIONS, TOLERANCE, coarsest_cells, solve_multigrid
from .simd import Array, kernel

MEASUREMENT_AXIS = np.array([2, 7, 13, 19, 25, 30]) / 32
_LARGEST_BANDED = 255  # cells a side, at which the band fills 140 MB


@kernel
def _cell_kappa(theta: Array, waves: Array, n: int) -> Array:
    kappa = np.zeros(padded_size(n))
    fill_kappa(theta, waves, n, kappa[first_node(n) :])
    return kappa


@kernel
def _observe_banded(theta: Array, waves: Array, n: int) -> Array:
    """A whole evaluation in one compiled call: on a small mesh the calls themselves count."""
    return interpolate(solve_banded(_cell_kappa(theta, waves, n), n), n, MEASUREMENT_AXIS)


class PoissonModel:
    """Solves div(kappa grad u) = 0 on the unit square, with u = 0 on the left and 1 on the right.

    Calling it with 113 mode coefficients gives u at the 36 measurement points, x running fastest.
    Where no accurate solution is found, the values are NaN. It keeps no state between calls, so
    threads may share it.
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

    def __repr__(self) -> str:
        return f"PoissonModel(cells={self.cells})"

    def __call__(self, theta: ArrayLike) -> Array:
        if self._banded:
            return _observe_banded(as_parameter(theta), self._waves, self.cells)
        return interpolate(self._deviation(theta), self.cells, MEASUREMENT_AXIS)

    def kappa(self, theta: ArrayLike) -> Array:
        """The coefficient in each cell, taken at its centre and indexed [y, x]."""
        n = self.cells
        padded = _cell_kappa(as_parameter(theta), self._waves, n)
        return padded[first_node(n) :][: n * n].reshape(n, n)

    def solution(self, theta: ArrayLike) -> Array:
        """u at every node, indexed [y, x]."""
        n = self.cells
        return interpolate(self._deviation(theta), n, np.arange(n + 1) / n).reshape(n + 1, n + 1)

    def _deviation(self, theta: ArrayLike) -> Array:
        kappa = _cell_kappa(as_parameter(theta), self._waves, self.cells)
        if self._banded:
            return solve_banded(kappa, self.cells)
        return solve_multigrid(kappa, self.cells, self._coarsest, TOLERANCE, MAX_ITERATIONS)
