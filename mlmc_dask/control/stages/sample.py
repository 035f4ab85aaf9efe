"""Sampling until there are the samples, or the accuracy, that was asked for."""

from __future__ import annotations

import math
from dataclasses import dataclass, field

import numpy as np

from ... import thresholds
from ...checks import Array, as_array
from ...estimators.allocation import Standing, allocate
from ...estimators.terms import Estimate, Term
from ...estimators.trust import growth_for_trust
from ...estimators.unseen import WIDE_QOI
from ..costs import affordable_steps, count_step_evaluations, sample_costs, step_costs
from ..paying import finest_alone_is_cheaper
from ..plan import Advancing, RunState, Stage
from ..settings import Settings
from ..skipping import begin_without_coarsest, may_skip_coarsest, quick_alone
from ..targets import raise_targets, targets_for, within_budget
from .audit_level import AuditLevel
from .compare_levels import OWN_STEPS_EVERY
from .learn_again import LearnAgain

_FIRST_ROUND = 128
_LEAST_GROWTH = 1.05
_GROWTH_FROM_NOUGHT = 3
_UNMIXED_GROWTH = 1.5
_NEVER_VARIED = (
    "the QoI never varied in its components {}. If they are constants, give them the tolerance "
    "inf; if they mark events, those are too rare for this many samples"
)


class _GivingUp(Exception):
    pass


class _HierarchyFails(Exception):
    pass


@dataclass
class Sample(Stage):
    phase = "sampling"

    history: list[tuple[float, float]] = field(default_factory=list)  # cost, error / tolerance
    unmixed_rounds: int = 0
    doubting_rounds: int = 0  # since the tolerance was met
    first_goal: bool = False  # else the user may hold its samples, which saving time cannot excuse

    @classmethod
    def planned(cls, run: RunState) -> list[Stage]:
        return [cls(first_goal=True)]

    def advance(self, run: RunState) -> Advancing:
        try:
            wanted = self._wanted(run)
        except _HierarchyFails as reason:
            run.final = run.plan.learning = None
            return begin_without_coarsest(run, str(reason))
        except _GivingUp as reason:
            run.record.shortfalls.append(f"The tolerance was not reached: {reason}.")
            wanted = None
        if wanted is not None and (again := LearnAgain.instead_of(run, wanted)):
            return [again]
        if wanted is not None and raise_targets(run, wanted):
            return [self]
        if AuditLevel.is_due(run):
            return [AuditLevel(self)]
        run.plan.learning = None  # a run that is extended later keeps its draws
        return []
        yield

    def _wanted(self, run: RunState) -> Array | None:
        settings, estimator = run.settings, run.estimator
        if settings.samples is not None:
            return np.where(np.isin(run.levels, run.choices.skipped), 0, settings.samples)
        run.choices.costs = step_costs(run)
        count_step_evaluations(run)
        if not run.plan.families:
            first = np.zeros(settings.levels)
            for level in set(run.choices.in_use) - {estimator.below(level) for level in run.levels}:
                first[level] = max(1, min(_FIRST_ROUND, affordable_steps(run, level, 1)))
            return first
        run.final = now = run.record.estimate()
        tolerance, waived = _tolerance(settings, now), _waived(run, now)
        self._judge_hierarchy(run, now, tolerance)
        wanted = self._for_tolerance(run, now, np.where(waived, np.inf, tolerance))
        if wanted is None and (waived & (now.stderr > tolerance)).any():
            raise _GivingUp(_NEVER_VARIED.format(np.flatnonzero(waived).tolist()[:8]))
        if wanted is None:
            return None
        wanted = within_budget(run, wanted)
        if wanted is None:
            raise _GivingUp(f"the budget of {settings.budget:g} is spent")
        run.final = None
        return wanted

    def _judge_hierarchy(self, run: RunState, now: Estimate, tolerance: Array) -> None:
        """What the comparison let pass may still fail. Then the run goes on without a level."""
        if not may_skip_coarsest(run) or run.settings.budget is not None:
            return
        last_chance = self.unmixed_rounds >= thresholds.UNMIXED_ROUNDS
        for level in run.choices.in_use[1:]:
            term = now.terms[level]
            patience = thresholds.PATIENCE_WITH_A_LEVEL * run.choices.step_evaluations
            patient = term.samples < patience or not quick_alone(run)
            if term.in_doubt and (last_chance or not patient):
                raise _HierarchyFails(f"the chains on level {level} did not mix with its offers")
        last_pair = len(run.choices.in_use) == 2 and not run.learning
        if self.first_goal and last_pair and finest_alone_is_cheaper(run, now, tolerance):
            raise _HierarchyFails("the correction varied so much that it cost more than it saved")

    def _for_tolerance(self, run: RunState, now: Estimate, tolerance: Array) -> Array | None:
        samples = np.array([term.samples for term in now.terms], dtype=float)
        if _met(now, tolerance):
            paths = "paths" in run.choices.fitted
            ample = thresholds.AMPLE_ON_PATHS if paths else thresholds.AMPLE_EFFECTIVE_SAMPLES
            factors = growth_for_trust(now, tolerance, run.plan.modes, _least_draws(run), ample)
            self.doubting_rounds += 1
            doubted = (factors > 1).any() and self.doubting_rounds <= thresholds.DOUBTING_ROUNDS
            return factors * samples if doubted else None

        with np.errstate(divide="ignore", invalid="ignore"):
            excess = float(np.where(now.stderr <= tolerance, 0, now.stderr / tolerance).max())
        if (now.constant & (tolerance == 0)).any():  # a relative one, for an event not yet seen
            return _GROWTH_FROM_NOUGHT * samples
        if not 0 < excess < math.inf:
            self.unmixed_rounds += 1
            if self.unmixed_rounds > thresholds.UNMIXED_ROUNDS:
                raise _GivingUp("the chains would not mix")
            doubted_terms = np.array([term.in_doubt for term in now.terms])
            growth = 2 if excess else _UNMIXED_GROWTH
            return np.where(doubted_terms, growth, 1 + (not doubted_terms.any())) * samples
        costs = np.array(sample_costs(run))
        cost = float(samples @ costs)
        if any(cost > thresholds.FRUITLESS_GROWTH * c and excess > e / 2 for c, e in self.history):
            raise _GivingUp("more samples no longer reduce the error")
        self.history.append((cost, excess))
        variances = np.array([term.variance for term in now.terms])
        times = np.array([term.autocorrelation_time for term in now.terms])
        standing = Standing(samples, costs, variances, times, now.stderr, tolerance)
        return _allocated(run, standing, now)


