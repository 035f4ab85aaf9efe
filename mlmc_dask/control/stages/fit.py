"""Fitting the proposal to the coarsest level, before any chain takes a step."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ...levels.questions import redirected
from ...mcmc.random_stream import FITTING, generator
from ..costs import count_step_evaluations
from ..gradient_check import gradient_fault
from ..learning import MOST_TO_TAKE_OVER
from ..plan import Advancing, RunState, Stage


@dataclass
class FitProposal(Stage):
    phase = "fitting the proposal"

    @classmethod
    def planned(cls, run: RunState) -> list[Stage]:
        """A level that is learnt gets its own, each time that it is frozen."""
        return [cls()] if run.estimator.markov and not run.learning else []

    def advance(self, run: RunState) -> Advancing:
        plan, choices, proposal = run.plan, run.choices, run.settings.models.moves.proposal
        assert plan.starts is not None
        rng, starts = generator(choices.seed, (FITTING, plan.streams)), plan.starts
        if plan.modes:
            top = plan.modes[0].start
            starts = np.resize(
                choices.support.bounded(top) if choices.support else top, starts.shape
            )
        traits, fault = run.coarsest_traits, None
        if traits.has_gradient and proposal.uses_gradient(starts.shape[1]) and not run.learning:
            fault = yield from gradient_fault(run, starts[0], rng)
        fitting = proposal.fit(
            replace(traits, has_gradient=False) if fault else traits, starts, rng
        )
        fitted = yield from redirected(fitting, choices.coarsest)
        found = fitted.pop("starts", None)
        if found is not None and run.record.asked["start"] is None and not plan.modes:
            plan.starts = found
        if fault:
            _own_up_to(run, fault)
        elif "learnt" in choices.fitted and traits.has_gradient:  # on a level much the same
            fitted |= {k: v for k, v in choices.fitted.items() if k in ("learnt", "guess")}
        choices.fitted = fitted
        if "paths" in fitted and "guess" in fitted and _jumps_are_futile(run):
            choices.mixture = None
        count_step_evaluations(run)
        return []


def _jumps_are_futile(run: RunState) -> bool:
    """With many parameters a rough fit's are all rejected, and a Gaussian prior needs no guard."""
    choices, mixture = run.choices, run.choices.mixture
    gaussian = choices.support.gaussian if choices.support else run.coarsest_traits.gaussian_prior
    many = choices.dimensions[choices.coarsest] > MOST_TO_TAKE_OVER
    return bool(mixture and mixture.modes == 1 and mixture.rough and many and gaussian)


def _own_up_to(run: RunState, fault: str) -> None:
    subject = f"The gradient of level {run.record.names[run.choices.coarsest]}"
    chosen = run.settings.models.moves.proposal.self_chosen
    outcome = "the run did without it" if chosen else "the proposal will mix slowly"
    meaning = (
        "gradient(theta, weights) must be that of weights @ predictions"
        if run.coarsest_traits.kind == "inverse"
        else "gradient(theta) must be that of the log density"
    )
    if not any(caveat.startswith(subject) for caveat in run.record.caveats):
        run.record.caveats.append(
            f"{subject} {fault}, so {outcome}. That costs time, and biases nothing. Check it: "
            f"{meaning}."
        )
