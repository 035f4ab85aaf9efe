"""Cut a region out of a relief grid, as a small classic NetCDF file that SciPy can read."""

import argparse
from pathlib import Path

import numpy as np
import xarray as xr

from .files import DataError, FilePath
from .relief import MAX_NODES, read_region

_FILL = -32768


def crop(
    source: FilePath,
    target: FilePath,
    region: tuple[float, float, float, float],
    every: int,
    credit: str,
    depths: bool = False,
) -> None:
    """Write every `every`-th node of the region (west, east, south, north), in whole metres."""
    west, east, south, north = region
    east = east if east > west else east + 360
    grid = read_region(source, west, east, south, north, every, depths)
    with xr.Dataset(
        {"elevation": (("lat", "lon"), np.round(grid.values), {"units": "m", "positive": "up"})},
        coords={
            "lon": ("lon", grid.x, {"units": "degrees_east"}),
            "lat": ("lat", grid.y, {"units": "degrees_north"}),
        },
        attrs={"source": credit or Path(source).name, "Conventions": "CF-1.6"},
    ) as dataset:
        encoding = {"elevation": {"dtype": "int16", "_FillValue": _FILL}}
        dataset.to_netcdf(target, engine="scipy", encoding=encoding)


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("source", help="a grid such as ETOPO or GEBCO")
    parser.add_argument("target", help="the file to write")
    parser.add_argument(
        "--region", type=float, nargs=4, required=True, metavar=("WEST", "EAST", "SOUTH", "NORTH")
    )
    parser.add_argument(
        "--every", type=int, default=1, help=f"keep every so many nodes, {MAX_NODES} a side at most"
    )
    parser.add_argument("--credit", default="", help="the producer, to be stored in the file")
    parser.add_argument("--depths", action="store_true", help="the sea floor is positive in it")
    options = parser.parse_args(arguments)
    try:
        crop(
            options.source,
            options.target,
            options.region,
            options.every,
            options.credit,
            options.depths,
        )
    except (DataError, OSError) as error:
        parser.error(str(error))


if __name__ == "__main__":
    main()
