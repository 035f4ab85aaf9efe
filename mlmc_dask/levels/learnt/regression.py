"""A learnt function of the parameters: a linear trend, and radial kernels for the rest."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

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


def squared_distances(points: Array, nodes: Array) -> Array:
    """From a point, or from each row, to each node."""
    norms = np.vecdot(nodes, nodes)
    return np.abs(norms - (2 * points).dot(nodes.T) + np.vecdot(points, points)[..., None])


@dataclass(frozen=True, eq=False)
class Kernels:
    kind: str
    length: float
    weights: Array  # (node, coefficient)


@dataclass(frozen=True, eq=False)
class Ridges:
    """Kernels with a metric for each output, since one output may bend in few directions only.

    Its methods take points in the coordinates of the nodes.
    """

    kind: str
    nodes: Array
    forms: Array  # (ridge, input, input): a squared distance is gap @ form @ gap
    weights: Array  # (ridge, node)
    directions: Array  # (ridge, coefficient)

    @cached_property
    def _norms(self) -> Array:
        return np.vecdot(self.nodes @ self.forms, self.nodes)

    @cached_property
    def _across(self) -> Array:
        return np.ascontiguousarray(-2 * self.nodes.T)

    @cached_property
    def _nodes_and_ones(self) -> Array:
        return np.c_[self.nodes, np.ones(len(self.nodes))]

    def _squares(self, pulled: Array, own: Array, norms: Array) -> Array:
        squares = pulled.dot(self._across)
        squares += norms
        squares += own[:, None]
        return np.abs(squares, out=squares)

    def view(self, point: Array) -> tuple[Array, Array]:
        """By ridge: its form times the point, and the squared distances to the nodes."""
        pulled = self.forms @ point
        return pulled, self._squares(pulled, pulled.dot(point), self._norms)

    def value(self, squares: Array) -> Array:
        return np.vecdot(kernel(self.kind, 1.0, squares), self.weights).dot(self.directions)

    def of_rows(self, points: Array) -> Array:
        values = []
        for form, norms, weights in zip(self.forms, self._norms, self.weights, strict=True):
            pulled = points.dot(form)  # one ridge at a time, which stays in the cache
            squares = self._squares(pulled, np.vecdot(pulled, points), norms)
            values.append(kernel(self.kind, 1.0, squares).dot(weights))
        return np.transpose(values).dot(self.directions)

    def half_gradient(self, pulled: Array, squares: Array, weights: Array) -> Array:
        pulls = kernel_slope(self.kind, 1.0, squares)
        pulls *= self.weights
        sums = pulls.dot(self._nodes_and_ones)
        sums *= self.directions.dot(weights)[:, None]
        towards = sums[:, :-1].ravel().dot(self.forms.reshape(-1, pulled.shape[1]))
        return sums[:, -1].dot(pulled) - towards


class View(NamedTuple):
    """A point, or rows, as a regression sees it. A value and its gradient share this work."""

    inputs: Array
    gaps: Array  # from the centre
    placed: Array  # in the coordinates of the nodes
    squares: Array  # of the distance to each node
    ridges: tuple[Array, Array] | None = None  # only for one point

    def rows(self, chosen: np.ndarray) -> View:
        return View(*(part[chosen] for part in self[:4]))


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
    ridges: Ridges | None = None

    @cached_property
    def _norms(self) -> Array:
        return np.vecdot(self.nodes, self.nodes)

    @cached_property
    def _across(self) -> Array:
        return np.ascontiguousarray(-2 * self.nodes.T)

    def placed(self, inputs: Array) -> Array:
        return (inputs - self.centre).dot(self.metric.T)

    def view(self, inputs: Array) -> View:
        gaps, single = inputs - self.centre, inputs.ndim == 1
        placed = gaps.dot(self.metric.T)
        squares = placed.dot(self._across)
        squares += self._norms
        squares += placed.dot(placed) if single else np.vecdot(placed, placed)[:, None]
        ridges = self.ridges.view(placed) if single and self.ridges is not None else None
        return View(inputs, gaps, placed, np.abs(squares, out=squares), ridges)

    def __call__(self, inputs: Array) -> Array:
        if self.parts or self.ridges is not None:
            return self.value(self.view(inputs))
        return self._as_outputs(self.intercept + (inputs - self.centre).dot(self.slopes))

    def value(self, view: View) -> Array:
        values, ridges = self.intercept + view.gaps.dot(self.slopes), self.ridges
        for part in self.parts:
            values += kernel(part.kind, part.length, view.squares).dot(part.weights)
        if ridges is not None:
            values += ridges.value(view.ridges[1]) if view.ridges else ridges.of_rows(view.placed)
        return self._as_outputs(values)

    def _as_outputs(self, values: Array) -> Array:
        return values if self.basis is None else self.offset + values.dot(self.basis)

    def gradient(self, inputs: Array, weights: Array, view: View | None = None) -> Array:
        """Of `weights @ outputs`, at one point."""
        weights = weights if self.basis is None else self.basis.dot(weights)
        if not self.parts and self.ridges is None:
            return self.slopes.dot(weights)
        view, bent = view or self.view(inputs), []
        if self.ridges is not None and view.ridges:
            bent.append(self.ridges.half_gradient(*view.ridges, weights))
        for part in self.parts:
            pulls = kernel_slope(part.kind, part.length, view.squares) * part.weights.dot(weights)
            bent.append(pulls.sum() * view.placed - pulls.dot(self.nodes))
        return self.slopes.dot(weights) + 2 * sum(bent[1:], bent[0]).dot(self.metric)
