"""The sea floor, and the constants of a shallow-water problem."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike, NDArray

Array = NDArray[np.float64]
Extent = tuple[float, float, float, float]
Boundary = Literal["wall", "open"]


def cell_centres(extent: Extent, shape: tuple[int, ...]) -> tuple[Array, Array]:
    """The x and the y of the centres of a grid with `shape` = (rows, columns)."""
    west, east, south, north = extent
    rows, columns = shape
    return (
        west + (np.arange(columns) + 0.5) * ((east - west) / columns),
        south + (np.arange(rows) + 0.5) * ((north - south) / rows),
    )


@dataclass(frozen=True, eq=False)
class Basin:
    """A rectangle of sea floor, in metres and seconds.

    `bed[row, column]` is the mean elevation of a cell above sea level; rows go north. `extent` is
    (west, east, south, north). A "wall" reflects waves, and beyond an "open" boundary lies a sea at
    rest at level zero, which absorbs them. Water no deeper than `dry_depth` does not move.
    """

    bed: Array
    extent: Extent
    boundary: Boundary = "wall"
    gravity: float = 9.81
    dry_depth: float = 1e-6

    def __post_init__(self) -> None:
        object.__setattr__(self, "bed", np.ascontiguousarray(self.bed, dtype=float))
        if self.bed.ndim != 2 or min(self.bed.shape) < 2:
            raise ValueError(f"bed needs at least 2 rows and 2 columns, not shape {self.bed.shape}")
        self.field("bed", self.bed)
        west, east, south, north = self.extent
        if not (west < east and south < north):
            raise ValueError(f"extent must be (west, east, south, north), not {self.extent}")
        if self.boundary not in ("wall", "open"):
            raise ValueError(f"boundary must be 'wall' or 'open', not {self.boundary!r}")
        for name in "gravity", "dry_depth":
            if not getattr(self, name) > 0:
                raise ValueError(f"{name} must be positive, not {getattr(self, name)}")

    @property
    def spacing(self) -> tuple[float, float]:
        """The width of a cell in x and in y."""
        west, east, south, north = self.extent
        return (east - west) / self.bed.shape[1], (north - south) / self.bed.shape[0]

    def field(self, name: str, values: ArrayLike) -> Array:
        """`values` as a finite array of the bed's shape."""
        array = np.asarray(values, dtype=float)
        if array.ndim and array.shape != self.bed.shape:
            raise ValueError(f"{name} has shape {array.shape}, but the bed has {self.bed.shape}")
        if not np.isfinite(array).all():
            raise ValueError(f"{name} holds NaN or infinite values")
        return np.broadcast_to(array, self.bed.shape)

    def locate(self, points: ArrayLike) -> tuple[Array, Array]:
        """The row and column of each (x, y), in cell widths from the south-west corner."""
        x, y = np.asarray(points, dtype=float).reshape(-1, 2).T
        west, east, south, north = self.extent
        inside = (west <= x) & (x <= east) & (south <= y) & (y <= north)
        if not inside.all():
            k = inside.argmin()
            raise ValueError(f"the gauge at ({x[k]:g}, {y[k]:g}) is outside {self.extent}")
        return (y - south) / self.spacing[1], (x - west) / self.spacing[0]
