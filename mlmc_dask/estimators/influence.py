"""The error of anything that is estimated from kept draws.

To first order that error is a sum with one term for each draw, its influence. Levels of one family
share samples, so their influences are added batch by batch before the spread is taken.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from ..checks import Array
from .collector import Collector
from .diagnostics import squared_error

_MOST_BATCHES = 64


@dataclass(frozen=True, eq=False)
class Stretch:
    """The part of a family's run over which some draws are spread evenly."""

    family: Collector
    begins: float = 0.0  # as a share of the run; it lasts to the end

    def after(self, share: float) -> Stretch:
        return Stretch(self.family, self.begins + share * (1 - self.begins))


@dataclass(frozen=True, eq=False)
class Influence:
    sums: dict[Collector, Array] = field(default_factory=dict)  # (chain, batch, component)

    @classmethod
    def of(cls, stretches: list[Stretch], values: Sequence[Array]) -> Influence:
        """From one array for each family, by (chain, draw, component). Their total is nought."""
        return cls({s.family: _batched(s, v) for s, v in zip(stretches, values, strict=True)})

    @classmethod
    def of_mean(cls, stretches: list[Stretch], values: list[Array]) -> tuple[Array, Influence]:
        count = sum(one.shape[0] * one.shape[1] for one in values)
        mean = np.sum([one.sum(axis=(0, 1)) for one in values], axis=0) / count
        return mean, cls.of(stretches, [(one - mean) / count for one in values])

    def __add__(self, other: Influence) -> Influence:
        added = {family: sums + self.sums.get(family, 0.0) for family, sums in other.sums.items()}
        return Influence(self.sums | added)

    def __mul__(self, factor: Array | float) -> Influence:
        return Influence({family: sums * factor for family, sums in self.sums.items()})

    def __sub__(self, other: Influence) -> Influence:
        return self + other * -1.0

    def squared_error(self) -> Array:
        errors = []
        for family, sums in self.sums.items():
            chains, batches = sums.shape[:2]
            cycle = math.ceil(family.cycle * batches / family.steps)
            errors.append(squared_error(sums * (chains * batches), cycle))
        return np.sum(errors, axis=0)


def _batched(stretch: Stretch, values: Array) -> Array:
    """A draw that lies across the edge of two batches is shared between them."""
    steps, (chains, draws, size) = stretch.family.steps, values.shape
    shares = np.linspace(0, 1, steps // math.ceil(steps / _MOST_BATCHES) + 1)
    edges = draws * np.maximum(shares - stretch.begins, 0) / (1 - stretch.begins)
    whole = np.minimum(edges.astype(int), draws - 1)
    totals = np.zeros((chains, draws + 1, size))
    np.cumsum(values, axis=1, out=totals[:, 1:])
    return np.diff(totals[:, whole] + (edges - whole)[:, None] * values[:, whole], axis=1)
