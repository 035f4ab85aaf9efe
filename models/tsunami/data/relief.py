"""Reading the part of a relief file that lies under the domain."""

import math

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import distance_transform_edt

from .fields import Grid, Relief
from .files import DataError, FilePath
from .grids import open_grid
from .projection import Array, Box, Projection

MAX_NODES = 2048  # along each axis; finer files are thinned, since every worker gets a copy
MAX_MISSING = 0.01  # the share of the domain that may be filled in from neighbouring nodes
DEPTHS_ADVICE = (
    "If the sea floor is positive in the file, as in GeoClaw's negative topo types, convert it "
    "with python -m mlmc_dask_models.tsunami.data.crop_relief --depths."
)

_NAMES = ("elevation", "z", "band1", "topo", "altitude", "rose", "bathymetry", "height", "depth")
_HIGHEST_RELIEF = 12_000.0  # anything beyond is a fill value that the file does not declare


def read_relief(path: FilePath, projection: Projection, domain: Box) -> Relief:
    """The relief under `domain`, from a longitude-latitude grid of any size."""
    grid = read_region(path, *projection.extent(domain))
    missing = np.isnan(grid.values)
    if missing.any():
        x, y = projection.to_metres(grid.x, grid.y[:, None])
        used = (x >= domain.x_min) & (x <= domain.x_max) & (y >= domain.y_min) & (y <= domain.y_max)
        share = missing[used].mean() if used.any() else 1.0
        if share > MAX_MISSING:
            raise DataError(
                f"{path} has no value for {share:.1%} of the domain; up to {MAX_MISSING:.0%} is "
                "filled in. Use a grid that covers both land and sea, such as GEBCO or ETOPO."
            )
        nearest = distance_transform_edt(missing, return_distances=False, return_indices=True)
        grid = Grid(grid.x, grid.y, grid.values[tuple(nearest)])
    if grid.values.min() >= 0:
        raise DataError(f"{path} has no sea in the domain. {DEPTHS_ADVICE}")
    return Relief(grid, projection)


def read_region(
    path: FilePath,
    west: float,
    east: float,
    south: float,
    north: float,
    every: int = 1,
    depths: bool = False,
) -> Grid:
    """The nodes that cover a region, in degrees, with NaN where the file has no value.

    `east` exceeds `west` even across the date line, and the result keeps that longitude range.
    With `depths`, the file's values are positive downwards.
    """
    with open_grid(path, _NAMES) as raster:
        if raster is None:
            raise DataError(
                f"{path} is not a grid in any of the formats for relief: NetCDF, GeoTIFF, ESRI "
                "ASCII, GeoClaw's topo types, or lines of longitude, latitude and height."
            )
        if raster.moves:
            raise DataError(
                f"{path} has times, as a dtopo file has: it is the sea floor's motion, not relief."
            )
        lat, lon = raster.y.nodes, raster.x.nodes
        if np.abs(lat).max() > 90.5 or np.abs(lon).max() > 720:
            raise DataError(
                f"{path}: relief must be on a grid of longitude and latitude in degrees, "
                f"but {raster.y.name} runs from {lat.min():g} to {lat.max():g} "
                f"and {raster.x.name} from {lon.min():g} to {lon.max():g}."
            )
        near_lon = wrap_longitudes(lon, (west + east) / 2)
        rows, columns = _covering(lat, south, north, every), _covering(near_lon, west, east, every)
        if rows is None or columns is None:
            raise DataError(
                f"{path} covers longitudes {lon[0]:g} to {lon[-1]:g} and latitudes {lat.min():g} "
                f"to {lat.max():g}, but {west:.2f} to {east:.2f} and {south:.2f} to {north:.2f} "
                "are needed. Use a larger grid or a smaller domain."
            )
        values = raster.load(rows, columns)
    if depths:
        values = -values
    elif raster.unsigned_depth:
        raise DataError(
            f'{path}: the sign of "depth" is ambiguous. If the sea floor is negative, call it '
            f'"elevation". {DEPTHS_ADVICE}'
        )
    values[np.abs(values) > _HIGHEST_RELIEF] = np.nan
    return Grid(near_lon[columns], lat[rows], values)


def wrap_longitudes(lon: Array, centre: float) -> Array:
    """The same meridians, numbered within 180° of `centre`."""
    return lon - 360 * np.round((lon - centre) / 360)


def _covering(nodes: Array, low: float, high: float, every: int) -> NDArray[np.intp] | None:
    """Indices of the ascending nodes that span low to high, or None if the axis does not."""
    # A global grid may hold its seam twice.
    ascending, order = np.unique(nodes.round(9), return_index=True)
    spacing = np.median(np.diff(ascending))
    first = max(int(np.searchsorted(ascending, low + 1e-6, "right")) - 1, 0)
    last = min(int(np.searchsorted(ascending, high - 1e-6)), ascending.size - 1)
    # Cell-centred grids stop half a cell short of the region they were cut for.
    covered = ascending[first] - spacing <= low and high <= ascending[last] + spacing
    if not covered or first >= last or np.diff(ascending[first : last + 1]).max() > 10 * spacing:
        return None
    step = max(every, math.ceil((last - first) / (MAX_NODES - 1)))
    return order[np.append(np.arange(first, last, step), last)]
