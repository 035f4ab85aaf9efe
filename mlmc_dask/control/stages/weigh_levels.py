"""Scaling the levels to about equal mass, where several share one chain."""

from __future__ import annotations

import math
from dataclasses import dataclass, field

import numpy as np

from ..pilot import Pilot
from ..plan import Advancing, RunState, Stage
from ..survey import FIRST_SURVEY, end_scouting, survey


@dataclass
class WeighLevels(Stage):
    phase = "comparing the levels"

    scouts: Pilot = field(default_factory=lambda: Pilot(0, scouting=True))

    @classmethod
    def planned(cls, run: RunState) -> list[Stage]:
        shared = any(len(run.estimator.models(level)) > 1 for level in run.levels)
        return [cls()] if shared and run.estimator.markov else []

    def advance(self, run: RunState) -> Advancing:
        if self.scouts.advance(run):
            return [self]
        found = yield from survey(run, FIRST_SURVEY, with_qoi=True)
        if found is not None:
            gaps = found.log_densities - found.log_densities[0]
            masses = np.logaddexp.reduce(gaps, axis=1) - math.log(gaps.shape[1])
            run.choices.log_masses = masses.tolist()
            run.plan.probes = [(found.points[k][0], found.answers[k][0]) for k in run.levels]
        end_scouting(run)
        return []
