"""The sea-floor displacement, from a grid or from fault patches.

Either way it is tabulated once in projected metres, so that sampling it is cheap.
"""

import math
from collections.abc import Sequence

import numpy as np

from .faults import read_faults
from .fields import Displacement, Grid
from .files import DataError, FilePath
from .grids import open_grid
from .okada import Patch, uplift
from .projection import Array, Projection
from .raster import Raster, metres_per_unit
from .relief import MAX_NODES, wrap_longitudes

MAX_UPLIFT = 200.0
MAX_REACH = 3_000e3  # of a source from the epicentre

_NAMES = ("uplift", "displacement", "dz", "uz", "z", "deformation", "dtopo", "band1")
_FAULT_GRID_NODES = 100_000
_FEWEST_NODES = 401  # along each axis of a resampled grid


def read_displacement(
    path: FilePath, projection: Projection, fault_point: str | None = None
) -> Displacement:
    """Read the uplift of the sea floor from a grid or a fault model, whichever the file is.

    Parameters
    ----------
    path
        A grid (NetCDF, GeoTIFF, ESRI ASCII or GeoClaw's dtopo), a finite-fault model (.param,
        .fsp or UCSB's), or a table of patches.
    projection
        That of the event.
    fault_point
        The point of a patch that a table gives, if it does not say so itself: "top", "centre",
        "bottom", "corner" or "sift".

    Returns
    -------
    Displacement
        The final uplift in metres, as a function of projected metres.

    Examples
    --------
    >>> uplift = read_displacement("basic_inversion.param", tohoku().projection)  # doctest: +SKIP
    >>> event = dataclasses.replace(tohoku(), displacement=uplift)  # doctest: +SKIP
    """
    with open_grid(path, _NAMES) as raster:
        if raster and fault_point is not None:
            raise DataError(f"{path} is a grid, and fault_point applies only to fault tables.")
        displacement = _from_grid(raster, path, projection) if raster else None
    if displacement is None:
        patches = read_faults(path, projection, fault_point)
        _check_reach(max(math.hypot(patch.x, patch.y) for patch in patches), path)
        displacement = tabulate(patches)
    largest = np.abs(displacement.grid.values).max()
    if largest == 0:
        raise DataError(f"{path} does not move the sea floor: its displacement is zero everywhere.")
    if largest > MAX_UPLIFT:
        raise DataError(
            f"{path} moves the sea floor by {largest:.0f} m, over the limit of {MAX_UPLIFT:.0f} m. "
            "Check its units and its fill value, and that it is not the relief."
        )
    return displacement


def tabulate(patches: Sequence[Patch]) -> Displacement:
    """The uplift above the patches, on a grid around them."""
    corners = np.concatenate([_corners(patch) for patch in patches])
    low, high = corners.min(axis=0), corners.max(axis=0)
    # The uplift decays over a few times the fault's depth or width, whichever is more.
    deepest = max(p.top_depth + p.width * math.sin(math.radians(p.dip)) for p in patches)
    margin = max(4 * deepest, 0.6 * (high - low).min())
    low, high = low - margin, high + margin
    spacing = math.sqrt((high - low).prod() / _FAULT_GRID_NODES)
    x, y = (np.linspace(a, b, round((b - a) / spacing) + 1) for a, b in zip(low, high, strict=True))
    values = sum(uplift(patch, x, y[:, None]) for patch in patches if patch.slip)
    # Fading to zero at the rim leaves no step in the sea surface there.
    values = values * _fade(x, margin / 3) * _fade(y, margin / 3)[:, None]
    return Displacement(Grid(x, y, values.astype(np.float32)))


def _corners(patch: Patch) -> Array:
    sin, cos = math.sin(math.radians(patch.strike)), math.cos(math.radians(patch.strike))
    along = np.array([-1, 1, -1, 1]) * patch.length / 2
    across = np.array([0, 0, 1, 1]) * patch.width * math.cos(math.radians(patch.dip))
    return np.column_stack(
        [patch.x + along * sin + across * cos, patch.y + along * cos - across * sin]
    )


def _fade(nodes: Array, width: float) -> Array:
    inward = np.minimum(nodes - nodes[0], nodes[-1] - nodes)
    return np.sin(np.pi / 2 * np.minimum(inward / width, 1)) ** 2


def _from_grid(raster: Raster, path: FilePath, projection: Projection) -> Displacement:
    if in_degrees := _in_degrees(raster, projection, path):
        x, y = wrap_longitudes(raster.x.nodes, projection.lon), raster.y.nodes
    else:
        x, y = (a.nodes * metres_per_unit(a.name, a.units, path) for a in (raster.x, raster.y))
    rows, columns = (
        np.unique(nodes.round(9), return_index=True)[1][:: math.ceil(nodes.size / MAX_NODES)]
        for nodes in (y, x)
    )
    grid = Grid(x[columns], y[rows], np.nan_to_num(raster.load(rows, columns)))
    if grid.values.any():
        grid = _trimmed(grid)
    nodes = (grid.x, grid.y[:, None])
    east, north = projection.to_metres(*nodes) if in_degrees else nodes
    _check_reach(float(np.hypot(east, north).flat[np.abs(grid.values).argmax()]), path)
    return Displacement(_projected(grid, east, north, projection) if in_degrees else grid)


def _in_degrees(raster: Raster, projection: Projection, path: FilePath) -> bool:
    if raster.x.units:
        return raster.x.units.startswith("deg")
    x, y = raster.x.nodes, raster.y.nodes
    if max(np.ptp(x), np.ptp(y)) >= 5_000:  # a smaller source cannot be in metres
        return False
    # Kilometres count from the epicentre. They are ruled out if, as degrees, the grid is small
    # enough for a source and lies at the epicentre.
    if np.abs(y).max() <= 90 and np.abs(x).max() <= 360 and max(np.ptp(x), np.ptp(y)) <= 60:
        _check_reach(float(np.hypot(*projection.to_metres(x.mean(), y.mean()))), path)
        return True
    raise DataError(
        f"{path}: {raster.x.name} runs from {x.min():g} to {x.max():g}, which could be degrees or "
        "kilometres. Look up which, and save it as NetCDF with that units attribute on its axes."
    )


def _trimmed(grid: Grid) -> Grid:
    """The grid without its border of zeros, but for one node on each side."""
    rows, columns = (
        slice(max(moved[0] - 1, 0), moved[-1] + 2)
        for moved in (np.flatnonzero(grid.values.any(axis=number)) for number in (1, 0))
    )
    return Grid(grid.x[columns], grid.y[rows], grid.values[rows, columns].copy())


def _projected(grid: Grid, east: Array, north: Array, projection: Projection) -> Grid:
    """A grid in degrees, whose nodes project to (east, north), resampled in metres."""
    # At least twice as fine, so that interpolating a second time smooths little.
    x, y = (
        np.linspace(metres.min(), metres.max(), np.clip(2 * nodes.size, _FEWEST_NODES, MAX_NODES))
        for metres, nodes in ((east, grid.x), (north, grid.y))
    )
    zero_outside = Displacement(grid)
    return Grid(x, y, zero_outside(*projection.to_degrees(x, y[:, None])).astype(np.float32))


def _check_reach(distance: float, path: FilePath) -> None:
    if distance > MAX_REACH:
        raise DataError(
            f"{path} puts the source {distance / 1e3:.0f} km from the epicentre, over the limit of "
            f"{MAX_REACH / 1e3:.0f} km. Check that the epicentre is (longitude, latitude), and "
            "that a grid in metres is measured from it."
        )
