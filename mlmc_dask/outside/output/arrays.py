"""NumPy's .npy and .npz files. Nothing in them is unpickled."""

from __future__ import annotations

import io
import zipfile
import zlib
from collections.abc import Sequence
from typing import Any

import numpy as np

from ...checks import Array, shown
from .fields import MOST_NUMBERS, OWN_READER, positions_in

MARKS = (b"\x93NUMPY", b"PK\x03\x04")


def read(content: bytes, columns: Sequence[Any]) -> Array:
    try:
        loaded = _loaded(io.BytesIO(content))
    except (ValueError, EOFError, OSError, MemoryError, zipfile.BadZipFile, zlib.error) as error:
        raise ValueError(f"it is no whole NumPy file of numbers ({error}): {OWN_READER}") from None
    if isinstance(loaded, dict):
        parts = [_real(loaded[name]).ravel() for name in _picked(list(loaded), columns)]
        values = np.concatenate(parts)
    elif loaded.dtype.names:
        parts = [_real(loaded[name]) for name in _picked(list(loaded.dtype.names), columns)]
        values = np.hstack([part.reshape(max(loaded.size, 1), -1) for part in parts])
    elif columns and isinstance(columns[0], str):
        raise ValueError("its array has no names: give positions, as in columns=[0, 2]")
    else:
        values = np.atleast_1d(_real(loaded))
        values = values[..., positions_in(values.shape[-1], columns)]
    if not values.size:
        raise ValueError("it holds no numbers")
    return values.ravel()


def _loaded(file: io.BytesIO) -> Any:
    loaded = np.load(file, allow_pickle=False)
    if isinstance(loaded, np.ndarray):
        if file.read(1):
            raise ValueError("more follows its first array")
        return loaded
    members = loaded.zip.infolist()
    if not members or not all(member.filename.endswith(".npy") for member in members):
        raise ValueError("it is another kind of zip file, such as a spreadsheet")
    if sum(member.file_size for member in members) > 8 * MOST_NUMBERS:
        raise ValueError(f"it unpacks to over {MOST_NUMBERS:,} numbers")
    return dict(loaded)


def _picked(names: list[str], columns: Sequence[Any]) -> list[str]:
    if not columns or not isinstance(columns[0], str):
        return [names[position] for position in positions_in(len(names), columns)]
    for name in columns:
        if name not in names:
            raise ValueError(f"it has no column {name!r}: its names are {shown(names)}")
    return list(columns)


def _real(array: Any) -> Array:
    if np.asarray(array).dtype.kind not in "biuf":
        raise ValueError(f"it holds {np.asarray(array).dtype}, not real numbers: {OWN_READER}")
    return array.astype(float)
