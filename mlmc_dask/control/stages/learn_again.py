"""Going back to learning, when the correction needs far more solves than was foreseen.

The samples so far are dropped, so those that count all come after the last fit.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ... import thresholds
from ...checks import Array
from ...levels.questions import ask, redirected
from ...mcmc.random_stream import LEARNING, generator
from .. import families
from ..costs import affordable_steps, sample_costs
from ..plan import Advancing, RunState, Stage
from ..surrogate.regions import moved_to_draws
from .compare_levels import CompareLevels
from .learn_level import NO_DENSITY, LearnLevel, give_up
from .weigh_levels import WeighLevels

_FIRST_SAMPLES = 1.3 * thresholds.LEAST_EFFECTIVE_DRAWS  # in solves, with burn-in and own steps
_BESIDE = 0.25  # of the difference of two draws


@dataclass
class LearnAgain(Stage):
    phase = LearnLevel.phase

    learning: LearnLevel
    suspects: Array | None = None  # states of level 1 at which the fit is known to be wrong

    @classmethod
    def instead_of(cls, run: RunState, wanted: Array) -> LearnAgain | None:
        """If the further samples that are `wanted` would cost more than beginning anew."""
        learning, collectors = run.plan.learning, run.record.collectors
        if not run.learning or not isinstance(learning, LearnLevel) or 1 not in run.choices.in_use:
            return None
        if run.settings.samples is not None or learning.restarts >= thresholds.MOST_RESTARTS:
            return None
        present = np.zeros(len(wanted))
        for family in collectors.values():
            present[family.levels] += [total.count for total in family.with_tails()]
        costs = np.array(sample_costs(run))
        anew = 2 * learning.next_round + max(_FIRST_SAMPLES, learning.history[-1][1])
        anew += present[2:] @ costs[2:] / costs[1]
        worth = wanted[1] - present[1] > anew * 2**learning.restarts
        if not (present[1] and worth and anew < affordable_steps(run, 1, 1)):
            return None
        run.plan.learning = None
        return cls(learning)

    def advance(self, run: RunState) -> Advancing:
        """Solve at and beside the draws where the fit is worst, and send hot walkers there."""
        learning, support = self.learning, run.choices.support
        rng = generator(run.choices.seed, (LEARNING, run.plan.streams))
        seen = [one.end_states_of(1) for one in run.record.counted() if 1 in one.levels]
        states = np.vstack([one.reshape(-1, one.shape[-1]) for one in seen])
        lowest, states = states[:, -1].min(), np.unique(states, axis=0)
        states = states if self.suspects is None else np.vstack([states, self.suspects])
        thetas, heights = states[:, :-1], states[:, -1]
        learnt = yield from redirected(ask(0, thetas, with_predictions=False), exploring=True)
        errors = np.nan_to_num(heights - learnt.log_densities)
        errors -= np.median(errors)
        # A chain sticks where the fit is too low. Where it is too high, it only rejects offers.
        faults = np.maximum(errors, -errors / 2)
        free = support.free(thetas) if support else thetas
        worst = free[np.argsort(-faults, kind="stable")[: learning.next_round // 3]]
        first, second = free[rng.integers(len(free), size=(2, len(worst)))]
        steps = _BESIDE * (first - second)
        points, solves = np.vstack([worst, worst + steps, worst - steps]), learning.solves.copy()
        points = np.unique(support.bounded(points) if support else points, axis=0)
        yield from solves.solve(1, points, True, learning.with_qoi)

        heights = np.maximum(heights, lowest) + (support.log_jacobian(free) if support else 0.0)
        learning.regions = moved_to_draws(learning.regions, free, heights, faults)
        learning.solves, learning.history = solves, []
        learning.sound_rounds = learning.returns = 0
        learning.restarts += 1
        for level in list(run.plan.families):
            families.dissolve(run, level)
        if not learning.fit(run):
            return give_up(run, solves, NO_DENSITY)
        # Finer levels have been compared, and their error model is in the solves.
        done = WeighLevels if len(run.choices.in_use) == 2 else CompareLevels
        return [learning, *run.replan(after=done)]
