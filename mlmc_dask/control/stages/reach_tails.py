"""Teaching the jumps the tails of a posterior that is far from Gaussian, and settling again."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ... import thresholds
from ...levels.questions import Asking, redirected
from ...mcmc.mixture import Mixture
from ...mcmc.mixture_fit import from_modes
from ...mcmc.mixture_ridge import evaluations_for_a_ridge, with_a_ridge
from ...mcmc.mixture_tails import evaluations_for_tails, with_tails
from ...mcmc.random_stream import TAILS, generator
from ..costs import affordable_steps
from ..learning import MOST_TO_TAKE_OVER
from ..pilot import Pilot
from ..plan import Advancing, RunState, Stage


def tails_are_in_doubt(run: RunState, pilot: Pilot) -> bool:
    """The Student t at a mode covers those of a posterior that is nearly Gaussian."""
    choices, mixture, size = run.choices, run.choices.mixture, run.choices.dimensions[pilot.level]
    ours = run.settings.models.moves.proposal.self_chosen and run.settings.burn_in is None
    if pilot.level != choices.coarsest or mixture is None or not ours or run.estimator.reweights:
        return False
    solves = evaluations_for_tails(size) * _tempers(size) + evaluations_for_a_ridge(size)
    affordable = affordable_steps(run, pilot.level, 1) > 2 * solves
    return affordable and (_tempers(size) or _may_have_a_ridge(run)) and _far_from_gaussian(run)


def _tempers(size: int) -> bool:
    return size <= thresholds.FEW_PARAMETERS


def _may_have_a_ridge(run: RunState) -> bool:
    choices, size = run.choices, run.choices.dimensions[run.choices.coarsest]
    if _tempers(size):
        return size > 1
    # A slice then takes hundreds of solves, too many where a fitted proposal is quick already.
    fitted = run.settings.models.moves.proposal.is_shaped(choices.fitted)
    slow = (run.plan.families[choices.coarsest].autocorrelation_time or 0) > thresholds.QUICK_CHAIN
    return (slow or not fitted) and size <= MOST_TO_TAKE_OVER


def _reaching(run: RunState, mixture: Mixture) -> Asking[Mixture]:
    choices, level = run.choices, run.choices.coarsest
    if _tempers(choices.dimensions[level]):
        rng = generator(choices.seed, (TAILS, run.plan.streams))
        mixture = yield from with_tails(mixture, run.plan.modes, rng)
    if not _may_have_a_ridge(run):
        return mixture
    draws = run.record.collectors[level].end_states_of(level)[..., :-1]
    draws = draws.reshape(-1, draws.shape[-1])
    return (
        yield from with_a_ridge(mixture, choices.support.free(draws) if choices.support else draws)
    )


def _far_from_gaussian(run: RunState) -> bool:
    """Whether a quadratic misses the log density at the draws of burn-in, around any mode."""
    level, support = run.choices.coarsest, run.choices.support
    states = run.record.collectors[level].end_states_of(level)
    states = np.unique(states.reshape(-1, states.shape[-1]), axis=0)
    free = support.free(states[:, :-1]) if support else states[:, :-1]
    heights = states[:, -1] + (support.log_jacobian(free) if support else 0.0)
    if not run.plan.modes or not np.isfinite(free).all():
        return False
    owners, squares = from_modes(run.plan.modes).log_parts(free).argmax(axis=1), 0.0
    for mode in np.unique(owners):
        own = free[owners == mode]
        terms = np.c_[np.ones(len(own)), (own - own.mean(axis=0)) / (own.std(axis=0) + 1e-300)]
        first, second = np.triu_indices(terms.shape[1])
        design, values = terms[:, first] * terms[:, second], heights[owners == mode]
        squares += float(np.sum((values - design @ np.linalg.lstsq(design, values)[0]) ** 2))
    return squares / len(free) > thresholds.NEARLY_GAUSSIAN**2


@dataclass
class ReachTails(Stage):
    phase = "burn-in and tuning"

    pilot: Pilot
    reached: bool = False

    def advance(self, run: RunState) -> Advancing:
        choices, own = run.choices, run.choices.own_steps
        if self.reached:
            return [self] if self.pilot.advance(run) else []
        assert choices.mixture is not None
        asking = _reaching(run, choices.mixture)
        mixture = yield from redirected(asking, choices.coarsest, choices.support, exploring=True)
        if mixture is choices.mixture:
            return []
        if own and own.mixture and own.mixture.modes == mixture.modes and _same_space(run):
            own.mixture = mixture
        choices.mixture, self.reached = mixture, True
        self.pilot.repeat(run, keep_mixture=True)
        return [self]


def _same_space(run: RunState) -> bool:
    """Own steps keep out of the free coordinates where a finer prior is wider."""
    assert run.choices.own_steps is not None
    return (run.choices.own_steps.support is None) == (run.choices.support is None)
