"""Differential evolution with an archive of past states (ter Braak and Vrugt, 2008)."""

from __future__ import annotations

import math

import numpy as np

from ...checks import Array, as_count
from ...levels.questions import ask
from ...levels.traits import Traits
from ..random_stream import BLOCK
from ..steps import Move
from .base import (
    ChainContext,
    Fitting,
    Proposal,
    Proposer,
    Tuning,
    level_0_only,
    new_scale,
    tune_scale,
)

_JUMP_SHARE = 0.15
_ARCHIVE = 2000


class DifferentialEvolution(Proposal):
    """Steps along the differences between archived points, for few parameters and several modes.

    Now and then a step takes a whole difference, which leads from one mode to another. The archive
    comes from a population that evolves on level 0 before the chains start. It begins spread over
    the prior, or else around the starts.

    Parameters
    ----------
    population : int, default 48
        The number of its members, from 4 to 10,000.
    generations : int, default 200
        For how long it evolves, from 2 to 100,000. Each generation solves once for every member.

    Raises
    ------
    TypeError, ValueError
        If a count is not a whole number in its range.

    Examples
    --------
    >>> level = ml.Density(lambda theta: -0.5 * (theta[0] - 3) ** 2)
    >>> proposal = ml.DifferentialEvolution(population=16, generations=50)
    >>> round(ml.sample(level, tolerance=0.05, start=[0.0], proposal=proposal).mean.item())
    3
    """

    def __init__(self, population: int = 48, generations: int = 200) -> None:
        self.population = as_count(population, "population", least=4, most=10_000)
        self.generations = as_count(generations, "generations", least=2, most=100_000)

    def check(self, traits: Traits, dimension: int, name: str) -> None:
        level_0_only(self, name)

    def fit(self, traits: Traits, starts: Array, rng: np.random.Generator) -> Fitting:
        members = starts[np.arange(self.population) % len(starts)]
        noise = rng.standard_normal(members.shape)
        scattered = (
            traits.prior.mean + noise * traits.prior.std if traits.prior else members + noise
        )
        log_densities = (yield from ask(0, members, with_predictions=False)).log_densities
        candidates, thresholds = scattered, np.full(self.population, -math.inf)
        scale, history = new_scale(2.38 / math.sqrt(2 * members.shape[1])), []
        for _ in range(self.generations):
            proposed = (yield from ask(0, candidates, with_predictions=False)).log_densities
            accepted = proposed - log_densities > thresholds
            members = np.where(accepted[:, None], candidates, members)
            log_densities = np.where(accepted, proposed, log_densities)
            history.append(members)
            tune_scale(scale, float(accepted.mean()) - 0.25, most=1.0)
            steps, jumps = _differences(members, self.population, rng)
            candidates = members + steps * np.where(jumps, 1.0, scale[0])[:, None]
            thresholds = -rng.standard_exponential(self.population)
        archive = np.concatenate(history[len(history) // 2 :])
        return {"archive": archive[rng.permutation(len(archive))[:_ARCHIVE]]}

    def bind(self, context: ChainContext, tuning: Tuning) -> Proposer:
        return _ArchiveWalk(context, tuning)


def _differences(archive: Array, count: int, rng: np.random.Generator) -> tuple[Array, np.ndarray]:
    """Symmetric steps, blurred a little so that they reach every point, and which are jumps."""
    first = rng.integers(len(archive), size=count)
    second = (first + rng.integers(1, len(archive), size=count)) % len(archive)
    spread = archive.std(axis=0)
    blur = 1e-3 * np.where(spread > 0, spread, 1.0) * rng.standard_normal((count, spread.size))
    return archive[first] - archive[second] + blur, rng.random(count) < _JUMP_SHARE


class _ArchiveWalk(Proposer):
    def __init__(self, context: ChainContext, tuning: Tuning) -> None:
        super().__init__(context, tuning)
        self.scale = tuning.setdefault("scale", new_scale(2.38 / math.sqrt(2 * context.dimension)))

    def load(self, rng: np.random.Generator) -> None:
        self.noise, self._jumps = _differences(self.context.fitted["archive"], BLOCK, rng)

    def propose(self, theta: Array, step: int) -> Move:
        slot = step % BLOCK
        return theta + (1.0 if self._jumps[slot] else self.scale[0]) * self.noise[slot], 0.0, None

    def adapt(self, theta: Array, accepted: float, step: int) -> None:
        if not self._jumps[step % BLOCK]:
            tune_scale(self.scale, accepted - 0.25)
