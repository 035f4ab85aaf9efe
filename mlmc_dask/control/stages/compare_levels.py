"""Deciding what to make of the hierarchy: correct it, skip levels, or back it with own steps."""

from __future__ import annotations

import copy
import itertools
import math
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ... import thresholds
from ...levels.gaussian import Gaussian
from ...mcmc.choices import OwnSteps
from ...mcmc.mixture import Mixture
from ...mcmc.mixture_fit import from_modes
from ...mcmc.random_stream import COMPARISON, generator
from ...mcmc.search.climb import Mode
from ..correction_size import scouted_demand
from ..costs import affordable_steps
from ..overlap import Comparison, Overlap, compare
from ..paying import without_waste
from ..pilot import Pilot
from ..plan import Advancing, RunState, Stage
from ..skipping import begin_without_coarsest, may_skip, may_skip_coarsest, quick_alone, skip
from ..survey import end_scouting
from .learn_errors import LearnErrors, after_a_correction
from .warm_up import WarmUp

_WASTEFUL = "it would cost more than it saves"
_SOLVES = 40  # about, on each level
OWN_STEPS_EVERY = {"learnt": 16, "sound": 8, "leaky": 2, "slow": 4, "poor": 1}


@dataclass
class CompareLevels(Stage):
    phase = "comparing the levels"

    scouts: Pilot
    uncorrected: float | None = None  # the lowest acceptance before the error model was tried

    @classmethod
    def planned(cls, run: RunState) -> list[Stage]:
        coupled = run.estimator.below(run.choices.finest) is not None
        return (
            [cls(Pilot(run.choices.coarsest, scouting=True))] if coupled and run.self_tuning else []
        )

    def advance(self, run: RunState) -> Advancing:
        choices = run.choices
        if affordable_steps(run, choices.finest, 1) < _SOLVES:
            return self._go_on(run) if choices.coarsest in run.plan.families else []
        if self.scouts.advance(run):
            return [self]
        if run.learning and choices.in_use == [0, 1] and 1 in choices.acceptances:
            _set_own_steps(run, [1, OWN_STEPS_EVERY["learnt"]], [])  # learning has compared them
            return self._go_on(run)
        found = yield from compare(run, generator(choices.seed, (COMPARISON, run.plan.streams)))
        pairs = [found.overlap(a, b) for a, b in itertools.pairwise(choices.in_use)]
        acceptance = min(pair.acceptance for pair in pairs)
        again = CompareLevels(Pilot(choices.coarsest, scouting=True), acceptance)
        if self.uncorrected is None and _error_model_may_help(run, found, pairs):
            _add_leads(run, found)  # so that the next comparison looks at a missed mode again
            return [LearnErrors(Pilot(choices.coarsest, scouting=True)), again]
        if self.uncorrected is not None and choices.error_model:
            if acceptance < thresholds.CLEARLY_LOWER * self.uncorrected:
                choices.error_model, choices.error_trends = None, {}
                run.record.remarks.append("The error model was tried and dropped: it did not help.")
                end_scouting(run)
                return [*after_a_correction(run), again]
            run.record.remarks.append(
                "The error model was tried and kept: the lowest share of offers accepted was about "
                f"{self.uncorrected:.0%} without it, and is about {acceptance:.0%} with it."
            )

        ladder = _best_ladder(run, found)
        if ladder is None and may_skip_coarsest(run):
            _add_leads(run, found)
            return begin_without_coarsest(
                run, _fault(found, found.overlap(choices.coarsest, choices.finest))
            )
        for level in sorted(set(choices.in_use) - set(ladder or choices.in_use)):
            skip(run, level, "its neighbours overlap better without it")
        paying = without_waste(run, found, ladder, partial(_usable, run, found)) if ladder else None
        if paying and paying[0] != choices.coarsest:
            return begin_without_coarsest(run, _WASTEFUL)
        for level in sorted(set(choices.in_use) - set(paying or choices.in_use)):
            skip(run, level, _WASTEFUL)
        _plan_own_steps(run, found)
        return self._go_on(run)

    def _go_on(self, run: RunState) -> list[Stage]:
        if run.settings.burn_in is not None:
            end_scouting(run)
            return run.replan(after=CompareLevels)
        run.plan.families[self.scouts.level].autocorrelation_time = None
        _, *later = run.replan(after=CompareLevels)  # the scouts stand in for the first warm-up
        return [WarmUp([replace(self.scouts, scouting=False)]), *later]


