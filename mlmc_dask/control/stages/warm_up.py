"""Burn-in and tuning, each level on top of the settled chains that will feed it."""

from __future__ import annotations

from dataclasses import dataclass

from ..pilot import Pilot
from ..plan import Advancing, RunState, Stage
from ..thawing import thaw
from .reach_tails import ReachTails, tails_are_in_doubt

_MOST_THAWS = 3


@dataclass
class WarmUp(Stage):
    phase = "burn-in and tuning"

    pilots: list[Pilot]  # which run side by side
    thaws: int = 0

    @classmethod
    def planned(cls, run: RunState) -> list[Stage]:
        settings, estimator = run.settings, run.estimator
        fed = [level for level in run.choices.in_use if estimator.below(level) is not None]
        given = settings.burn_in is not None and (settings.subsampling is not None or not fed)
        if given or not estimator.markov:
            return []
        unfed = [Pilot(level) for level in run.choices.in_use if level not in fed]
        return [cls(unfed), *(cls([Pilot(level)]) for level in fed)]

    def advance(self, run: RunState) -> Advancing:
        going = [pilot.advance(run) for pilot in self.pilots]
        if any(going):
            return [self]
        first = self.pilots[0]
        if self.thaws < _MOST_THAWS and (yield from thaw(run, first.level)):
            self.thaws += 1
            first.repeat(run)
            return [self]
        return [ReachTails(first)] if tails_are_in_doubt(run, first) else []
