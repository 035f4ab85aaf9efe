"""Jobs and outcomes as bytes. They hold many small arrays, which pickle slowly by default."""

from __future__ import annotations

import copyreg
import io
import pickle
from collections.abc import Callable
from dataclasses import fields
from operator import attrgetter
from typing import Any

import numpy as np

from ..mcmc.steps import State
from ..mcmc.tally import Moments, Tally

_FLOAT = np.dtype(float)


def _array(array: np.ndarray) -> Any:
    if array.dtype == _FLOAT and array.flags.c_contiguous and array.size:
        return np.ndarray, (array.shape, _FLOAT, bytearray(array.data))
    return array.__reduce_ex__(pickle.HIGHEST_PROTOCOL)


def _by_fields(kind: type) -> Callable[[Any], Any]:
    values = attrgetter(*(field.name for field in fields(kind)))
    return lambda one: (kind, values(one))


_REDUCERS: dict[type, Callable[[Any], Any]] = {np.ndarray: _array}
_REDUCERS |= {kind: _by_fields(kind) for kind in (State, Moments, Tally)}


def encode(message: Any) -> bytes:
    """What `pickle.loads` reads."""
    file = io.BytesIO()
    pickler = pickle.Pickler(file, pickle.HIGHEST_PROTOCOL)
    pickler.dispatch_table = copyreg.dispatch_table | _REDUCERS
    pickler.dump(message)
    return file.getvalue()
