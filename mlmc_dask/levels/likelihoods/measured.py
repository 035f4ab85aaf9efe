"""The likelihood of data under any family, with a known or an unknown scale."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...checks import Array
from ..gaussian import Gaussian
from .family import LOG_ROOT_TAU, Family, NormalFamily
from .own import Own
from .scale_grid import ScaleGrid


@dataclass(frozen=True, eq=False)
class Group:
    """Data that share an unknown scale, or whose scales are known."""

    positions: np.ndarray  # among the predictions, series by series
    data: Array
    family: Family
    scale: Array | ScaleGrid

    def log_density(self, predictions: Array) -> float:
        if not isinstance(self.scale, ScaleGrid):
            return float(self.family.log_density(self.data, predictions, self.scale).sum())
        values = self._integrand(self.scale, predictions)[1]
        top = float(values.max())
        return top + math.log(np.exp(values - top).sum()) if math.isfinite(top) else top

    def gradient(self, predictions: Array) -> Array:
        if not isinstance(self.scale, ScaleGrid) or isinstance(self.family, NormalFamily):
            return self.family.gradient(self.data, predictions, self.likely_scale(predictions))
        scales, weights = self._posterior(self.scale, predictions)
        return weights @ self.family.gradient(self.data, predictions, scales[:, None])

    def likely_scale(self, predictions: Array) -> Array:
        if not isinstance(self.scale, ScaleGrid):
            return self.scale
        scales, weights = self._posterior(self.scale, predictions)
        return np.full(1, weights.dot(scales**-2) ** -0.5)

    def drawn_scales(self, predictions: Array, shares: Array) -> list[float]:
        assert isinstance(self.scale, ScaleGrid)
        nodes, values = self._integrand(self.scale, predictions)
        return [self.scale.quantile(nodes, values, share) for share in shares]

    def _posterior(self, grid: ScaleGrid, predictions: Array) -> tuple[Array, Array]:
        nodes, values = self._integrand(grid, predictions)
        weights = np.exp(values - values.max())
        return grid.scales[nodes], weights / weights.sum()

    @cached_property
    def _constant(self) -> float:
        assert isinstance(self.family, NormalFamily)
        return float(np.sum(self.family.log_jacobian(self.data) - LOG_ROOT_TAU + 0 * self.data))

    def _integrand(self, grid: ScaleGrid, predictions: Array) -> tuple[slice, Array]:
        data, family = self.data, self.family
        if not isinstance(family, NormalFamily):
            return grid.integrand(
                lambda scales: family.log_density(data, predictions, scales[:, None]).sum(axis=1),
                data.size,
            )
        residuals = family.residuals(data, predictions, np.ones(1))
        half = 0.5 * residuals.dot(residuals)
        return grid.integrand(
            lambda scales: self._constant - data.size * np.log(scales) - half / (scales * scales), 1
        )


@dataclass(frozen=True, eq=False)
class Measured:
    groups: list[Group]

    @property
    def unknown(self) -> list[Group]:
        return [group for group in self.groups if isinstance(group.scale, ScaleGrid)]

    @property
    def plain_data(self) -> bool:
        """Whether a store can hold it."""
        return not isinstance(self.groups[0].family, Own)

    @cached_property
    def data(self) -> Array:
        return self._joined([group.data for group in self.groups])

    def log_density(self, predictions: Array) -> float:
        return sum(group.log_density(predictions[group.positions]) for group in self.groups)

    def gradient(self, predictions: Array) -> Array:
        return self._joined([g.gradient(predictions[g.positions]) for g in self.groups])

    @cached_property
    def outline(self) -> Gaussian:
        spreads = [
            g.family.spread(g.data, g.data, getattr(g.scale, "median", g.scale))  # type: ignore[arg-type]
            for g in self.groups
        ]
        root = self._joined(spreads)
        return Moving(self.data, root, self) if self.plain_data else Gaussian(self.data, root)

    def scales(self, predictions: Array, drawn: Array | None = None) -> list[Array]:
        """Of each group: known, or in turn those `drawn`, or else likely ones."""
        values = iter(() if drawn is None else drawn)
        return [
            np.full(1, next(values))
            if drawn is not None and isinstance(group.scale, ScaleGrid)
            else group.likely_scale(predictions[group.positions])
            for group in self.groups
        ]

    def left_out(self, predictions: Array, drawn: Array | None = None) -> Array:
        pairs = zip(self.groups, self.scales(predictions, drawn), strict=True)
        return self._joined(
            [g.family.left_out(g.data, predictions[g.positions], s) for g, s in pairs]
        )

    def replicate(self, predictions: Array, drawn: Array | None, rng: np.random.Generator) -> Array:
        pairs = zip(self.groups, self.scales(predictions, drawn), strict=True)
        return self._joined([g.family.draw(predictions[g.positions], s, rng) for g, s in pairs])

    def residuals(self, data: Array, predictions: Array, drawn: Array | None = None) -> Array:
        pairs = zip(self.groups, self.scales(predictions, drawn), strict=True)
        return self._joined(
            [g.family.residuals(data[g.positions], predictions[g.positions], s) for g, s in pairs]
        )

    def spreads(self, predictions: Array) -> Array:
        pairs = zip(self.groups, self.scales(predictions), strict=True)
        return self._joined(
            [g.family.spread(g.data, predictions[g.positions], s) for g, s in pairs]
        )

    def _joined(self, parts: list[Array]) -> Array:
        values = np.empty(sum(group.positions.size for group in self.groups))
        for group, part in zip(self.groups, parts, strict=True):
            values[group.positions] = part
        return values


@dataclass(frozen=True, eq=False)
class Moving(Gaussian):
    """An outline that can follow the predictions, as in iteratively reweighted least squares."""

    likelihood: Measured

    def at(self, predictions: Array) -> Gaussian:
        with np.errstate(all="ignore"):
            root = self.likelihood.spreads(predictions)
            mean = predictions + root * root * self.likelihood.gradient(predictions)
        return Gaussian(mean, root) if np.isfinite(mean).all() and (root > 0).all() else self
