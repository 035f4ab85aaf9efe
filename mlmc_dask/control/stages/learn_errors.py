"""Learning how the coarse models err, and correcting their likelihoods for it."""

from __future__ import annotations

from dataclasses import dataclass

from ...levels.error_model import corrected_noise, same_place
from ..pilot import Pilot
from ..plan import Advancing, RunState, Stage
from ..survey import FIRST_SURVEY, end_scouting, survey
from .find_modes import FindModes
from .fit import FitProposal


@dataclass
class LearnErrors(Stage):
    phase = "comparing the levels"

    scouts: Pilot
    points: int = FIRST_SURVEY
    repeats: int = 4  # that are left, for as long as the correction moves the coarse posterior

    @classmethod
    def planned(cls, run: RunState) -> list[Stage]:
        wanted = run.settings.error_model and len(run.choices.in_use) > 1
        return [cls(Pilot(run.choices.coarsest, scouting=True))] if wanted else []

    def advance(self, run: RunState) -> Advancing:
        if self.scouts.advance(run):
            return [self]
        choices = run.choices
        following: list[Stage] = [FindModes(again=True)] if run.plan.modes else []
        following.append(FitProposal())
        found = yield from survey(run, self.points)
        if found is not None:
            outputs, coarse = found.predictions, choices.in_use[:-1]
            noises = [noise for level in coarse if (noise := run.plan.traits[level].noise)]
            learnt = [corrected_noise(n, outputs[-1] - outputs[k]) for k, n in enumerate(noises)]
            # A correction that moves the coarse posterior was learnt in the wrong place.
            before = [
                choices.corrected(level) or n for level, n in zip(coarse, noises, strict=True)
            ]
            in_place = same_place(learnt, before)
            full = min(max(2 * noises[0].mean.size, 24), 100)
            if in_place and self.points < full:
                self.points = full
                return [self]
            if not in_place and self.repeats:
                scouts = Pilot(choices.coarsest, scouting=True)
                following.append(LearnErrors(scouts, full, self.repeats - 1))
            by_level = dict(zip(coarse, learnt, strict=True))
            choices.error_model = [by_level.get(level) for level in range(choices.finest)]
        end_scouting(run)
        return following
