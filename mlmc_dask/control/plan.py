"""Where a run stands. With the record, this is all that is needed to resume it."""

from __future__ import annotations

from collections.abc import Generator
from dataclasses import dataclass, field

from ..checks import Array
from ..levels.model import Traits
from ..levels.questions import Answer, Question
from ..mcmc.chain import Chain

Asking = Generator[list[Question], list[Answer], None]


@dataclass(eq=False)
class Family:
    """The root chains of one level."""

    level: int
    chains: list[Chain]
    target: int  # steps of each after burn-in
    rounds: int = 0  # of its pilot
    rounds_apart: int = 0
    discarded: int = 0
    autocorrelation_time: float | None = None  # set when the pilot is over


@dataclass(eq=False)
class Plan:
    agenda: list[tuple[str, list[int]]] = field(default_factory=lambda: [("open", [])])
    answers: list[list[Answer | None]] = field(default_factory=list)  # to the present phase
    opened: bool = False
    traits: list[Traits] = field(default_factory=list)
    probes: list[tuple[Array, Answer]] = field(default_factory=list)  # to recognise the models by
    starts: Array | None = None  # (chain, parameter of level 0)
    fine_starts: list[Array] = field(default_factory=list)  # by level: (chain, fine part)
    chains: int = 0
    coarse_chains: list[int] = field(default_factory=list)
    families: dict[int, Family] = field(default_factory=dict)
    streams: int = 0  # families founded by pilots so far, each with its own random numbers
    history: list[tuple[float, float]] = field(default_factory=list)  # samples, error / tolerance
    unmixed_rounds: int = 0
    doubting_rounds: int = 0  # since the tolerance was met


PLAN_TYPES = (Plan, Family)


class Inquiry:
    """A generator of questions. Its answers are logged, so a resumed run replays them."""

    def __init__(self, asking: Asking, log: list[list[Answer | None]]) -> None:
        self._asking, self._log = asking, log
        self._round = -1
        self.questions: list[Question] = []

    @property
    def answers(self) -> list[Answer | None]:
        return self._log[self._round]

    def proceed(self) -> bool:
        """Move on to the next unanswered questions. False once the generator has ended."""
        while self._round < 0 or all(self.answers):
            try:
                if self._round < 0:
                    self.questions = next(self._asking)
                else:
                    self.questions = self._asking.send([a for a in self.answers if a])
            except StopIteration:
                return False
            self._round += 1
            if self._round == len(self._log):
                self._log.append([None] * len(self.questions))
        return True
