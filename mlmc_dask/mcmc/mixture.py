"""A heavy-tailed likeness of a posterior, from which jumps are proposed."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..checks import Array
from ..levels.gaussian import Gaussian

# Each component is a Student t that is near its Gaussian, and a small share of a far wider one.
_WIDE_SHARE, _WIDE_FREEDOM, _WIDE_SCALE = 0.15, 3.0, 2.0
_LEAST_FREEDOM = 8.0


@dataclass(frozen=True, eq=False)
class Mixture:
    weights: Array
    means: Array  # (component, parameter)
    roots: Array  # (component, parameter, parameter)
    modes: int = 1  # separate ones, each of which may have several components
    rough: bool = False  # its shapes may be far off
    learnt: bool = False  # from draws

    @classmethod
    def of(cls, weights: Array, parts: Sequence[Gaussian], modes: int, rough: bool) -> Mixture:
        means, roots = np.array([p.mean for p in parts]), np.array([p.dense_root for p in parts])
        return cls(weights / weights.sum(), means, roots, modes, rough)

    def joined(self, other: Mixture, share: float) -> Mixture:
        """With the other's components too, which get that share of the weight."""
        return replace(
            self,
            weights=np.r_[(1 - share) * self.weights, share * other.weights],
            means=np.vstack([self.means, other.means]),
            roots=np.vstack([self.roots, other.roots]),
            learnt=True,
        )

    @cached_property
    def _inverse_roots(self) -> Array:
        return np.linalg.inv(self.roots)

    @cached_property
    def _log_scales(self) -> Array:
        return np.log(self.weights) - np.linalg.slogdet(self.roots)[1]

    @cached_property
    def _radial(self) -> list[tuple[float, float, float]]:
        """Of the two Student densities: a - b log(1 + c r²), up to a common constant."""
        size = self.means.shape[1]
        parts = [
            (1 - _WIDE_SHARE, _LEAST_FREEDOM + size, 1.0),
            (_WIDE_SHARE, _WIDE_FREEDOM, _WIDE_SCALE),
        ]
        return [
            (
                math.log(share)
                + math.lgamma((freedom + size) / 2)
                - math.lgamma(freedom / 2)
                - size * math.log(math.sqrt(freedom) * scale),
                (freedom + size) / 2,
                1 / (freedom * scale**2),
            )
            for share, freedom, scale in parts
        ]

    def log_parts(self, points: Array) -> Array:
        """Each component's weighted log density, by (point, component) or for one point."""
        white = np.einsum(
            "kij,...kj->...ki", self._inverse_roots, points[..., None, :] - self.means
        )
        radii = np.einsum("...ki,...ki->...k", white, white)
        (a, b, c), (d, e, f) = self._radial
        return self._log_scales + np.logaddexp(
            a - b * np.log1p(c * radii), d - e * np.log1p(f * radii)
        )

    def log_density(self, points: Array) -> Array:
        return np.logaddexp.reduce(self.log_parts(points), axis=-1)

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        size = self.means.shape[1]
        parts = np.searchsorted(np.cumsum(self.weights)[:-1], rng.random(count))
        wide = rng.random(count) < _WIDE_SHARE
        freedom = np.where(wide, _WIDE_FREEDOM, _LEAST_FREEDOM + size)
        lengths = np.where(wide, _WIDE_SCALE, 1.0) * np.sqrt(freedom / rng.chisquare(freedom))
        points = lengths[:, None] * rng.standard_normal((count, size))
        for part in np.unique(parts):
            points[parts == part] = self.means[part] + points[parts == part] @ self.roots[part].T
        return points
