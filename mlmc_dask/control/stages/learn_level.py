"""Learning level 0 in rounds of solves, until fresh ones show it good enough."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from ... import thresholds
from ...levels.model import ZERO
from ...mcmc.mixture_fit import from_modes
from ...mcmc.random_stream import LEARNING, generator
from ...mcmc.search.climb import Mode
from ..costs import affordable_steps
from ..pilot import Pilot
from ..plan import Advancing, RunState, Stage
from ..skipping import begin_without_coarsest
from ..surrogate.fitting import MOST_NODES, TooFewSolves, fit_emulator
from ..surrogate.regions import Region, moved_to_draws
from ..surrogate.solves import Solves
from ..surrogate.trial import Trial, first_solves, round_size, try_out
from ..survey import end_scouting
from .fit import FitProposal

NO_DENSITY = "the level above it has no density at most places tried"
_LEADS = 4
_RETURNS = 3
_SOUND_ROUNDS = 3
_STARTING_ALONE = 1000  # solves, for the search and the burn-in of a level without feeders
_USUAL_TIME = 5  # solves for an effective draw, without a learnt level that can be relied on
_BEYOND_THE_WALKERS = 1.25


@dataclass
class LearnLevel(Stage):
    phase = "learning level 0"

    solves: Solves
    regions: list[Region]
    with_qoi: bool
    history: list[tuple[int, float]] = field(default_factory=list)  # solves, and samples needed
    sound_rounds: int = 0  # in a row
    returns: int = 0  # from `ConfirmLevel`
    restarts: int = 0  # from sampling

    def advance(self, run: RunState) -> Advancing:
        choices, solves, trial = run.choices, self.solves.copy(), None
        rng = generator(choices.seed, (LEARNING, run.plan.streams, len(solves)))
        if choices.emulator is None:
            yield from first_solves(run, solves, self.regions, self.with_qoi)
        else:
            trial = yield from try_out(run, solves, self.regions, self.with_qoi, rng)
            self.regions = trial.regions
        self.solves = solves
        if not self.fit(run):
            return give_up(run, solves, NO_DENSITY)
        if trial is None or self._more_will_pay(run, trial):
            return [self]
        if trial.acceptance < thresholds.FAIR_ACCEPTANCE:
            return give_up(
                run,
                solves,
                f"after {len(solves):,} solves, level 1 would still accept only about "
                f"{trial.acceptance:.0%} of its offers. The model may be too rough to learn",
            )
        self._freeze(run, trial)
        return [FitProposal(), ConfirmLevel(Pilot(0, scouting=True), self, trial.acceptance)]

    def fit(self, run: RunState) -> bool:
        choices, noise = run.choices, run.coarsest_traits.noise
        try:
            choices.emulator = fit_emulator(self.solves, self.regions, choices.support, noise)
        except (TooFewSolves, np.linalg.LinAlgError):
            return False
        return True

    @property
    def next_round(self) -> int:
        """Its solves."""
        count = len(self.regions)
        return count * round_size(self.solves.thetas.shape[1], self.solves.spent // count)

    def _more_will_pay(self, run: RunState, trial: Trial) -> bool:
        """Learning goes on while it gains, but never costs more than the correction would."""
        size, count = run.choices.dimensions[0], len(self.regions)
        spent = self.solves.spent
        self.history.append((spent, trial.needed))
        following = self.next_round
        self.sound_rounds = (self.sound_rounds + 1) * (trial.acceptance > thresholds.NEARLY_ALWAYS)
        unsafe = not trial.convincing and self.sound_rounds < _SOUND_ROUNDS
        saving = max(trial.needed, unsafe * _USUAL_TIME * trial.alone)
        saving += (
            unsafe * _STARTING_ALONE - thresholds.LEARNT_ENOUGH * thresholds.LEAST_EFFECTIVE_DRAWS
        )
        if following > min(saving, affordable_steps(run, 1, 1)) or spent > count * MOST_NODES:
            return False
        # Until a quadratic is determined, more solves may bring nothing and then everything.
        if spent < count * (40 + (size + 1) * (size + 2)):
            return spent < max(saving, 40 * count)
        recent = np.median([needed for _, needed in self.history[-2:]])
        earlier = [needed for solves, needed in self.history if solves <= spent / 2][-2:]
        gaining = not earlier or recent < thresholds.PROGRESS * np.median(earlier)
        return bool(gaining and spent < saving)

    def _freeze(self, run: RunState, trial: Trial) -> None:
        plan, choices = run.plan, run.choices
        assert plan.starts is not None
        modes = [
            Mode(
                one.shape, one.typical + one.cold.shape[1] / 2, one.cold[0], one.log_mass, True, qoi
            )
            for one, qoi in zip(self.regions, trial.qois, strict=True)
        ]
        plan.modes = sorted(modes, key=lambda mode: -mode.log_mass)
        choices.mixture = from_modes(plan.modes)
        walkers = np.stack([region.cold for region in self.regions], axis=1)
        starts = np.resize(walkers, plan.starts.shape)
        plan.starts = choices.support.bounded(starts) if choices.support else starts
        choices.acceptances.pop(1, None)
        if trial.sound:
            choices.acceptances[1] = trial.acceptance


@dataclass
class ConfirmLevel(Stage):
    """Chains may reach further than the walkers did. Then learning goes on from their draws."""

    phase = "learning level 0"

    scouts: Pilot
    learning: LearnLevel
    acceptance: float

    def advance(self, run: RunState) -> Advancing:
        if self.scouts.advance(run):
            return [self]
        choices, learning, support = run.choices, self.learning, run.choices.support
        assert choices.emulator is not None
        states = run.record.collectors[0].end_states_of(0).swapaxes(0, 1)
        states = states.reshape(-1, states.shape[-1])
        cold = np.vstack([one.cold for one in learning.regions])
        gaps = choices.emulator.gaps(states[:, :-1])
        tested = choices.emulator.gaps(support.bounded(cold) if support else cold)
        if np.mean(gaps > _BEYOND_THE_WALKERS * tested.max()) > thresholds.UNVOUCHED:
            if learning.returns < _RETURNS:
                free = support.free(states[:, :-1]) if support else states[:, :-1]
                heights = states[:, -1] + (support.log_jacobian(free) if support else 0.0)
                learning.regions = moved_to_draws(learning.regions, free, heights, gaps)
                learning.returns += 1
                end_scouting(run)
                return [learning]
            choices.acceptances.pop(1, None)
        run.record.remarks = [text for text in run.record.remarks if "was learnt" not in text]
        again = " Sampling showed faults of an earlier fit, and began anew." * bool(
            learning.restarts
        )
        run.record.remarks.append(
            f"Level 0 was learnt from {len(learning.solves):,} solves of level 1, which in a "
            f"trial accepted about {self.acceptance:.0%} of its offers.{again}"
        )
        run.plan.learning = learning
        if learning.restarts and len(choices.in_use) > 2:  # which are not compared again
            end_scouting(run)
        return []
        yield


def give_up(run: RunState, solves: Solves, reason: str) -> list[Stage]:
    """Go on with the level above alone, from the best places that are known."""
    best = np.argsort(-solves.log_densities, kind="stable")[:_LEADS]
    if len(solves) and solves.log_densities[best[0]] > ZERO:
        run.plan.leads = solves.thetas[best[solves.log_densities[best] > ZERO]]
    run.plan.learning = None
    return begin_without_coarsest(run, reason)
