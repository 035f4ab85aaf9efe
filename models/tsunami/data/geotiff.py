"""GeoTIFF, read through Rasterio."""

import importlib.util
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .files import DataError, FilePath, first_bytes
from .raster import Axis, Indices, Raster, check_size, checked, metres_per_unit

_SIGNATURES = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
_VALUES_AT_ONCE = 4_000_000


def is_tiff(path: FilePath) -> bool:
    return first_bytes(path, 4) in _SIGNATURES


@contextmanager
def open_geotiff(path: FilePath) -> Iterator[Raster]:
    """The one band, still on disk. A projected image is resampled in longitude and latitude."""
    if importlib.util.find_spec("rasterio") is None:
        raise DataError(f"{path} is a TIFF file, which needs: pip install 'mlmc-dask[geotiff]'")
    import rasterio
    from rasterio.enums import Resampling
    from rasterio.errors import NotGeoreferencedWarning, RasterioError
    from rasterio.vrt import WarpedVRT

    try:
        with ExitStack() as stack:
            with warnings.catch_warnings(action="ignore", category=NotGeoreferencedWarning):
                file = Path(path).expanduser().absolute()
                image = stack.enter_context(rasterio.open(file, driver="GTiff"))
            _check_is_heights(image, path)
            unit = metres_per_unit("its band", image.units[0] or "", path)
            scale, offset = unit * image.scales[0], unit * image.offsets[0]
            if image.crs and not (image.crs.is_geographic and image.transform.is_rectilinear):
                options = {"resampling": Resampling.bilinear, "nodata": np.nan, "dtype": "float32"}
                image = stack.enter_context(WarpedVRT(image, crs="EPSG:4326", **options))
            check_size("a side", max(image.shape), path)
            # GDAL's transform leads to the corners of pixels, however the file registers them.
            place, units = image.transform, "degrees" if image.crs else ""
            x = Axis("x", place.c + place.a * (np.arange(image.width) + 0.5), units)
            y = Axis("y", place.f + place.e * (np.arange(image.height) + 0.5), units)
            yield Raster(checked(x, path), checked(y, path), partial(_load, image, scale, offset))
    except RasterioError as error:
        raise DataError(
            f"{path} cannot be read as GeoTIFF; it may be damaged or cut short ({error})."
        ) from error


def _check_is_heights(image: Any, path: FilePath) -> None:
    if image.count != 1 or image.dtypes[0] == "uint8":
        raise DataError(
            f"{path} has {image.count} band(s) of {image.dtypes[0]}, as a picture has, and one "
            "band of heights is needed. Download the grid of values, not the shaded map."
        )
    if image.transform.is_identity or not (image.crs or image.transform.is_rectilinear):
        raise DataError(f"{path} is a TIFF image that does not say where on Earth it lies.")


def _load(
    image: Any, scale: float, offset: float, rows: Indices, columns: Indices
) -> NDArray[np.float32]:
    """In strips, so that a thinned grid is never in memory whole."""
    values = np.empty((rows.size, columns.size), np.float32)
    # Columns on both sides of the image's seam are two runs, with the rest of the world between.
    breaks = np.flatnonzero(np.abs(np.diff(columns)) > image.width / 2) + 1
    for run in np.split(np.arange(columns.size), breaks):
        left, right = int(columns[run].min()), int(columns[run].max()) + 1
        strips = rows // max(_VALUES_AT_ONCE // (right - left), 1)
        for strip in np.unique(strips):
            inside = np.flatnonzero(strips == strip)
            top, bottom = int(rows[inside].min()), int(rows[inside].max()) + 1
            block = image.read(1, window=((top, bottom), (left, right)), masked=True)
            block = block[np.ix_(rows[inside] - top, columns[run] - left)]
            values[np.ix_(inside, run)] = block.astype(float).filled(np.nan) * scale + offset
    return values
