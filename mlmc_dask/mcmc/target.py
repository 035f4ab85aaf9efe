"""What a chain samples, and a wrapper that spares it solves whose result it holds."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, Protocol

from ..checks import Array
from ..levels.model import ZERO, Evaluation, predictions_in
from .chain import Known
from .steps import Posterior, State


class Target(Posterior, Protocol):
    level: Any
    batched: bool
    qoi_needs_solve: bool

    @property
    def clock(self) -> float:
        """The time at which its last call to a user's code ended."""

    def evaluate_many(self, thetas: Sequence[Array]) -> list[Evaluation]: ...


def accepted_predictions(target: Any) -> Array | None:
    """Call it straight after a step that moved."""
    return getattr(target, "accepted_predictions", None)


class Remembering:
    """A target for one fine step. A feeder that has not moved offers a point seen before."""

    def __init__(self, target: Target, state: State | None, known: Known | None) -> None:
        self.target, self._state, self._known = target, state, known
        self.prefetched: Evaluation | None = None  # from a batch
        self.last: Known | None = None  # what the step has learnt of its candidate
        self._evaluation: Evaluation | None = None

    @property
    def last_predictions(self) -> Array | None:
        return None if self.last is None else self.last[3]

    def recall(self, theta: Array) -> Known | None:
        content, state, known = theta.tobytes(), self._state, self._known
        if state is not None and state.theta.tobytes() == content:
            return theta, state.log_density, state.qoi, state.predictions
        return known if known and known[0].tobytes() == content else None

    def evaluate(self, theta: Array) -> Evaluation:
        self.last = self.recall(theta)
        if self.last is not None:
            return self.last[1], None
        evaluation = self.prefetched or self.target.evaluate(theta)
        self.last, self._evaluation = (
            (theta, evaluation[0], None, predictions_in(evaluation[1])),
            evaluation,
        )
        return evaluation

    def qoi(self, theta: Array, solution: Any) -> Array | None:
        assert self.last is not None
        _, log_density, qoi, predictions = self.last
        if qoi is None:
            if self._evaluation is None and self.target.qoi_needs_solve:
                solution = self.target.evaluate(theta)[1]
            qoi = self.target.qoi(theta, solution)
            self.last = (theta, ZERO if qoi is None else log_density, qoi, predictions)
        return qoi

    def candidate_qoi(self, even_if_rejected: bool) -> Array | None:
        """Call it straight after the step, while the model still holds the solution."""
        assert self.last is not None
        theta, log_density, qoi = self.last[:3]
        if qoi is None and even_if_rejected and log_density > ZERO:
            return self.qoi(theta, self._evaluation and self._evaluation[1])
        return qoi
