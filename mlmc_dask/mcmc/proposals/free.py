"""Any proposer, moved to coordinates in which the prior has no bounds."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ...checks import Array
from ..steps import Move
from .base import ChainContext, Proposer


def in_free_coordinates(
    context: ChainContext, bind: Callable[[ChainContext], Proposer]
) -> Proposer:
    support = context.support
    if support is None:
        return bind(context)
    inner = replace(context, prior=support.outline, gaussian_prior=support.gaussian, support=None)
    return _Free(context, bind(inner))


class _Free(Proposer):
    def __init__(self, context: ChainContext, inner: Proposer) -> None:
        super().__init__(context, inner.tuning)
        assert context.support is not None
        self._inner, self._support = inner, context.support
        self._theta: Array | None = None

    def load(self, rng: np.random.Generator) -> None:
        self._inner.load(rng)

    def _free(self, theta: Array) -> Array:
        # Always from theta, so that the draws do not depend on where a job ended.
        if theta is not self._theta:
            self._theta, self._here = theta, self._support.free(theta)
            self._log_jacobian = float(self._support.log_jacobian(self._here))
        return self._here

    def propose(self, theta: Array, step: int) -> Move:
        there, log_q_ratio, _ = self._inner.propose(self._free(theta), step)
        stretch = float(self._support.log_jacobian(there)) - self._log_jacobian
        return self._support.bounded(there), log_q_ratio + stretch, None

    def adapt(self, theta: Array, accepted: float, step: int) -> None:
        self._inner.adapt(self._free(theta), accepted, step)
