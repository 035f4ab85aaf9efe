"""The shape and labels of a QoI, kept as plain data while the sampler sees a flat vector."""

from __future__ import annotations

import itertools
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..checks import Array, unmasked
from .outputs import FLOAT, real_array


@dataclass(frozen=True, eq=False)
class Labels:
    shape: tuple[int, ...]
    dims: tuple[str, ...]
    coords: dict[str, tuple[tuple[str, ...], np.ndarray]] = field(default_factory=dict)
    attrs: dict[str, Any] = field(default_factory=dict)
    name: str | None = None

    @property
    def size(self) -> int:
        return int(np.prod(self.shape))

    def clashes_with(self, other: Labels) -> bool:
        """Whether entries at the same position would mean different things."""
        if [n for n in self.shape if n != 1] != [n for n in other.shape if n != 1]:
            return True
        if self.dims != other.dims and set(self.dims) == set(other.dims):
            return True
        shared = set(self.dims) & self.coords.keys() & other.coords.keys()
        return not all(_same(self.coords[dim][1], other.coords[dim][1]) for dim in shared)

    def reorders(self, other: Labels) -> bool:
        """Whether the two have the same labels, in another order."""
        if len(self.dims) != len(other.dims):  # one value for each row, or for each pair of data
            axes = itertools.product(range(len(self.dims)), range(len(other.dims)))
            pairs = [(_index(self, mine), _index(other, theirs)) for mine, theirs in axes]
            matched = [a for a, b in pairs if a == b and len(self.dims) < len(other.dims)]
            return any(_permuted(a, b) and a not in matched for a, b in pairs)
        if self.dims != other.dims:
            return set(self.dims) == set(other.dims) or (
                len(self.dims) == len(other.dims) == 1
                and _permuted(_index(self, 0), _index(other, 0))
            )
        return any(_permuted(_index(self, k), _index(other, k)) for k in range(len(self.dims)))


def _index(labels: Labels, axis: int) -> list[Any]:
    return list(labels.coords.get(labels.dims[axis], ((), np.empty(0)))[1].tolist())


def _permuted(first: list[Any], second: list[Any]) -> bool:
    return first != second and set(first) == set(second) and len(first) == len(second)


def _same(a: np.ndarray, b: np.ndarray) -> bool:
    if a.dtype.kind == b.dtype.kind == "f":
        return bool(np.allclose(a, b, rtol=0, atol=1e-9 * np.abs(a).max()))
    return np.array_equal(a, b)


def flatten(value: Any, source: str = "qoi") -> Array:
    """A QoI or a gradient as a new flat array."""
    if type(value) is np.ndarray and value.dtype == FLOAT:
        return value.flatten()
    if isinstance(value, float):
        return np.array([value])
    if type(value) is not list and isinstance(value, Mapping):
        if hasattr(value, "to_dataarray"):
            value = value.to_dataarray()
        elif all(isinstance(entry, float) for entry in value.values()):
            value = list(value.values())
        else:
            return np.concatenate([real_array(entry, source).ravel() for entry in value.values()])
    if value is None:
        raise TypeError(f"{source} returned None: it must return a number or an array")
    return real_array(value, source).flatten()


def labels_of(value: Any) -> Labels:
    if hasattr(value, "to_dataarray"):
        value = value.to_dataarray()
    if isinstance(value, Mapping):
        shapes = [unmasked(entry).shape for entry in value.values()]
        if len(set(shapes)) <= 1:
            return _along([("component", list(value))], (len(value), *next(iter(shapes), ())))
        names = list(itertools.chain(*map(entry_names, map(str, value), shapes)))
        return _along([("component", names)], (len(names),))
    if hasattr(value, "axes"):  # pandas
        names = ["component"] if value.ndim == 1 else ["row", "column"]
        axes = [(str(a.name or n), a) for a, n in zip(value.axes, names, strict=True)]
        return _along(axes, value.shape)
    if not hasattr(value, "dims"):
        return _along([], unmasked(value).shape)
    return Labels(
        value.shape,
        tuple(map(str, value.dims)),
        {str(k): (tuple(map(str, c.dims)), _plain(c.values)) for k, c in value.coords.items()},
        {str(k): v for k, v in value.attrs.items() if isinstance(v, str | int | float)},
        None if value.name is None else str(value.name),
    )


def parameter_labels(dimension: int, names: list[str] | None) -> Labels:
    return _along([("parameter", names or range(dimension))], (dimension,))


def entry_names(name: str, shape: tuple[int, ...]) -> list[str]:
    """Of a number, or of each component of an array."""
    if not shape:
        return [name]
    return [f"{name}[{','.join(map(str, index))}]" for index in np.ndindex(shape)]


def positions_of(name: str, names: Sequence[str]) -> list[int]:
    """Of the component with that name, or of all those of the array with that name."""
    if name in names:
        return [position for position, other in enumerate(names) if other == name]
    return [position for position, other in enumerate(names) if stem(other) == name]


def stem(name: str) -> str:
    """The name of the array to which a component belongs."""
    return re.sub(r"\[[0-9,]+\]$", "", name)


def _along(axes: list[tuple[str, Any]], shape: tuple[int, ...]) -> Labels:
    plain = ["component"] if len(shape) == 1 else [f"component_{i}" for i in range(len(shape))]
    dims = [name for name, _ in axes] + plain[len(axes) :]
    return Labels(shape, tuple(dims), {name: ((name,), _plain(index)) for name, index in axes})


def _plain(values: Any) -> np.ndarray:
    array = np.array(values)
    if array.dtype.kind in "OT":
        return np.array([str(v) for v in array.ravel()]).reshape(array.shape)
    return array
