"""A learnt function of the parameters: a linear trend, and radial kernels for the rest."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...checks import Array

GAUSSIAN, CUBIC, CONE = "gaussian", "cubic", "cone"
"""Kernels for smooth outputs, for those with kinks, and for those with jumps or noise."""
PLANE = "plane"  # its weights sum to nought, so it is linear: ridge regression


def kernel(kind: str, length: float, squares: Array) -> Array:
    """Of squared distances, up to a constant, which the trend takes up."""
    if kind == PLANE:
        return -squares
    if kind == GAUSSIAN:
        return np.expm1(squares * (-0.5 / length**2))
    distances = np.sqrt(squares)
    return squares * distances if kind == CUBIC else -distances


def kernel_slope(kind: str, length: float, squares: Array) -> Array:
    """With respect to the squared distance."""
    if kind == GAUSSIAN:
        return -0.5 / length**2 * np.exp(squares * (-0.5 / length**2))
    distances = np.sqrt(squares)
    return 1.5 * distances if kind == CUBIC else -0.5 / np.maximum(distances, 1e-6)


def squared_distances(points: Array, nodes: Array, norms: Array | None = None) -> Array:
    """From a point, or from each row, to each node."""
    norms = np.vecdot(nodes, nodes) if norms is None else norms
    return np.abs(norms - (2 * points).dot(nodes.T) + np.vecdot(points, points)[..., None])


@dataclass(frozen=True, eq=False)
class Kernels:
    kind: str
    length: float
    weights: Array  # (node, coefficient)


@dataclass(frozen=True, eq=False)
class Regression:
    """Its methods take one point or a row for each."""

    centre: Array
    metric: Array  # to coordinates in which a typical point is at distance 1 from the centre
    nodes: Array  # in those coordinates
    intercept: Array
    slopes: Array  # (input, coefficient)
    parts: list[Kernels]
    basis: Array | None = None  # (coefficient, output), where many outputs move together
    offset: Array | None = None

    @cached_property
    def _norms(self) -> Array:
        return np.vecdot(self.nodes, self.nodes)

    def placed(self, inputs: Array) -> Array:
        return (inputs - self.centre).dot(self.metric.T)

    def squares(self, inputs: Array) -> Array:
        """The squared distance to each node."""
        return squared_distances(self.placed(inputs), self.nodes, self._norms)

    def __call__(self, inputs: Array, squares: Array | None = None) -> Array:
        values = self.intercept + (inputs - self.centre).dot(self.slopes)
        for part in self.parts:
            squares = self.squares(inputs) if squares is None else squares
            values += kernel(part.kind, part.length, squares).dot(part.weights)
        return values if self.basis is None else self.offset + values.dot(self.basis)

    def gradient(self, inputs: Array, weights: Array, squares: Array | None = None) -> Array:
        """Of `weights @ outputs`, at one point."""
        weights = weights if self.basis is None else self.basis.dot(weights)
        if not self.parts:
            return self.slopes.dot(weights)
        squares = self.squares(inputs) if squares is None else squares
        pulls = np.zeros(len(self.nodes))
        for part in self.parts:
            pulls += kernel_slope(part.kind, part.length, squares) * part.weights.dot(weights)
        placed = pulls.sum() * self.placed(inputs) - pulls.dot(self.nodes)
        return self.slopes.dot(weights) + 2 * placed.dot(self.metric)
