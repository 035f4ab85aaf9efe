"""Reading a store, finished or not. Only what the last checkpoint counts is ever returned."""

from __future__ import annotations

import itertools
import json
import math
import os
import zipfile
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
import zarr

from ..checks import Array, shown
from ..control.record import POSTERIOR, Record
from ..errors import StoreError
from . import codec, layout
from .schema import FORMAT

_COLUMNS = ("theta", "log_density", "coarse_theta", "qoi", "weight", "noise_std")
_SLAB_NUMBERS = 1 << 20


def as_path(store: Any) -> Path:
    if not isinstance(store, str | os.PathLike) or not str(store):
        raise TypeError(f'store must be a path, such as "run.zarr", not {shown(store)}')
    if "://" in str(store):
        raise ValueError(f"store={store!r} must be on a file system, not a URL")
    path = Path(store).expanduser().resolve()
    if "::" in str(path) and not (path / "zarr.json").exists():
        raise ValueError(
            f'The store {path} has "::" in its path, which xarray takes for a chain of URLs: '
            "choose a path without it"
        )
    return path


def read_part(store: Path, part: str) -> Any:
    check_format(store)
    try:
        return codec.read_archive(layout.checkpoint_file(store), part)
    except (OSError, ValueError, KeyError, TypeError, zipfile.BadZipFile) as error:
        raise StoreError(f"The checkpoint in {store} is damaged or missing: {error!r}") from error


def check_format(store: Path) -> dict[str, Any]:
    """Returns the store's attributes."""
    if not store.exists():
        raise StoreError(f"There is no store at {store}")
    try:
        attributes = json.loads((store / "zarr.json").read_text())["attributes"]
        version = attributes[layout.FORMAT_KEY]
    except PermissionError as error:
        raise StoreError(f"{store} cannot be read: {error}") from error
    except (OSError, ValueError, KeyError, TypeError):
        raise StoreError(f"{store} is not a store written by mlmc-dask") from None
    if not isinstance(version, int) or version > FORMAT:
        raise StoreError(
            f"{store} has format {version}, and this mlmc-dask reads up to {FORMAT}: upgrade it"
        )
    return attributes


def check_run(store: Path, record: Record) -> None:
    if store.exists() and (check_format(store).get(layout.RUN_KEY) or None) != record.run_id:
        raise StoreError(
            f"{store} now holds another run, so this result's draws are gone. Give each run a "
            "store of its own, or read result.posterior before you remove one"
        )


def read_draws(
    store: Path,
    record: Record,
    group: str,
    rows: int,
    every: int = 1,
    columns: tuple[str, ...] = _COLUMNS,
) -> xr.Dataset:
    """The first `rows` draws of every chain in a group, or one in `every` of those."""
    check_run(store, record)
    level, chains = layout.level_of(record, group), len(record.draws[group])
    variables, overflowed = {}, "unconstrained" in record.diagnoses  # such draws may be NaN
    for column in columns:
        if column == "qoi" and group != POSTERIOR:  # kept in some runs only, for quantiles
            continue
        if (store / group / column / "zarr.json").exists():
            array = zarr.open_array(store / group / column, mode="r")
            values = np.asarray(array[:chains, :rows:every])
            unwritten = column == "theta" and not overflowed and np.isnan(values).any()
            if array.shape[1] < rows or unwritten:
                raise _lacking(store, group)
            labels = layout.column_labels(record, level, column)
            variables[column] = layout.labelled(values, labels, ("chain", "draw"))
    if "theta" not in variables:
        raise StoreError(f"The draws in {store / group} are gone")
    return xr.Dataset(variables, {"chain": np.arange(chains), "draw": np.arange(0, rows, every)})


def read_column(
    store: Path,
    record: Record,
    group: str,
    rows: int,
    every: int,
    column: str,
    entries: slice | np.ndarray = slice(None),
) -> Array:
    """By (chain, draw, entry), without ever holding much more than the chosen flat entries."""
    if not (store / group / column / "zarr.json").exists():
        raise StoreError(f"The draws in {store / group} are gone")
    array, chains = zarr.open_array(store / group / column, mode="r"), len(record.draws[group])
    size, count = math.prod(array.shape[2:]), math.ceil(rows / every)
    values = np.empty((chains, count, np.arange(size)[entries].size))
    long = max(1, _SLAB_NUMBERS // size)
    wide = max(1, long // count)
    for chain, row in itertools.product(range(0, chains, wide), range(0, count, long)):
        part = values[chain : chain + wide, row : row + long]
        slab = array[
            chain : chain + len(part), row * every : min((row + long) * every, rows) : every
        ]
        if np.shape(slab)[:2] != part.shape[:2]:
            raise _lacking(store, group)
        part[:] = np.reshape(slab, (*part.shape[:2], size))[..., entries]
    may_fail = record.estimator.reweights or "unconstrained" in record.diagnoses
    if not may_fail and np.isnan(values).any():
        raise _lacking(store, group)
    return values


def _lacking(store: Path, group: str) -> StoreError:
    return StoreError(
        f"{store} lacks draws that its checkpoint counts in {group}: files were "
        "removed, or a run has since discarded them as burn-in (open it again)"
    )


def read_solves(store: Path) -> tuple[Array, Array]:
    """The parameters, and the predictions or log densities, of the level that a Surrogate learnt,
    or else of the finest that has any."""
    record = read_part(store, "record")
    for level in [1] if record.asked.get("surrogate") else reversed(range(len(record.names))):
        group = layout.solves_group(level)
        if group in record.draws:
            column = "predictions" if record.data_size[level] else "log_density"
            solves = read_draws(store, record, group, record.draws[group][0], 1, ("theta", column))
            thetas = solves["theta"].values[0]
            return thetas, solves[column].values[0].reshape(len(thetas), -1)
    raise StoreError(
        f"{store} holds no solves. A store keeps those of levels that take a tenth of a second or "
        "more, and those from which a Surrogate learns: leave known out"
    )
