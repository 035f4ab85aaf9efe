"""A Gaussian random field on the user's grid or points, as an entry of a prior."""

from __future__ import annotations

import math
from functools import cached_property
from typing import Any

import numpy as np

from ..checks import Array, as_array, as_count, as_positive, is_sequence, shown
from .field_modes import MOST_LENGTHS, MOST_MODES, field_modes

_MOST_AXES = 4
_LEAST_SMOOTHNESS = 0.1
_NUMBERS_AT_ONCE = 2**20


class GaussianField:
    """A prior for an unknown function: a stationary Gaussian random field.

    The field is a sum of modes with standard normal coefficients. As an entry of a prior, as in
    `prior={"k": field}`, its coefficients are the parameters, and the model gets its values. The
    modes depend on `domain`, `length` and `smoothness` alone. So the same coefficients give the
    same field on any grid, and further modes only add detail.

    Call the field with coefficients, or with rows of them, to get its values yourself.

    Parameters
    ----------
    grid : array or tuple of arrays
        The coordinates along a line, a tuple `(x, y, ...)` of those along each of up to four axes,
        or the arrays that `np.meshgrid` returns. A tuple gives values indexed `[i, j]`.
    length : float or list of float
        The correlation length: one number, or one for each axis.
    points : array, optional
        In place of `grid`: a row of coordinates for each point, such as a mesh's nodes.
    smoothness : float, default 1.5
        Of the Matérn covariance: 0.5 is the exponential one, and `np.inf` the squared exponential.
    mean, std : float or array, default 0 and 1
        A number, or a value for each point.
    modes : int, optional
        How many modes to keep.
    share : float, optional
        In place of `modes`: the share of the variance to keep, by default 0.95.
    domain : pair or list of pairs, optional
        `(low, high)` for each axis. By default it is the smallest box around the points.

    Attributes
    ----------
    modes, share, domain
        As given, or as they follow from the other arguments.
    shape : tuple
        The shape of the field's values.

    Raises
    ------
    TypeError, ValueError
        If the arguments contradict each other, or the field would need over 4,096 modes.

    Examples
    --------
    >>> x = np.linspace(0, 1, 65)
    >>> field = ml.GaussianField((x, x), length=0.3, modes=20)
    >>> field(np.zeros(20)).shape
    (65, 65)
    """

    def __init__(
        self,
        grid: Any = None,
        length: Any = None,
        *,
        points: Any = None,
        smoothness: float = 1.5,
        mean: Any = 0.0,
        std: Any = 1.0,
        modes: int | None = None,
        share: float | None = None,
        domain: Any = None,
    ) -> None:
        self._places, self.shape, nesting = _places(grid, points)
        self._scattered, self._axes = nesting is None, nesting or list(range(len(self._places)))
        self.domain = _domain(domain, self._places)
        extents = np.ptp(self.domain, axis=1) / _lengths(length, len(self._places))
        if extents.max() > MOST_LENGTHS:
            raise ValueError(
                f"the domain is {extents.max():.4g} correlation lengths long, past the limit of "
                f"{MOST_LENGTHS}: give length in the unit of the coordinates"
            )
        self._mean, self._std = _spread(mean, "mean", self.shape), _spread(std, "std", self.shape)
        if (self._std < 0).any() or not self._std.any():
            raise ValueError(f"std must be positive, not {shown(std)}")
        smoothness = _smoothness(smoothness)
        self._modes = field_modes(extents, smoothness, *_truncation(modes, share))
        self.modes: int = self._modes.orders.shape[1]
        self.share = self._modes.share
        self._counts = tuple(self._modes.lines[axis].shape[1] for axis in self._axes)
        slots = np.ravel_multi_index(tuple(self._modes.orders[self._axes]), self._counts)
        self._blocks = [(group, slots[group], root) for group, root in self._modes.roots]
        self._law = np.r_[extents, smoothness, self.domain.ravel(), self._axes]

    def __call__(self, coefficients: Any) -> Array:
        given = as_array(coefficients, "coefficients", finite=False)
        if given.shape[-1:] != (self.modes,):
            raise ValueError(
                f"coefficients has shape {given.shape}, but the field has {self.modes} modes"
            )
        if given.ndim == 1:
            return self.values(given)
        rows = [self.values(row) for row in given.reshape(-1, self.modes)]
        return np.reshape(rows, given.shape[:-1] + self.shape)

    def __repr__(self) -> str:
        return f"<GaussianField of shape {self.shape}: {self.modes} modes, share {self.share:.4g}>"

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_tables"}

    def values(self, coefficients: Array) -> Array:
        amplitudes = np.zeros(math.prod(self._counts))
        for group, slots, root in self._blocks:
            amplitudes[slots] = root.dot(coefficients[group])
        if self._scattered:
            values = np.concatenate([_at_points(amplitudes, tables) for tables in self._pieces()])
        else:
            values = amplitudes
            for table in self._tables:  # each turn sums over the first axis, and appends one
                values = values.reshape(table.shape[1], -1).T.dot(table.T)
        values = values.reshape(self.shape)
        values *= self._std
        values += self._mean
        return values

    def pulled_back(self, gradient: Array) -> Array:
        """With respect to the coefficients, from a gradient with respect to the values."""
        weights = (gradient.reshape(self.shape) * self._std).ravel()
        if self._scattered:
            amplitudes, done = np.zeros(math.prod(self._counts)), 0
            for tables in self._pieces():
                amplitudes += _from_points(weights[done : done + len(tables[0])], tables)
                done += len(tables[0])
        else:
            amplitudes = weights
            for table in self._tables:
                amplitudes = amplitudes.reshape(len(table), -1).T.dot(table).ravel()
        pulled = np.empty(self.modes)
        for group, slots, root in self._blocks:
            pulled[group] = amplitudes[slots].dot(root)
        return pulled

    def definition(self) -> Array:
        """All the numbers that the values depend on."""
        return np.concatenate([self._law, self._mean.ravel(), self._std.ravel(), *self._places])

    @cached_property
    def _tables(self) -> list[Array]:
        """By axis: the value of each of its modes at each coordinate."""
        lows, widths = self.domain[:, 0], np.ptp(self.domain, axis=1)
        return [
            self._modes.along(axis, (self._places[axis] - lows[axis]) / (widths[axis] or 1.0))
            for axis in self._axes
        ]

    def _pieces(self) -> list[list[Array]]:
        step = max(1, _NUMBERS_AT_ONCE // math.prod(self._counts[1:]))
        firsts = range(0, len(self._places[0]), step)
        return [[table[first : first + step] for table in self._tables] for first in firsts]


def _at_points(amplitudes: Array, tables: list[Array]) -> Array:
    values = tables[0].dot(amplitudes.reshape(tables[0].shape[1], -1))
    for table in tables[1:]:
        values = np.einsum("pm,pmr->pr", table, values.reshape(*table.shape, -1))
    return values.ravel()


def _from_points(weights: Array, tables: list[Array]) -> Array:
    """The transpose of `_at_points`."""
    products = weights[:, None]
    for table in tables[1:]:
        products = (products[:, :, None] * table[:, None, :]).reshape(len(table), -1)
    return tables[0].T.dot(products).ravel()


def _places(grid: Any, points: Any) -> tuple[list[Array], tuple[int, ...], list[int] | None]:
    """The coordinates by axis, the values' shape, and on a grid each index's axis."""
    if (grid is None) == (points is None):
        raise TypeError("give either grid, such as (x, y), or points, with a row for each")
    if points is not None:
        rows = np.atleast_1d(as_array(points, "points"))
        rows = rows[:, None] if rows.ndim == 1 else rows
        if rows.shape[-1] > _MOST_AXES:
            raise ValueError(
                f"points has shape {rows.shape}, but needs a row of at most {_MOST_AXES} "
                "coordinates for each point: transpose it"
            )
        return list(rows.reshape(-1, rows.shape[-1]).T), rows.shape[:-1], None
    several = isinstance(grid, list | tuple) and any(map(is_sequence, grid))
    axes = [as_array(axis, "grid") for axis in (grid if several else [grid])]
    if len(axes) == axes[0].ndim > 1 and all(axis.ndim == len(axes) for axis in axes):
        if all(axis.size == max(axis.shape) for axis in axes):  # np.ogrid
            axes = list(np.broadcast_arrays(*axes))
        if len({axis.shape for axis in axes}) == 1 and len(axes) <= _MOST_AXES:
            return _of_mesh(axes)
    if len(axes) > _MOST_AXES or any(axis.ndim != 1 for axis in axes):
        raise ValueError(
            f"grid must be the coordinates along each of at most {_MOST_AXES} axes, such as "
            f"(np.linspace(0, 1, 33), np.linspace(0, 2, 65)), not {shown(grid)}. "
            "For a row of coordinates for each point, pass points="
        )
    return axes, tuple(axis.size for axis in axes), list(range(len(axes)))


def _of_mesh(mesh: list[Array]) -> tuple[list[Array], tuple[int, ...], list[int] | None]:
    """A grid if each coordinate changes with an index of its own, and else scattered points."""
    shape, indices = mesh[0].shape, range(len(mesh))
    changes = np.array([[np.diff(one, axis=k).any() for k in indices] for one in mesh])
    if (changes.sum(axis=0) != 1).any() or (changes.sum(axis=1) != 1).any():
        return [one.ravel() for one in mesh], shape, None
    lines = [
        one[tuple(slice(None) if changing else 0 for changing in row)].copy()
        for one, row in zip(mesh, changes, strict=True)
    ]
    return lines, shape, changes.argmax(axis=0).tolist()


def _domain(domain: Any, places: list[Array]) -> Array:
    box = np.array([[axis.min(), axis.max()] for axis in places])
    if domain is None:
        return box
    ends = as_array(domain, "domain")
    if ends.shape not in ((2,), box.shape) or (np.diff(ends) < 0).any():
        raise ValueError(
            f"domain must be (low, high), or such a pair for each of the {len(box)} axes, "
            f"not {shown(domain)}"
        )
    ends = np.broadcast_to(ends, box.shape).copy()
    slack = 1e-6 * np.ptp(ends, axis=1)
    if (box[:, 0] < ends[:, 0] - slack).any() or (box[:, 1] > ends[:, 1] + slack).any():
        raise ValueError(
            f"the points reach over {box.tolist()}, outside the domain {ends.tolist()}: widen it"
        )
    return ends


def _lengths(length: Any, axes: int) -> Array:
    if length is None:
        raise TypeError("give the correlation length, such as length=0.2")
    lengths = as_array(length, "length").ravel()
    if lengths.size not in (1, axes) or (lengths <= 0).any():
        raise ValueError(
            f"length must be a positive number, or one for each of the {axes} axes, "
            f"not {shown(length)}"
        )
    return lengths


def _spread(value: Any, name: str, shape: tuple[int, ...]) -> Array:
    values = as_array(value, name)
    try:
        np.broadcast_to(values, shape)
    except ValueError:
        raise ValueError(
            f"{name} has shape {values.shape}, but the field has shape {shape}: "
            "give one number, or one for each point"
        ) from None
    return values


def _smoothness(value: Any) -> float:
    smoothness = as_array(value, "smoothness", finite=False)
    if smoothness.size != 1 or not smoothness.item() >= _LEAST_SMOOTHNESS:
        raise ValueError(
            f"smoothness must be a number of at least {_LEAST_SMOOTHNESS}, such as 0.5, 1.5 or "
            f"np.inf, not {shown(value)}"
        )
    return smoothness.item()


def _truncation(modes: Any, share: Any) -> tuple[int | None, float]:
    if modes is not None and share is not None:
        raise TypeError("give either modes or share, not both")
    share = 0.95 if share is None else as_positive(share, "share")
    if share >= 1:
        raise ValueError(f"share must be below 1, such as 0.95, not {share:g}")
    return None if modes is None else as_count(modes, "modes", most=MOST_MODES), share
