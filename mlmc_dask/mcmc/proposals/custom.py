"""A proposal written by the user."""

from __future__ import annotations

import inspect
import math
from typing import Any

import numpy as np

from ...checks import Array, shown
from ..steps import Move
from .base import ChainContext, Proposal, Proposer, Tuning

_FORM = (
    "a function or method propose(theta, rng) that returns (candidate, log_ratio), "
    "with log_ratio = 0 for a symmetric move"
)


def as_proposal(value: Any, name: str) -> Proposal:
    if isinstance(value, Proposal):
        return value
    if inspect.isclass(value):
        raise TypeError(f"{name} is a class: write {name}={value.__name__}()")
    if not callable(getattr(value, "propose", value)):
        raise TypeError(
            f"{name}={shown(value)} is no proposal: give ml.RandomWalk(), ml.PCN(), "
            f"ml.AdaptiveMetropolis(), ml.LaplacePCN() or another built-in one, or {_FORM}"
        )
    return _Custom(value, name)


class _Custom(Proposal):
    def __init__(self, proposal: Any, name: str) -> None:
        self.proposal, self.name = proposal, name

    def bind(self, context: ChainContext, tuning: Tuning) -> Proposer:
        return _CustomWalk(context, tuning, self.proposal, self.name)

    def __repr__(self) -> str:
        return getattr(self.proposal, "__name__", type(self.proposal).__name__)


class _CustomWalk(Proposer):
    def __init__(self, context: ChainContext, tuning: Tuning, proposal: Any, name: str) -> None:
        super().__init__(context, tuning)
        self._name = name
        self._propose = getattr(proposal, "propose", proposal)
        self._adapt = getattr(proposal, "adapt", None)
        self._memory = () if self._adapt is None else (tuning.setdefault("custom", {}),)

    def load(self, rng: np.random.Generator) -> None:
        pass

    def propose(self, theta: Array, step: int) -> Move:
        move = self._propose(theta.copy(), self.context.stream.for_step(step), *self._memory)
        if not isinstance(move, tuple) or len(move) != 2 or np.ndim(move[1]):
            raise ValueError(f"{self._name} returned {shown(move)}, but must be {_FORM}")
        candidate, log_ratio = np.array(move[0], dtype=float, ndmin=1), float(move[1])
        if candidate.shape != theta.shape or math.isnan(log_ratio + candidate.sum()):
            raise ValueError(
                f"{self._name} returned {shown(move)}: the candidate must have the shape "
                f"{theta.shape}, and neither it nor the ratio may be NaN"
            )
        return candidate, log_ratio, None

    def adapt(self, theta: Array, accepted: float, step: int) -> None:
        if self._adapt is not None:
            self._adapt(theta.copy(), accepted > 0, *self._memory)
