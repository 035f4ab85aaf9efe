"""Finding the one two-dimensional field in a NetCDF file, without loading it."""

import importlib.util
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from pathlib import Path

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from .files import DataError, FilePath, first_bytes
from .raster import Axis, Raster, check_size, checked, metres_per_unit

_SCIPY_FORMATS = (b"CDF\x01", b"CDF\x02")
_OTHER_FORMATS = (b"CDF\x05", b"\x89HDF")
_AXIS_NAMES = {
    "x": {"x", "lon", "long", "longitude", "easting"},
    "y": {"y", "lat", "latitude", "northing"},
}


def is_netcdf(path: FilePath) -> bool:
    return first_bytes(path, 4) in _SCIPY_FORMATS + _OTHER_FORMATS


@contextmanager
def open_netcdf(path: FilePath, names: Sequence[str]) -> Iterator[Raster]:
    """The file's field, still on disk. `names` choose among several, best first."""
    engine = _engine(path)
    try:
        with xr.open_dataset(
            Path(path).expanduser(), engine=engine, decode_times=False, decode_timedelta=False
        ) as dataset:
            field = _find_field(dataset, names, path)
            y, x = (_axis(field[name], path) for name in field.dims)
            unsigned = str(field.name).lower() == "depth" and "positive" not in field.attrs
            yield Raster(x, y, partial(_load_metres, field, path), unsigned)
    except DataError:
        raise
    except (OSError, ValueError, TypeError, IndexError, KeyError, RuntimeError) as error:
        raise DataError(
            f"{path} cannot be read as NetCDF; it may be damaged or cut short ({error})."
        ) from error


def _units(variable: xr.DataArray) -> str:
    return str(variable.attrs.get("units", "")).strip().lower()


def _axis(coordinate: xr.DataArray, path: FilePath) -> Axis:
    name = str(coordinate.name)
    check_size(name, coordinate.size, path)
    units = _units(coordinate) or ("degrees" if name.lower().startswith(("lon", "lat")) else "")
    return checked(Axis(name, coordinate.to_numpy().astype(float), units), path)


def _load_metres(
    field: xr.DataArray, path: FilePath, rows: NDArray[np.intp], columns: NDArray[np.intp]
) -> NDArray[np.float32]:
    """The given rows and columns in metres, positive up, with NaN where the file has no value."""
    # Evenly spaced runs are read as slices, the only access that is quick in every format.
    values = np.block(
        [[_load(field, down, across) for across in _runs(columns)] for down in _runs(rows)]
    )
    values[~(np.abs(values) < 1e30)] = np.nan  # NetCDF's default fill, which has no attribute
    down = str(field.attrs.get("positive", "")).lower() == "down"
    unit = metres_per_unit(str(field.name), _units(field), path)
    return values * np.float32(-unit if down else unit)


def _load(field: xr.DataArray, rows: slice, columns: slice) -> NDArray[np.float32]:
    return field[rows, columns].to_numpy().astype(np.float32)


def _runs(indices: NDArray[np.intp]) -> list[slice]:
    runs, start = [], 0
    while start < indices.size:
        steps = np.diff(indices[start:])
        step = int(steps[0]) if steps.size and steps[0] else 1
        count = 1 + int(np.argmax(np.append(steps, 0) != step))
        stop = int(indices[start + count - 1]) + (1 if step > 0 else -1)
        runs.append(slice(int(indices[start]), stop if stop >= 0 else None, step))
        start += count
    return runs


def _engine(path: FilePath) -> str:
    if first_bytes(path, 4) in _SCIPY_FORMATS:
        return "scipy"
    if importlib.util.find_spec("netCDF4") is None:
        raise DataError(f"{path} is NetCDF-4, which needs: pip install 'mlmc-dask[netcdf]'")
    return "netcdf4"


def _direction(coordinate: xr.DataArray) -> str | None:
    units = _units(coordinate)
    for direction, side in ("x", "e"), ("y", "n"):
        if (
            str(coordinate.name).lower() in _AXIS_NAMES[direction]
            or str(coordinate.attrs.get("axis", "")).lower() == direction
            or units.startswith((f"degrees_{side}", f"degree_{side}"))
        ):
            return direction
    return None


def _find_field(dataset: xr.Dataset, names: Sequence[str], path: FilePath) -> xr.DataArray:
    axes = {
        _direction(dataset[name]): name
        for name, variable in dataset.variables.items()
        if variable.ndim == 1
    }
    found = ", ".join(map(str, dataset.variables)) or "nothing"
    if "x" not in axes or "y" not in axes or dataset[axes["x"]].dims == dataset[axes["y"]].dims:
        raise DataError(
            f"{path} needs a grid with one-dimensional axes named lon and lat, or x and y. "
            f"It holds {found}."
        )
    x, y = axes["x"], axes["y"]
    dataset = dataset.set_coords([x, y]).swap_dims({dataset[a].dims[0]: a for a in (x, y)})
    fields = {
        str(name).lower(): variable
        for name, variable in dataset.data_vars.items()
        if {x, y} <= set(variable.dims)
    }
    chosen = next((name for name in names if name in fields), None)
    if chosen is None and len(fields) != 1:
        raise DataError(
            f"{path} needs one field over {x} and {y}, or one named {', '.join(names)}. "
            f"It holds {found}."
        )
    field = fields[chosen or next(iter(fields))]
    others = [dimension for dimension in field.dims if dimension not in (x, y)]
    for dimension in others:
        if field.sizes[dimension] != 1:
            raise DataError(
                f"{path}: {field.name} has {field.sizes[dimension]} layers along {dimension}. "
                "Keep only the one to use."
            )
    return field.squeeze(others, drop=True).transpose(y, x)