def _sound(pair: Overlap) -> bool:
    return pair.acceptance >= thresholds.FAIR_ACCEPTANCE and pair.leak <= thresholds.SOUND_LEAK


def _error_model_may_help(run: RunState, found: Comparison, pairs: list[Overlap]) -> bool:
    left_to_us = run.settings.error_model is None and run.settings.samples is None
    poor = any(not _sound(pair) or pair.acceptance < thresholds.GOOD_ACCEPTANCE for pair in pairs)
    lacking = found.missed and not found.only_shifted
    if not left_to_us or lacking or found.errors <= thresholds.NOTICEABLE_ERROR:
        return False
    return poor or scouted_demand(run) * pairs[-1].variance > thresholds.WORTH_AN_ERROR_MODEL


def _fits(run: RunState, pair: Overlap) -> bool:
    if quick_alone(run):
        return (
            pair.acceptance >= thresholds.FAIR_ACCEPTANCE and pair.leak <= thresholds.MENDABLE_LEAK
        )
    return pair.acceptance >= thresholds.LEAST_ACCEPTANCE and pair.leak < math.inf


def _usable(run: RunState, found: Comparison, ladder: list[int]) -> bool:
    if ladder[0] != run.choices.coarsest and (run.learning or not may_skip_coarsest(run)):
        return False
    return all(_fits(run, found.overlap(*pair)) for pair in itertools.pairwise(ladder))


def _best_ladder(run: RunState, found: Comparison) -> list[int] | None:
    """The most levels from the coarsest to the finest, of which all neighbours fit."""
    levels = run.choices.in_use
    if found.missed or not may_skip(run):
        return None
    ladders = {levels[0]: levels[:1]}
    for fine in levels[1:]:
        below = [
            ladder for coarse, ladder in ladders.items() if _fits(run, found.overlap(coarse, fine))
        ]
        if below:
            ladders[fine] = [*max(reversed(below), key=len), fine]
    return ladders.get(levels[-1])


def _fault(found: Comparison, pair: Overlap) -> str:
    if found.missed:
        return "it lacks a mode that the finest level has"
    if pair.acceptance < thresholds.FAIR_ACCEPTANCE:
        return f"the finest level would accept only about {pair.acceptance:.0%} of its offers"
    return "it has too little mass in places where the finer levels have some"


def _add_leads(run: RunState, found: Comparison) -> None:
    support, plan = run.choices.support, run.plan
    tops = [support.bounded(mode.start) if support else mode.start for mode in found.missed]
    plan.leads = plan.leads if plan.leads is None else np.vstack([*tops, plan.leads])


def _plan_own_steps(run: RunState, found: Comparison) -> None:
    choices = run.choices
    every, least = [1] * (choices.finest + 1), OWN_STEPS_EVERY["sound"]
    # A state that a finer chain hands down may be one that only own steps can leave.
    for coarse, fine in reversed(list(itertools.pairwise(choices.in_use))):
        pair = found.overlap(coarse, fine)
        choices.acceptances.pop(fine, None)
        if _sound(pair) and not found.missed:
            choices.acceptances[fine] = pair.acceptance
        kind = "leaky" if pair.leak <= thresholds.MENDABLE_LEAK and not found.missed else "poor"
        kind = (
            "sound" if _sound(pair) and not found.missed else kind if quick_alone(run) else "slow"
        )
        least = every[fine] = min(least, OWN_STEPS_EVERY[kind])
    _set_own_steps(run, every, found.missed)


def _set_own_steps(run: RunState, every: list[int], missed: list[Mode]) -> None:
    choices, traits, coarsest = run.choices, run.plan.traits, run.choices.coarsest
    support, mixture = choices.support, choices.mixture
    if missed:
        mixture = from_modes([*run.plan.modes, *missed])
    own = OwnSteps(every, support, mixture, {}, {})
    if support is not None and not all(support.holds(traits[k].support) for k in choices.in_use):
        draws = run.record.collectors[coarsest].end_states_of(coarsest)[..., :-1]
        wide = Gaussian(draws.mean(axis=(0, 1)), 2 * draws.std(axis=(0, 1)))
        own.support, own.mixture = None, Mixture.of(np.ones(1), [wide], 1, rough=False)
    elif run.settings.models.moves.proposal.self_chosen:
        tuning = run.plan.families[coarsest].chains[0].tuning
        own.fitted, own.tuning = choices.fitted, copy.deepcopy(tuning or {})
    choices.own_steps = own
