"""Fitting the proposal to the coarsest level, before any chain takes a step."""

from __future__ import annotations

from dataclasses import dataclass, replace

from ...mcmc.random_stream import FITTING, generator
from ..plan import Advancing, RunState, Stage


@dataclass
class FitProposal(Stage):
    phase = "fitting the proposal"

    @classmethod
    def planned(cls, run: RunState) -> list[Stage]:
        return [cls()] if run.estimator.markov else []

    def advance(self, run: RunState) -> Advancing:
        plan, choices, traits = run.plan, run.choices, run.plan.traits[0]
        assert plan.starts is not None
        if choices.error_model:
            traits = replace(traits, noise=choices.error_model[0])
        rng = generator(choices.seed, (FITTING, plan.streams))
        fitted = yield from run.settings.models.moves.proposal.fit(traits, plan.starts, rng)
        starts = fitted.pop("starts", None)
        if starts is not None and run.record.asked["start"] is None:
            plan.starts = starts
        choices.fitted = fitted
        return []
