"""The part of the posterior around one mode, and the places in it that are solved next."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from ... import thresholds
from ...checks import Array
from ...levels.gaussian import Gaussian, transform
from ...mcmc.proposals.shape import blend
from ...mcmc.search.climb import Mode
from .errands import SNAPSHOTS

_STRAYING = 0.4  # share of its walkers' draws, from which a region is part of another


def tail_depth(size: int) -> float:
    return thresholds.TAIL_DEPTH + math.sqrt(size)


def heat(size: int) -> float:
    """The temperature at which walkers reach the tails that matter."""
    return 1 + 1.2 * tail_depth(size) / size


@dataclass(frozen=True, eq=False)
class Region:
    """All in free coordinates."""

    shape: Gaussian
    typical: float  # log density
    cold: Array  # walkers on the learnt posterior
    hot: Array  # and on its tempered form

    @classmethod
    def around(cls, mode: Mode, rng: np.random.Generator) -> Region:
        size = mode.start.size
        gaps = transform(mode.fit.root, rng.standard_normal((2 * (32 + 2 * size), size)))
        cold, hot = np.split(gaps, 2)
        centre = mode.fit.mean
        return cls(
            mode.fit, mode.log_density - size / 2, centre + cold, centre + heat(size) ** 0.5 * hot
        )

    @property
    def log_mass(self) -> float:
        return self.typical + self.shape.mean.size / 2 - self.shape.log_scale

    def distances(self, points: Array) -> Array:
        """In radii of the region."""
        return np.linalg.norm(self.shape.whiten(points), axis=1) / math.sqrt(points.shape[1])

    def moved_to(self, cold: Array, heights: Array, hot: Array) -> Region:
        """With the shape of these draws, whose last ones become the walkers."""
        covariance, count = np.atleast_2d(np.cov(cold.T)), len(self.cold)
        shape = Gaussian(
            cold.mean(axis=0), blend(covariance, self.shape.root, len(cold) / SNAPSHOTS)
        )
        return replace(
            self,
            shape=shape,
            typical=float(heights.mean()),
            cold=np.resize(cold[::-1], (count, cold.shape[1])),
            hot=np.resize(hot[::-1], (count, cold.shape[1])),
        )

    def emptiest(self, candidates: Array, solved: Array, count: int) -> np.ndarray:
        """The positions of so many candidates, each the furthest from solves and earlier ones."""
        white, taken = self.shape.whiten(candidates), self.shape.whiten(solved)
        gaps = np.full(len(white), np.inf)
        for point in taken:
            gaps = np.minimum(gaps, np.linalg.norm(white - point, axis=1))
        chosen = []
        for _ in range(min(count, len(white))):
            chosen.append(int(gaps.argmax()))
            gaps = np.minimum(gaps, np.linalg.norm(white - white[chosen[-1]], axis=1))
        return np.array(chosen, int)


def owners(regions: list[Region], points: Array) -> np.ndarray:
    return np.argmin([region.distances(points) for region in regions], axis=0)


def moved_to_draws(
    regions: list[Region], draws: Array, heights: Array, interest: Array
) -> list[Region]:
    """With the draws of most `interest` as hot walkers."""
    owner, moved = owners(regions, draws), []
    for at, region in enumerate(regions):
        own = np.flatnonzero(owner == at)
        enough = len(own) > len(region.cold)
        far = draws[own[interest[own].argsort(kind="stable")]]
        moved.append(region.moved_to(draws[own], heights[own], far) if enough else region)
    return moved


def distinct(regions: list[Region], walks: list[Array]) -> list[int]:
    """Those that walkers do not pass between freely. A rough model has many tops on one hill."""
    kept = list(range(len(regions)))
    for at in np.argsort(shares(regions), kind="stable")[:-1].tolist():
        owner = np.array(kept)[owners([regions[k] for k in kept], walks[at])]
        if np.mean(owner != at) > _STRAYING:
            kept.remove(at)
    return kept


def shares(regions: list[Region]) -> Array:
    logs = np.array([region.log_mass for region in regions])
    return np.exp(logs - np.logaddexp.reduce(logs))
