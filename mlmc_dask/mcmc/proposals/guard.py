"""Keeping pCN safe where its fitted Gaussian has lighter tails than the posterior.

Such moves are all pulled back towards the fit, so a chain seldom gets into the tails, and then
seldom out. A share of the steps therefore have the fit's shape but not its pull.
"""

from __future__ import annotations

import math
from functools import lru_cache

import numpy as np

from ...checks import Array
from ...levels.gaussian import Gaussian, transform
from ..random_stream import BLOCK
from ..steps import Move
from .base import ChainContext, Proposer, Tuning, new_scale, tune_scale
from .pcn import CrankNicolson

_EVERY = 4
_LENGTHS = np.array([0.5, 1.0, 1.0, 3.0])
_ACCEPTANCE = 0.25


def guarded_pcn(context: ChainContext, tuning: Tuning, step: float | None = None) -> Proposer:
    reference, prior = context.fitted["reference"], context.prior
    fitted = CrankNicolson(context, tuning, reference, step, context.fitted.get("boost"))
    assert prior is not None
    if np.array_equal(reference.root, prior.root):
        return fitted
    return _Guarded(fitted, _Unpulled(context, tuning.setdefault("guard", {}), reference))


class _Guarded(Proposer):
    def __init__(self, fitted: Proposer, guard: Proposer) -> None:
        super().__init__(fitted.context, fitted.tuning)
        self._in_turn = [guard, *[fitted] * (_EVERY - 1)]

    def load(self, rng: np.random.Generator) -> None:
        for proposer in self._in_turn[:2]:
            proposer.load(rng)

    def propose(self, theta: Array, step: int) -> Move:
        return self._in_turn[step % _EVERY].propose(theta, step)

    def adapt(self, theta: Array, accepted: float, step: int) -> None:
        self._in_turn[step % _EVERY].adapt(theta, accepted, step)


class _Unpulled(Proposer):
    """Reversible for a Gaussian prior (Rudolf and Sprungk, 2018), and else a random walk."""

    def __init__(self, context: ChainContext, tuning: Tuning, reference: Gaussian) -> None:
        super().__init__(context, tuning)
        assert context.prior is not None
        self._whitened, self._widths = _shared_axes(reference, context.prior)
        self._scale = tuning.setdefault("scale", new_scale(1 / math.sqrt(context.dimension)))
        self._theta: Array | None = None

    def load(self, rng: np.random.Generator) -> None:
        self.noise = rng.standard_normal((BLOCK // _EVERY, self.context.dimension))
        self._lengths = rng.choice(_LENGTHS, BLOCK // _EVERY).tolist()

    def propose(self, theta: Array, step: int) -> Move:
        slot, axes = step % BLOCK // _EVERY, self._whitened
        fresh = self._scale[0] * self._lengths[slot] * self._widths
        if not self.context.gaussian_prior:
            return theta + transform(axes.root, fresh * self.noise[slot]), 0.0, None
        if theta is not self._theta:
            self._theta, self._here = theta, axes.whiten(theta)
            self._energy = float(self._here.dot(self._here))
        fresh = np.minimum(fresh, 1.0)
        there = np.sqrt(1 - fresh * fresh) * self._here + fresh * self.noise[slot]
        return (
            axes.mean + axes.root.dot(there),
            0.5 * (float(there.dot(there)) - self._energy),
            None,
        )

    def adapt(self, theta: Array, accepted: float, step: int) -> None:
        tune_scale(self._scale, accepted - _ACCEPTANCE, most=10.0)


@lru_cache(maxsize=4)  # a chain is bound anew in every job
def _shared_axes(reference: Gaussian, prior: Gaussian) -> tuple[Gaussian, Array]:
    """The prior in axes that make the reference diagonal too, and the reference's widths there."""
    axes, widths, _ = np.linalg.svd(transform(prior.inverse_root, reference.dense_root.T).T)
    return Gaussian(prior.mean, prior.dense_root @ axes), widths
