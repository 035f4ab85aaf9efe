"""Adaptive Metropolis (Haario, Saksman and Tamminen, 2001), adapting during burn-in only."""

from __future__ import annotations

from typing import Any

import numpy as np

from ...checks import Array
from ...levels.gaussian import covariance_root, sized
from ...levels.traits import Traits
from ..random_stream import BLOCK
from ..steps import Move
from .base import ChainContext, Proposal, Proposer, Tuning, new_scale, tune_scale
from .random_walk import ScaledWalk
from .shape import ShapeLearner

_TRIES_PER_AXIS = (6, 30)
_LENGTHS = np.array([0.3, 1.0, 1.0, 1.0, 2.0])


class AdaptiveMetropolis(Proposal):
    """A random walk that learns the posterior's covariance during burn-in.

    It suits up to a few dozen parameters, however badly they are scaled.

    Parameters
    ----------
    cov : float or array, optional
        A first guess at the covariance: one variance, one for each parameter, or a matrix.

    Raises
    ------
    ValueError
        If `cov` is not a covariance.

    Examples
    --------
    >>> level = ml.Density(lambda theta: -0.5 * (theta[0] - 3) ** 2)
    >>> result = ml.sample(level, tolerance=0.05, start=[0.0], proposal=ml.AdaptiveMetropolis())
    >>> round(result.mean.item())
    3
    """

    def __init__(self, cov: Any = None) -> None:
        self.root = None if cov is None else covariance_root(cov, "cov")

    def check(self, traits: Traits, dimension: int, name: str) -> None:
        if self.root is not None:
            sized(self.root, dimension, f"the cov of {name}", "parameters to move")

    def bind(self, context: ChainContext, tuning: Tuning) -> Proposer:
        guess = context.spread() if self.root is None else self.root
        return _AdaptiveWalk(context, tuning, sized(guess, context.dimension, "cov", "parameters"))


class _AdaptiveWalk(ScaledWalk):
    """First finds a step for each axis alone, which copes with scales far apart; then the shape."""

    def __init__(self, context: ChainContext, tuning: Tuning, guess: Array) -> None:
        super().__init__(context, tuning, tuning.setdefault("root", guess))
        tries = min(context.burn_in // (4 * context.dimension), _TRIES_PER_AXIS[1])
        self._search_end = tries * context.dimension if tries >= _TRIES_PER_AXIS[0] else 0
        self._shape = ShapeLearner(tuning, context, self._search_end, 1.3 / context.dimension)

    def load(self, rng: np.random.Generator) -> None:
        super().load(rng)
        # On a curved posterior no one length suits all places. Most are kept near the best.
        self.noise *= rng.choice(_LENGTHS, (BLOCK, 1))
        self.reshape(self.root)

    def propose(self, theta: Array, step: int) -> Move:
        if self._steps is not None:
            return theta + self._steps[step % BLOCK], 0.0, None
        if step >= self._search_end:
            return super().propose(theta, step)
        axis = self._axis()
        length = self.tuning["axes"][axis][0] * self.noise[step % BLOCK, 0]
        if self.root.ndim == 2:
            return theta + length * self.root[:, axis], 0.0, None
        candidate = theta.copy()
        candidate[axis] += length * self.root[axis]
        return candidate, 0.0, None

    def _axis(self) -> int:
        if "axes" not in self.tuning:
            scale = 2.38 * self.scale[0] / self.best_scale
            self.tuning["axes"] = [new_scale(scale) for _ in range(self.context.dimension)]
            self.tuning["tries"] = 0
        return self.tuning["tries"] % self.context.dimension

    def adapt(self, theta: Array, accepted: float, step: int) -> None:
        if step < self._search_end:
            tune_scale(self.tuning["axes"][self._axis()], accepted - 0.44)
            self.tuning["tries"] += 1
        elif "axes" in self.tuning:
            self._adopt(self.root * np.array([axis[0] / 2.38 for axis in self.tuning.pop("axes")]))
        else:
            super().adapt(theta, accepted, step)
            root = self._shape.learn(
                theta, accepted, step, self.root, self.scale[0] / self.best_scale
            )
            if root is not None:
                self._adopt(root)

    def _adopt(self, root: Array) -> None:
        self.tuning["root"] = root
        self.scale[:] = self.best_scale, 4.0, 0.0
        self.reshape(root)
