"""Questions in rounds. The answers are logged, so a resumed run replays them without a solve."""

from __future__ import annotations

import hashlib
from collections.abc import Generator
from dataclasses import dataclass
from typing import Any

from ..levels.questions import Answer, Question


@dataclass(eq=False)
class Round:
    digest: str | None  # of the questions; format 1 kept none
    answers: list[Answer | None]


class Inquiry:
    def __init__(
        self, asking: Generator[list[Question], list[Answer], Any], log: list[Round]
    ) -> None:
        self._asking, self._log = asking, log
        self._round = -1
        self.questions: list[Question] = []
        self.result: Any = None

    @property
    def answers(self) -> list[Answer | None]:
        return self._log[self._round].answers

    def proceed(self) -> bool:
        """Move on to the next unanswered questions. False once the generator has ended."""
        while self._round < 0 or all(self.answers):
            try:
                if self._round < 0:
                    self.questions = next(self._asking)
                else:
                    self.questions = self._asking.send([a for a in self.answers if a])
            except StopIteration as end:
                self.result = end.value
                return False
            self._round += 1
            digest = _digest(self.questions)
            if self._round < len(self._log):
                logged = self._log[self._round]
                if logged.digest in (digest, None) and len(logged.answers) == len(self.questions):
                    continue
                del self._log[self._round :]  # asked by another release, or on another cluster
            self._log.append(Round(digest, [None] * len(self.questions)))
        return True


def _digest(questions: list[Question]) -> str:
    digest = hashlib.sha256()
    for one in questions:
        digest.update(repr((one.level, one.with_qoi, one.prior_draws, one.seed)).encode())
        digest.update(b"" if one.points is None else one.points.tobytes())
    return digest.hexdigest()[:16]
