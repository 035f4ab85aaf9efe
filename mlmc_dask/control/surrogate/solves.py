"""The solves that a level is learnt from. No point is ever solved twice."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from ...checks import Array
from ...levels.questions import Answer, Asking, Question, T

_QOI_NUMBERS = 1 << 23
_LEAST_QOIS = 32


@dataclass(eq=False)
class Solves:
    """Arrays are replaced and never changed, so a copy may be added to while this one is saved."""

    thetas: Array
    log_densities: Array
    predictions: Array  # with no columns for a plain density
    designed: np.ndarray  # false for those of a search, which come in tight clusters
    qoi_rows: np.ndarray = field(default_factory=lambda: np.empty(0, int))
    qois: Array | None = None
    known: int = 0  # so many were paid for before the run

    @classmethod
    def none(cls, parameters: int, data: int) -> Solves:
        return cls(np.empty((0, parameters)), np.empty(0), np.empty((0, data)), np.empty(0, bool))

    def __len__(self) -> int:
        return len(self.thetas)

    @property
    def spent(self) -> int:
        """In the rounds of learning."""
        return int(self.designed.sum()) - self.known

    def add(self, thetas: Array, log_densities: Array, predictions: Array, designed: bool) -> None:
        self.thetas = np.vstack([self.thetas, thetas])
        self.log_densities = np.r_[self.log_densities, log_densities]
        self.predictions = np.vstack([self.predictions, predictions])
        self.designed = np.r_[self.designed, np.full(len(thetas), designed)]

    def solve(
        self, level: int, thetas: Array, designed: bool = True, with_qoi: bool = False
    ) -> Asking[Array]:
        """All side by side. Returns their log densities."""
        replies = yield [Question(level, one[None], with_qoi, exploring=True) for one in thetas]
        found = np.array([reply.log_densities[0] for reply in replies])
        predictions = [() if r.predictions is None else r.predictions[0] for r in replies]
        qois = {len(self) + row: r.qoi for row, r in enumerate(replies) if r.qoi is not None}
        self.add(thetas, found, np.array(predictions), designed)
        if qois:
            values = np.vstack([*([] if self.qois is None else [self.qois]), *qois.values()])
            latest = max(_LEAST_QOIS, _QOI_NUMBERS // values.shape[1])
            self.qoi_rows, self.qois = np.r_[self.qoi_rows, list(qois)][-latest:], values[-latest:]
        return found

    def answering(self, level: int, asking: Asking[T]) -> Asking[T]:
        """Answer a search's questions from these solves, and from new ones where it must."""
        rows = {_key(theta): row for row, theta in enumerate(self.thetas)}
        try:
            questions = next(asking)
            while True:
                points = [np.atleast_2d(one.points) for one in questions]  # type: ignore[arg-type]
                new = {_key(p): p for at in points for p in at if _key(p) not in rows}
                rows |= {key: len(self) + at for at, key in enumerate(new)}
                if new:
                    yield from self.solve(level, np.array(list(new.values())), designed=False)
                picks = ([rows[_key(point)] for point in at] for at in points)
                questions = asking.send(
                    [Answer(self.log_densities[at], self.predictions[at]) for at in picks]
                )
        except StopIteration as end:
            return end.value

    def copy(self) -> Solves:
        return replace(self)


def _key(theta: Array) -> bytes:
    """Without the last bits, which a trip through free coordinates changes."""
    fraction, exponent = np.frexp(theta)
    return np.ldexp(fraction.round(11), exponent).tobytes()
