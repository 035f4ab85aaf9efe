"""Fitting the proposal to the coarsest level, before any chain takes a step."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ...levels.questions import redirected
from ...mcmc.random_stream import FITTING, generator
from ..plan import Advancing, RunState, Stage


@dataclass
class FitProposal(Stage):
    phase = "fitting the proposal"

    @classmethod
    def planned(cls, run: RunState) -> list[Stage]:
        return [cls()] if run.estimator.markov else []

    def advance(self, run: RunState) -> Advancing:
        plan, choices, proposal = run.plan, run.choices, run.settings.models.moves.proposal
        assert plan.starts is not None
        rng, starts = generator(choices.seed, (FITTING, plan.streams)), plan.starts
        if plan.modes:
            top = plan.modes[0].start
            starts = np.resize(
                choices.support.bounded(top) if choices.support else top, starts.shape
            )
        fitting = proposal.fit(run.coarsest_traits, starts, rng)
        fitted = yield from redirected(fitting, choices.coarsest)
        found = fitted.pop("starts", None)
        if found is not None and run.record.asked["start"] is None and not plan.modes:
            plan.starts = found
        choices.fitted = fitted
        return []
