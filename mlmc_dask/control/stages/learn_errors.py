"""Learning how the coarse models err, and correcting their likelihoods for it."""

from __future__ import annotations

from dataclasses import dataclass, field

from ...levels.error_model import corrected_noise, same_place
from ..pilot import Pilot
from ..plan import Advancing, RunState, Stage
from ..survey import FIRST_SURVEY, end_scouting, survey
from .fit import FitProposal


@dataclass
class LearnErrors(Stage):
    phase = "comparing the levels"

    points: int = FIRST_SURVEY
    repeats: int = 4  # that are left, for as long as the correction moves the coarse posterior
    scouts: Pilot = field(default_factory=lambda: Pilot(0, scouting=True))

    @classmethod
    def planned(cls, run: RunState) -> list[Stage]:
        return [cls()] if run.settings.error_model and len(run.levels) > 1 else []

    def advance(self, run: RunState) -> Advancing:
        if self.scouts.advance(run):
            return [self]
        following: list[Stage] = [FitProposal()]
        found = yield from survey(run, self.points)
        if found is not None:
            outputs = found.predictions
            noises = [traits.noise for traits in run.plan.traits if traits.noise]
            learnt = [corrected_noise(noises[k], outputs[-1] - outputs[k]) for k in run.levels[:-1]]
            # A correction that moves the coarse posterior was learnt in the wrong place.
            in_place = same_place(learnt, run.choices.error_model or noises)
            full = min(max(2 * noises[0].mean.size, 24), 100)
            if in_place and self.points < full:
                self.points = full
                return [self]
            if not in_place and self.repeats:
                following.append(LearnErrors(full, self.repeats - 1))
            run.choices.error_model = learnt
        end_scouting(run)
        return following
