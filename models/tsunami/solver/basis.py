"""Polynomials of degree 2 on the unit interval, held by their values at the Gauss nodes."""

import numpy as np
from numpy.typing import ArrayLike

from .basin import Array

NODES = 3
#: With 2 * degree + 1 sub-cells, the finite-volume scheme is stable at the DG time step.
SUBCELLS = 5

_points, _weights = np.polynomial.legendre.leggauss(NODES)
POINTS, WEIGHTS = (_points + 1) / 2, _weights / 2
_POWERS = np.arange(NODES)
_COEFFICIENTS = np.linalg.inv(POINTS[:, None] ** _POWERS)


def values_at(x: ArrayLike) -> Array:
    """The matrix from nodal values to values at `x`."""
    return np.reshape(x, (-1, 1)) ** _POWERS @ _COEFFICIENTS


DERIVATIVE = _POWERS * POINTS[:, None] ** (_POWERS - 1.0) @ _COEFFICIENTS
#: The derivative in weak form, less the terms at the two ends; `LIFT` holds those.
WEAK_DERIVATIVE = -DERIVATIVE.T * WEIGHTS / WEIGHTS[:, None]
ENDS = values_at([0.0, 1.0])
LIFT = ENDS.T * [-1, 1] / WEIGHTS[:, None]

#: From nodal values to sub-cell averages, and back by least squares. Both keep the mean.
TO_SUBCELLS = np.array([WEIGHTS @ values_at((k + POINTS) / SUBCELLS) for k in range(SUBCELLS)])
FROM_SUBCELLS = np.ascontiguousarray(np.linalg.pinv(TO_SUBCELLS))
