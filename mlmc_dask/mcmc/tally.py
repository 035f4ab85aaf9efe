"""Running sums of one term, which travel up the levels with the chains.

Rounding depends on where values are folded into moments, so that happens only at points fixed by
the draws themselves, never where a piece of work happened to end.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..checks import Array

TERM, FINE, COARSE = range(3)
"""Rows of a correction's moments. On level 0 the term is the only row."""

Draw = tuple[Array, float, Array | None, Array | None, tuple[Any, ...] | None, Array | None]
"""Parameter and log density; then, where kept, the step's offer, QoI, exchange and predictions."""

KEPT_WEIGHTS = 256
_HELD_NUMBERS = 32_768
_HELD_VALUES = 96
_TRAVELLING_NUMBERS = 2048
_TRAVELLING_VALUES = 6  # each array in a message takes the client microseconds to unpickle


@dataclass(frozen=True, eq=False, slots=True)
class Moments:
    count: int
    mean: Array
    squares: Array  # about the mean, which keeps the digits of a QoI far from zero

    @property
    def variance(self) -> Array:
        return self.squares / (self.count - 1) if self.count > 1 else self.squares * np.nan


def pooled(a: Moments | None, b: Moments | None) -> Moments | None:
    """Chan, Golub and LeVeque's pairwise update."""
    if a is None or b is None:
        return a or b
    count = a.count + b.count
    gap = b.mean - a.mean
    shift = gap * (b.count / count)
    return Moments(count, a.mean + shift, a.squares + b.squares + gap * shift * a.count)


@dataclass(eq=False, slots=True)
class Tally:
    values: list[Array] = field(default_factory=list)
    coarse_values: list[Array] = field(default_factory=list)
    repeats: list[int] = field(default_factory=list)
    moments: Moments | None = None
    moves: int = 0
    expected_rejections: float = 0.0
    last: tuple[Array, float] | None = None
    draws: list[Draw] = field(default_factory=list)
    log_weights: list[float] = field(default_factory=list)  # the largest, of fine over coarse
    # By step: the chance of a rejection, less 1 if there was one, and the two QoIs at stake.
    near_misses: list[tuple[float, Array, Array]] = field(default_factory=list)
    missed_squares: Array | float = 0.0  # those, summed with the squared gap between the QoIs
    # Where samples average two outcomes: the squares between those, for the rows FINE and COARSE.
    between: Array | float = 0.0

    def add_correction(self, fine: Array, coarse: Array) -> None:
        self.values.append(fine)
        self.coarse_values.append(coarse)
        self.repeats.append(1)

    def fold(self) -> None:
        if len(self.log_weights) > KEPT_WEIGHTS:
            self.log_weights = largest(self.log_weights)
        if self.near_misses:
            chances, held, offered = zip(*self.near_misses, strict=True)
            gaps = np.array(held) - np.array(offered)
            self.missed_squares = self.missed_squares + np.array(chances) @ (gaps * gaps)
            self.near_misses = []
        if not self.values:
            return
        values = as_rows(self.values)
        if self.coarse_values:
            coarse = as_rows(self.coarse_values)
            values = np.array((values - coarse, values, coarse))
        else:
            values = values[None]
        count = sum(self.repeats)
        first = values[:, 0].copy()
        if len(self.repeats) == 1:
            moments = Moments(count, first, np.zeros(first.shape))
        else:
            weights = np.array(self.repeats, dtype=float)
            values -= first[:, None]  # exact zeros for a value that never changes
            shift = (weights @ values) / count
            values -= shift[:, None]
            values *= values
            moments = Moments(count, first + shift, weights @ values)
        if isinstance(self.between, np.ndarray):
            moments.squares[FINE:] += self.between
        self.moments, self.between = pooled(self.moments, moments), 0.0
        self.values.clear()
        self.coarse_values.clear()
        self.repeats.clear()

    def lighten(self) -> None:
        count = len(self.values)
        if count > _TRAVELLING_VALUES or (
            count and count * self.values[0].size > _TRAVELLING_NUMBERS
        ):
            self.fold()

    def absorb(self, other: Tally, room: int) -> None:
        self.values += other.values
        self.coarse_values += other.coarse_values
        self.repeats += other.repeats
        self.draws += other.draws
        self.log_weights += other.log_weights
        self.near_misses += other.near_misses
        self.missed_squares = self.missed_squares + other.missed_squares
        self.between = self.between + other.between
        self.moves += other.moves
        self.expected_rejections += other.expected_rejections
        self.last = other.last
        if other.moments is not None:
            self.moments = pooled(self.moments, other.moments)
        if len(self.values) >= room or len(self.log_weights) > 4 * KEPT_WEIGHTS:
            self.fold()

    def summary(self) -> Tally:
        """A folded copy without the draws."""
        copy = Tally(self.values[:], self.coarse_values[:], self.repeats[:], self.moments)
        copy.moves, copy.expected_rejections = self.moves, self.expected_rejections
        copy.last, copy.log_weights = self.last, self.log_weights[:]
        copy.near_misses, copy.missed_squares = self.near_misses, self.missed_squares
        copy.between = self.between
        copy.fold()
        return copy


def as_rows(vectors: list[Array]) -> Array:
    """Of float vectors of one size. Joining their bytes takes a third of `np.array`'s time."""
    try:
        joined = np.frombuffer(bytearray().join(vectors))  # type: ignore[arg-type]
    except TypeError:  # one is not contiguous
        return np.array(vectors)
    return joined.reshape(len(vectors), vectors[0].size)


def largest(log_weights: list[float]) -> list[float]:
    return sorted(log_weights, reverse=True)[:KEPT_WEIGHTS]


def room_for(qoi_size: int) -> int:
    """How many values a tally holds before it folds them."""
    return max(2, min(_HELD_VALUES, _HELD_NUMBERS // qoi_size))


def batch_size(steps: int, batches: int) -> int:
    """The length of the batch that holds step `steps`, so that `2 * batches` always suffice."""
    return 1 << max(0, (steps // batches).bit_length() - 1)
