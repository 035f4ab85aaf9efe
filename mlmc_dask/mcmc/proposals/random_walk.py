"""Gaussian random walk (Metropolis et al., 1953)."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from ...checks import Array, as_array
from ...levels.gaussian import covariance_root, sized, transform
from ...levels.traits import Traits
from ..random_stream import BLOCK
from ..steps import Move
from .base import ChainContext, Proposal, Proposer, Tuning, best_acceptance, new_scale, tune_scale


class RandomWalk(Proposal):
    """Gaussian steps of a size that you know. With no size, burn-in tunes one common factor.

    Parameters
    ----------
    step : float or array, optional
        The standard deviation of a step: one number, or one for each parameter.
    cov : array, optional
        The covariance of a step, in place of `step`.

    Raises
    ------
    TypeError
        If both are given.
    ValueError
        If `step` is not positive, or `cov` is not a covariance.

    Examples
    --------
    >>> level = ml.Density(lambda theta: -0.5 * (theta[0] - 3) ** 2)
    >>> result = ml.sample(level, tolerance=0.05, start=[0.0], proposal=ml.RandomWalk(2.4))
    >>> round(result.mean.item())
    3
    """

    def __init__(self, step: Any = None, *, cov: Any = None) -> None:
        if step is not None and cov is not None:
            raise TypeError("RandomWalk takes step or cov, not both")
        self.root = None if cov is None else covariance_root(cov, "cov")
        if step is not None:
            self.root = np.atleast_1d(as_array(step, "step"))
            if self.root.ndim > 1 or (self.root <= 0).any():
                raise ValueError("step must be positive numbers; give a matrix as cov=")

    def check(self, traits: Traits, dimension: int, name: str) -> None:
        if self.root is not None:
            sized(self.root, dimension, f"the step of {name}", "parameters to move")

    def bind(self, context: ChainContext, tuning: Tuning) -> Proposer:
        if self.root is None:
            return ScaledWalk(context, tuning, context.spread())
        walk = ScaledWalk(context, tuning, self.root.ravel() if self.root.size == 1 else self.root)
        walk.scale, walk.fixed = new_scale(1.0), True
        return walk


class ScaledWalk(Proposer):
    def __init__(self, context: ChainContext, tuning: Tuning, root: Array) -> None:
        super().__init__(context, tuning)
        self.root, self.fixed = root, False
        self.best_scale = 2.38 / math.sqrt(context.dimension)
        self.scale = tuning.setdefault("scale", new_scale(self.best_scale))
        self.acceptance = best_acceptance(context.dimension)
        self._shaped = self.noise
        self._steps: Array | None = None  # of this block, once their scale is final

    def load(self, rng: np.random.Generator) -> None:
        super().load(rng)
        self.reshape(self.root)

    def reshape(self, root: Array) -> None:
        self.root, self._shaped, self._steps = root, transform(root, self.noise), None

    def propose(self, theta: Array, step: int) -> Move:
        if self._steps is None:
            if step < self.context.burn_in:
                return theta + self.scale[0] * self._shaped[step % BLOCK], 0.0, None
            self._steps = self._shaped if self.fixed else self.scale[0] * self._shaped
        return theta + self._steps[step % BLOCK], 0.0, None

    def adapt(self, theta: Array, accepted: float, step: int) -> None:
        if not self.fixed:
            tune_scale(self.scale, accepted - self.acceptance)
