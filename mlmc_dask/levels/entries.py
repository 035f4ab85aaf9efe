"""The entries of a prior that is a dict, and their places in theta."""

from __future__ import annotations

import math
import numbers
from collections.abc import Mapping
from typing import Any

import numpy as np

from ..checks import Array, as_array, shown, unmasked
from .labels import entry_names
from .outputs import ShapeError
from .prior import Prior, shape_of


class Entry:
    """A number or an array that is all free. `positions` are those of its parameters in theta."""

    def __init__(self, shape: tuple[int, ...], positions: np.ndarray) -> None:
        self.shape, self.size, self.positions = shape, math.prod(shape), positions
        self._at = positions if shape else positions.tolist()  # a Python int is quicker

    def value(self, theta: Array) -> Any:
        return theta[self._at]

    def rows(self, thetas: Array) -> Array:
        return thetas.take(self.positions, axis=1)

    def parameters_of(self, value: Any, name: str) -> Array:
        values = as_array(value, name, finite=False)
        if values.size != self.size:
            raise ShapeError(f"{name!r} must have the shape {self.shape}, not {values.shape}")
        return values.ravel()

    def pulled_back(self, gradient: Array) -> Array:
        return gradient


class Fixed(Entry):
    """Whole numbers stay whole, since they may be counts or switches."""

    def __init__(self, values: np.ndarray) -> None:
        super().__init__(values.shape, np.empty(0, int))
        self.values = values
        self._number = values.item() if values.ndim == 0 else None

    def value(self, theta: Array) -> Any:
        return self.values.copy() if self._number is None else self._number

    def rows(self, thetas: Array) -> Array:
        return np.repeat(self.values[None], len(thetas), axis=0)

    def parameters_of(self, value: Any, name: str) -> Array:
        if not np.array_equal(super().parameters_of(value, name), self.values.ravel()):
            raise ShapeError(
                f"the prior fixes {name!r} at {shown(self.values.tolist())}, not {shown(value)}"
            )
        return np.empty(0)


class PartlyFixed(Entry):
    """A list of distributions and numbers. `values` has NaN for the distributions."""

    def __init__(self, values: Array, positions: np.ndarray) -> None:
        super().__init__(values.shape, positions)
        self.values, self.free = values, np.isnan(values)

    def value(self, theta: Array) -> Any:
        values = self.values.copy()
        values[self.free] = theta[self.positions]
        return values

    def rows(self, thetas: Array) -> Array:
        return np.array([self.value(theta) for theta in thetas])

    def parameters_of(self, value: Any, name: str) -> Array:
        return super().parameters_of(value, name)[self.free]

    def pulled_back(self, gradient: Array) -> Array:
        return gradient[self.free]


def entries_of(given: Mapping[Any, Any]) -> tuple[dict[str, Entry], list[str], Prior]:
    """The entries, the names of theta's components, and the prior of theta."""
    entries: dict[str, Entry] = {}
    names: list[str] = []
    distributions: list[Any] = []
    for name, item in given.items():
        if not isinstance(name, str) or not name:
            raise TypeError(f'the keys of prior must be names, such as "rate", not {shown(name)}')
        try:
            entries[name], own = _entry(item, len(names))
        except (TypeError, ValueError) as error:
            message = str(error).removeprefix("prior")
            joint = "" if message != str(error) else ": "
            raise type(error)(f"prior[{name!r}]{joint}{message}") from None
        distributions += own
        names += _names(name, entries[name])
    if not names:
        raise ValueError(
            "prior has nothing to infer: give at least one of its names a distribution, "
            "such as scipy.stats.norm(0, 1)"
        )
    if len(set(names)) < len(names):
        twice = next(name for name in names if names.count(name) > 1)
        raise ValueError(f"prior names the parameter {twice!r} twice: rename one of its entries")
    prior = Prior(distributions)
    prior.layout = {n: entry.positions for n, entry in entries.items() if entry.positions.size}
    prior.constants = {
        f"fixed value of {name!r}": np.nan_to_num(entry.values.astype(float))
        for name, entry in entries.items()
        if isinstance(entry, Fixed | PartlyFixed)
    }
    return entries, names, prior


def _entry(item: Any, first: int) -> tuple[Entry, list[Any]]:
    """The entry whose parameters begin at `first`, and their distributions."""
    if _is_value(item):
        values, exact = as_array(item, "prior"), unmasked(item)
        return Fixed(exact.copy() if exact.dtype.kind in "biu" else values), []
    if not isinstance(item, list | tuple | np.ndarray):
        shape = shape_of(item)
        return Entry(shape, first + np.arange(math.prod(shape)).reshape(shape)), [item]
    distributions = [part for part in item if not _is_value(part)]
    parts = [
        as_array(part, "prior") if _is_value(part) else np.full(shape_of(part), np.nan)
        for part in item
    ]
    values = np.concatenate([part.ravel() for part in parts])
    positions = first + np.arange(np.isnan(values).sum())
    if positions.size < values.size:
        return PartlyFixed(values, positions), distributions
    return Entry(values.shape, positions), distributions


def _is_value(item: Any) -> bool:
    if isinstance(item, list | tuple) or getattr(item, "dtype", None) == np.dtype(object):
        return all(map(_is_value, item))
    return isinstance(item, numbers.Number) or hasattr(item, "__array__")


def _names(name: str, entry: Entry) -> list[str]:
    if isinstance(entry, PartlyFixed):
        return [f"{name}[{index}]" for index in np.flatnonzero(entry.free)]
    return entry_names(name, entry.positions.shape)
