"""The entries of a prior that is a dict, and their places in theta."""

from __future__ import annotations

import math
import numbers
from collections.abc import Mapping
from threading import get_ident
from typing import Any

import numpy as np

from ..checks import Array, as_array, shown, unmasked
from .field import GaussianField
from .gaussian import Gaussian
from .labels import entry_names
from .outputs import ShapeError
from .prior import Prior, members, shape_of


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

    def constants(self, name: str) -> dict[str, Array]:
        """What a resumed run must find unchanged, beside the prior of theta."""
        return {}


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

    def constants(self, name: str) -> dict[str, Array]:
        return {f"fixed value of {name!r}": self.values.astype(float)}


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

    def constants(self, name: str) -> dict[str, Array]:
        return {f"fixed value of {name!r}": self.values[~self.free]}


class FieldEntry(Entry):
    """Its parameters are the field's coefficients."""

    def __init__(self, field: GaussianField, positions: np.ndarray) -> None:
        super().__init__(field.shape, positions)
        self.field = field
        self._latest: dict[int, Array] = {}  # by thread, for a subclass that calls `super()`

    def value(self, theta: Array) -> Any:
        coefficients = self._latest[get_ident()] = theta[self.positions]
        return self.field.values(coefficients)

    def rows(self, thetas: Array) -> Array:
        return self.field(thetas[:, self.positions])

    def parameters_of(self, value: Any, name: str) -> Array:
        values, latest = as_array(value, name, finite=False), self._latest.get(get_ident())
        if latest is not None and np.array_equal(values, self.field.values(latest)):
            return latest
        if values.shape != self.positions.shape or values.shape == self.shape:
            raise ShapeError(
                f"{name!r} is a field, whose values do not tell its coefficients: pass on the "
                f"values that you got unchanged, or give theta with the {self.field.modes} "
                "coefficients"
            )
        return values

    def pulled_back(self, gradient: Array) -> Array:
        return self.field.pulled_back(gradient)

    def constants(self, name: str) -> dict[str, Array]:
        return {f"field {name!r}": self.field.definition()}


def entries_of(given: Mapping[Any, Any]) -> tuple[dict[str, Entry], list[str], Prior]:
    """The entries, the names of theta's components, and the prior of theta."""
    for name in given:
        if not isinstance(name, str) or not name:
            raise TypeError(f'the keys of prior must be names, such as "rate", not {shown(name)}')
    fields = {name: item for name, item in given.items() if isinstance(item, GaussianField)}
    entries: dict[str, Entry] = {}
    names: list[str] = []
    distributions: list[Any] = []
    for name in (name for name in given if name not in fields):
        try:
            entries[name], own = _entry(given[name], len(names))
        except (TypeError, ValueError) as error:
            kind, words = TypeError if isinstance(error, TypeError) else ValueError, str(error)
            words = words.removeprefix("prior") if words.startswith("prior ") else f": {words}"
            raise kind(f"prior[{name!r}]{words}") from None
        distributions += own
        names += _names(name, entries[name])
    if fields:
        # They come last, and mode by mode, so that a finer level's further modes are appended.
        most = max(field.modes for field in fields.values())
        turns = [(name, k) for k in range(most) for name in fields if k < fields[name].modes]
        for name, field in fields.items():
            own_turns = np.flatnonzero([owner == name for owner, _ in turns])
            entries[name] = FieldEntry(field, len(names) + own_turns)
        distributions.append(Gaussian(np.zeros(len(turns)), np.ones(len(turns))))
        names += [f"{name}[{k}]" for name, k in turns]
    entries = {name: entries[name] for name in given}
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
    for name, entry in entries.items():
        prior.constants |= entry.constants(name)
    return entries, names, prior


def _entry(item: Any, first: int) -> tuple[Entry, list[Any]]:
    """The entry whose parameters begin at `first`, and their distributions."""
    if _is_value(item):
        rows = item if isinstance(item, list) and item else [item]
        if all(isinstance(row, tuple) and len(row) == 2 for row in rows):
            raise TypeError(
                f"prior is the pair {shown(rows[0])}: for bounds, write "
                "stats.uniform(low, high - low); to fix two values, give a list"
            )
        values, exact = as_array(item, "prior"), unmasked(item)
        return Fixed(exact.copy() if exact.dtype.kind in "biu" else values), []
    if not isinstance(item, list | tuple | np.ndarray):
        shape = shape_of(item)
        return Entry(shape, first + np.arange(math.prod(shape)).reshape(shape)), [item]
    item = members(item)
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