def _allocated(run: RunState, standing: Standing, now: Estimate) -> Array:
    samples = standing.samples
    if run.settings.allocation is not None:
        wanted = as_array(run.settings.allocation(standing), "the result of allocation")
        if wanted.shape != samples.shape:
            raise ValueError(
                f"allocation returned shape {wanted.shape}: it must give a number of samples "
                f"for each of the {samples.size} levels"
            )
        if not (wanted > samples).any():
            raise _GivingUp("allocation asked for no more")
        return wanted
    # Terms that must grow anyway in order to mix bring coarse samples with them.
    least = np.array([_growth_to_mix(term) for term in now.terms]) * samples
    errors = np.array([term.squared_error for term in now.terms])
    unseen = np.array([term.unseen + 0 * now.mean for term in now.terms])
    # One rare value skews an estimate, and its part of the squared error fades twice as fast.
    rare = np.minimum(np.abs(now.skewness), 1) ** (2 / 3)
    with np.errstate(all="ignore"):
        fading = np.fmax(np.nan_to_num(unseen / errors), rare)
    wanted = allocate(
        standing, errors, fading, lambda ask: targets_for(run, np.fmax(ask, least))[1]
    )
    wanted = np.fmax(wanted, least)
    grown = targets_for(run, wanted)[1]
    return wanted if (grown > _LEAST_GROWTH * samples).any() else _LEAST_GROWTH * grown


def _least_draws(run: RunState) -> float:
    """Where offers fall short in the tails, much of the correction comes from its rare samples."""
    own = run.choices.own_steps
    leaky = own is not None and not run.learning and own.every[-1] < OWN_STEPS_EVERY["sound"]
    least = thresholds.DRAWS_OVER_A_LEAK if leaky else thresholds.LEAST_EFFECTIVE_DRAWS
    return least * run.estimator.markov


def _tolerance(settings: Settings, now: Estimate) -> Array:
    tolerance = settings.allowed_error(now.mean)
    # No error is a share of nought. In a field, such a component is a boundary value.
    return np.where(
        now.constant & (tolerance == 0) & (tolerance.size > WIDE_QOI), np.inf, tolerance
    )


def _waived(run: RunState, now: Estimate) -> np.ndarray:
    """Components that have been constant for so long that more samples are not worth their cost."""
    first, *finer = (now.terms[level].samples for level in run.choices.in_use)
    long = first >= thresholds.MOST_CONSTANT_SAMPLES
    return now.constant & (long or max(finer, default=0) >= thresholds.MOST_CONSTANT_FINE_SAMPLES)


def _met(now: Estimate, tolerance: Array) -> bool:
    return bool((now.stderr <= tolerance).all()) and not any(t.in_doubt for t in now.terms)


def _growth_to_mix(term: Term) -> float:
    """What R-hat has above 1 falls about as one over the samples."""
    if not term.in_doubt:
        return 0.0
    lack = (term.r_hat - 1) / (term.r_hat_limit - 1)
    return min(1.25 * lack, 2 * _UNMIXED_GROWTH) if lack > 1.2 else _UNMIXED_GROWTH
