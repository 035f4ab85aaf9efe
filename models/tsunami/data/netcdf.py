"""Finding the one two-dimensional field in a NetCDF file, without loading it."""

import importlib.util
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from .files import DataError, FilePath, first_bytes
from .projection import Array

MAX_AXIS_NODES = 2_000_000

_SCIPY_FORMATS = (b"CDF\x01", b"CDF\x02")
_OTHER_FORMATS = (b"CDF\x05", b"\x89HDF")
_AXIS_NAMES = {
    "x": {"x", "lon", "long", "longitude", "easting"},
    "y": {"y", "lat", "latitude", "northing"},
}
_METRES = {"": 1.0, "m": 1.0, "km": 1e3, "cm": 1e-2, "mm": 1e-3, "ft": 0.3048, "feet": 0.3048}
_METRES |= {
    prefix + word: factor
    for prefix, factor in (("", 1.0), ("kilo", 1e3), ("centi", 1e-2), ("milli", 1e-3))
    for word in ("metre", "metres", "meter", "meters")
}


def is_netcdf(path: FilePath) -> bool:
    return first_bytes(path, 4) in _SCIPY_FORMATS + _OTHER_FORMATS


@contextmanager
def open_field(path: FilePath, names: Sequence[str]) -> Iterator[xr.DataArray]:
    """The file's field, still on disk, with its dimensions in the order (y, x).

    `names` choose among several fields, best first.
    """
    engine = _engine(path)
    try:
        with xr.open_dataset(
            Path(path).expanduser(), engine=engine, decode_times=False, decode_timedelta=False
        ) as dataset:
            yield _find_field(dataset, names, path)
    except DataError:
        raise
    except (OSError, ValueError, TypeError, IndexError, KeyError, RuntimeError) as error:
        raise DataError(
            f"{path} cannot be read as NetCDF; it may be damaged or cut short ({error})."
        ) from error


def axis(field: xr.DataArray, number: int, path: FilePath) -> Array:
    """The coordinates along y (`number` 0) or x (1), in the file's order."""
    name = field.dims[number]
    if field.shape[number] > MAX_AXIS_NODES:
        raise DataError(f"{path}: {name} has more than the limit of {MAX_AXIS_NODES} nodes.")
    values = field[name].to_numpy().astype(float)
    if not np.isfinite(values).all() or np.unique(values).size < 2:
        raise DataError(f"{path}: {name} needs two or more different values and no missing ones.")
    return values


def metres_per_unit(variable: xr.DataArray, path: FilePath) -> float:
    """The length of the variable's `units`; metres if it names none."""
    units = str(variable.attrs.get("units", "")).strip().lower()
    first_word = (units.split() or [""])[0]  # as in "meters above sea level"
    if first_word not in _METRES:
        raise DataError(f"{path}: {variable.name} is in {units!r}; use m, km, cm, mm or ft.")
    return _METRES[first_word]


def load_metres(
    field: xr.DataArray, rows: NDArray[np.intp], columns: NDArray[np.intp], path: FilePath
) -> NDArray[np.float32]:
    """The given rows and columns in metres, positive up, with NaN where the file has no value."""
    # Evenly spaced runs are read as slices, the only access that is quick in every format.
    values = np.block(
        [[_load(field, down, across) for across in _runs(columns)] for down in _runs(rows)]
    )
    values[~(np.abs(values) < 1e30)] = np.nan  # NetCDF's default fill, which has no attribute
    down = str(field.attrs.get("positive", "")).lower() == "down"
    return values * np.float32(metres_per_unit(field, path) * (-1 if down else 1))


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
    signature = first_bytes(path, 4)
    if signature in _SCIPY_FORMATS:
        return "scipy"
    if signature not in _OTHER_FORMATS:
        packed = signature.startswith((b"PK", b"\x1f\x8b"))
        advice = "Unpack it first." if packed else "Convert it, or download it as NetCDF."
        raise DataError(f"{path} is not a NetCDF file. {advice}")
    if importlib.util.find_spec("netCDF4") is None:
        raise DataError(f"{path} is NetCDF-4, which needs: pip install 'mlmc-dask[netcdf]'")
    return "netcdf4"


def _direction(coordinate: xr.DataArray) -> str | None:
    units = str(coordinate.attrs.get("units", "")).lower()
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
