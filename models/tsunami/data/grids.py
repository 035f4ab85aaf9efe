"""Opening a grid in any of the formats, which are told apart by their content."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from .files import FilePath
from .geotiff import is_tiff, open_geotiff
from .netcdf import is_netcdf, open_netcdf
from .raster import Raster
from .text_grids import read_text_grid


@contextmanager
def open_grid(path: FilePath, names: Sequence[str]) -> Iterator[Raster | None]:
    """The file's field, or None if it is text of another kind.

    `names` choose among several fields of a NetCDF file, best first.
    """
    if is_netcdf(path):
        with open_netcdf(path, names) as raster:
            yield raster
    elif is_tiff(path):
        with open_geotiff(path) as raster:
            yield raster
    else:
        yield read_text_grid(path)
