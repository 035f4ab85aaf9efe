"""Relief and displacement as functions of projected metres."""

from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.ndimage import map_coordinates

from .projection import Array, Box, Projection


@dataclass(frozen=True, eq=False)
class Grid:
    """Bilinear interpolation of `values[row, column]` at ascending `x[column]` and `y[row]`.

    Points beyond the grid take the value at its edge.
    """

    x: Array
    y: Array
    values: NDArray[np.float32]

    def __call__(self, x: ArrayLike, y: ArrayLike) -> Array:
        x, y = np.broadcast_arrays(x, y)
        columns = np.interp(x.ravel(), self.x, np.arange(self.x.size))
        rows = np.interp(y.ravel(), self.y, np.arange(self.y.size))
        values = map_coordinates(self.values, [rows, columns], float, order=1, mode="nearest")
        return values.reshape(x.shape)

    def __repr__(self) -> str:
        return f"Grid({self.x.size} x {self.y.size} nodes)"


@dataclass(frozen=True, eq=False)
class Relief:
    """`relief(x, y)`: metres above sea level, so the sea floor is negative."""

    grid: Grid  # in degrees, with longitudes within 180° of the projection's centre
    projection: Projection = field(repr=False)

    def __call__(self, x: ArrayLike, y: ArrayLike) -> Array:
        return self.grid(*self.projection.to_degrees(x, y))


@dataclass(frozen=True, eq=False)
class Displacement:
    """`displacement(x, y)`: uplift of the sea floor in metres, zero outside `box`.

    The source shifted by (dx, dy) is `displacement(x - dx, y - dy)`.
    """

    grid: Grid  # in projected metres

    @property
    def box(self) -> Box:
        x, y = self.grid.x, self.grid.y
        return Box(float(x[0]), float(x[-1]), float(y[0]), float(y[-1]))

    def __call__(self, x: ArrayLike, y: ArrayLike) -> Array:
        x, y = np.broadcast_arrays(x, y)
        box = self.box
        # The source covers a small part of the domain, so most points need no interpolation.
        inside = (x >= box.x_min) & (x <= box.x_max) & (y >= box.y_min) & (y <= box.y_max)
        uplift = np.zeros(x.shape)
        uplift[inside] = self.grid(x[inside], y[inside])
        return uplift
