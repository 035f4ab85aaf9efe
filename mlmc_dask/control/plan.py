"""Where a run stands. With the record, this is all that is needed to resume it."""

from __future__ import annotations

from collections.abc import Callable, Generator, Sequence
from dataclasses import dataclass, field, replace
from typing import ClassVar

from ..checks import Array
from ..estimators.base import Estimator
from ..estimators.terms import Estimate
from ..levels.questions import Answer, Question
from ..levels.traits import Traits
from ..mcmc.chain import Chain
from ..mcmc.choices import Choices
from ..mcmc.search.climb import Mode
from .inquiry import Round
from .record import Record
from .settings import Settings

Advancing = Generator[list[Question], list[Answer], "list[Stage]"]


class Stage:
    """One part of a run. Subclasses are dataclasses, whose fields a checkpoint saves."""

    phase: ClassVar[str]  # as progress displays name it

    @classmethod
    def planned(cls, run: RunState) -> list[Stage]:
        """Those of this kind that the run needs, which may be none."""
        return [cls()]

    def advance(self, run: RunState) -> Advancing:
        """Ask for evaluations, or raise the families' targets. Returns the stages in its place.

        So it returns `[self]` to be called again, which happens once all chains are at their
        targets, and `[]` when done. A resumed run calls it anew and replays the answers, so it
        must ask the same questions again.
        """
        raise NotImplementedError


@dataclass(eq=False)
class Family:
    """The root chains of one level, which with their feeders yield all the terms up to it."""

    level: int
    chains: list[Chain]
    target: int  # steps of each after burn-in
    autocorrelation_time: float | None = None  # set when its warm-up is over


@dataclass(eq=False)
class Plan:
    stages: list[Stage]  # the present one first
    rounds: list[Round] = field(default_factory=list)  # of its present questions and earlier ones
    checked: bool = False
    traits: list[Traits] = field(default_factory=list)
    probes: list[tuple[Array, Answer]] = field(default_factory=list)  # to recognise the models by
    starts: Array | None = None  # (chain, parameter of the coarsest level)
    fine_starts: list[Array] = field(default_factory=list)  # by level: (chain, fine part)
    families: dict[int, Family] = field(default_factory=dict)
    spent: float | None = None  # of a budget, as the present stage was called
    streams: int = 0  # sets of chains begun in warm-up so far, each with its own random numbers
    modes: list[Mode] = field(default_factory=list)  # of the coarsest level in use, heaviest first
    leads: Array | None = None  # places where a finer level may have others
    learning: Stage | None = None  # of a learnt level, to go back to while sampling lasts


@dataclass(eq=False)
class RunState:
    """What a stage works on."""

    settings: Settings
    record: Record
    plan: Plan
    capacity: Callable[[], int]  # the most worker threads to expect
    forget_draws: Callable[[int], None]  # of a family
    order: Sequence[type[Stage]] = ()  # of the stages that follow the check
    final: Estimate | None = None  # on which sampling ended, if that is fit to report
    in_process: bool = True  # the models run where the user's script does
    threads: int = 1  # the most that have evaluated models in one process

    @property
    def choices(self) -> Choices:
        return self.record.choices

    @property
    def estimator(self) -> Estimator:
        return self.record.estimator

    @property
    def levels(self) -> range:
        return range(self.settings.levels)

    @property
    def self_tuning(self) -> bool:
        """Whether the run may spend solves on finding out about the levels."""
        by_hand = self.settings.samples is not None and self.settings.burn_in is not None
        return self.estimator.markov and (self.settings.models.learnt or not by_hand)

    @property
    def learning(self) -> bool:
        """Whether the coarsest level in use is a learnt one."""
        return self.settings.models.learnt and self.choices.coarsest == 0

    @property
    def real_levels(self) -> list[int]:
        """Those in use that are the user's own models."""
        return self.choices.in_use[self.learning :]

    @property
    def coarsest_traits(self) -> Traits:
        """As its chains see that level."""
        choices, traits = self.choices, self.plan.traits[self.choices.coarsest]
        return replace(
            traits,
            noise=(traits.plain_noise and choices.corrected(choices.coarsest)) or traits.noise,
            support=choices.support,
            has_gradient=traits.has_gradient and not self.estimator.reweights,
        )

    def replan(self, after: type[Stage] | None = None) -> list[Stage]:
        """Drop the stages that were to follow, for those that the run needs now."""
        del self.plan.stages[1:]
        kinds = self.order[0 if after is None else self.order.index(after) + 1 :]
        return [stage for kind in kinds for stage in kind.planned(self)]
