"""Running a family in longer and longer rounds, until its chains have settled."""

from __future__ import annotations

import math
from dataclasses import dataclass

from .. import thresholds
from ..estimators.settling import settling
from ..mcmc.chain import Chain
from . import families
from .costs import affordable_steps, count_step_evaluations, sample_costs, step_costs
from .learning import better_mixture, trapped_chains
from .plan import Family, RunState

_MOST_ROUNDS = 8
_MOST_STEPS = 500_000
_SPARE_STEPS = 0.25  # the share of coarse steps that serve only the offers
_MOST_SUBSAMPLING = 100_000
_MOST_REFITS = 3
_FINAL = -1  # in place of their count
_FIRST_FINE_SAMPLES = 1.1 * thresholds.LEAST_EFFECTIVE_DRAWS
_LONGEST_UNSETTLED_TIME = 1000.0


@dataclass
class Pilot:
    """The last round's samples count. A `scouting` one only looks for the posterior's place."""

    level: int
    scouting: bool = False
    rounds: int = 0
    rounds_apart: int = 0
    discarded: int = 0  # steps of each chain in earlier rounds
    refits: int = 0

    def advance(self, run: RunState) -> bool:
        """Set the next round's work. False if there is none."""
        family = run.plan.families.get(self.level)
        if family is None:
            self._found(run)
            return True
        return family.autocorrelation_time is None and self._next_round(run, family)

    def _next_round(self, run: RunState, family: Family) -> bool:
        fed = bool(family.chains[0].feeders)
        if not fed and run.settings.burn_in is None and not run.estimator.reweights:
            tunings = [chain.tuning for chain in family.chains if chain.tuning is not None]
            run.settings.models.moves.proposal.pool(run.choices.fitted, tunings)
        count_step_evaluations(run)
        limits = thresholds.SETTLED_WITH_FEEDERS if fed else thresholds.SETTLED
        verdict = settling(
            run.record.collectors[self.level],
            thresholds.ROUGHLY_SETTLED if self.scouting else limits,
        )
        time = verdict.autocorrelation_time
        wanted = thresholds.AUTOCORRELATION_TIMES_TO_JUDGE * time
        steps = int(min(max(wanted, 2 * family.target), 4 * family.target))
        restarting = run.settings.burn_in is None and not fed
        trapped = trapped_chains(run, family) if restarting and not verdict.settled else []
        mixture, gain = run.choices.mixture, 0.0
        refitting = restarting and not trapped and self.refits != _FINAL
        if refitting and not (verdict.settled and self.scouting):
            mixture, gain = better_mixture(run, family, time)
        improving = gain > thresholds.WORTH_A_REFIT and self.refits < _MOST_REFITS
        if improving or trapped:  # the next round will mix better than this one did
            steps = family.target * (1 if verdict.settled or trapped else 2)
        most = min(_MOST_STEPS, affordable_steps(run, self.level, len(family.chains)) / 2)
        self.rounds_apart += verdict.apart and not improving and not trapped
        spent = self.rounds >= _MOST_ROUNDS // (1 + fed) or steps > most or self.rounds_apart > 1
        if (verdict.settled and not improving) or spent or self._needs_no_more(run):
            family.autocorrelation_time = (
                time if verdict.settled else min(time, _LONGEST_UNSETTLED_TIME)
            )
            if self.level == run.choices.coarsest and verdict.settled:
                run.choices.memory = time
            if not self.scouting:
                run.choices.burn_in[self.level] = self.discarded + family.chains[0].burn_in
            return False
        self.rounds += not (improving and verdict.settled)
        self.refits += improving
        run.choices.mixture = mixture
        free = [chain for at, chain in enumerate(family.chains) if at not in trapped]
        for at in trapped:
            family.chains[at] = free[at % len(free)]
        if run.settings.burn_in is None:
            self._begin_again(run, family, steps)
        family.target = steps
        return True

    def repeat(self, run: RunState, keep_mixture: bool = False) -> None:
        """Go on after the end, with a proposal that is new."""
        family = run.plan.families[self.level]
        steps = max(128, family.target // 4)
        self.refits = _FINAL if keep_mixture else 0
        self.rounds, family.autocorrelation_time = 0, None
        self._begin_again(run, family, steps)
        family.target = steps

    def _needs_no_more(self, run: RunState) -> bool:
        """Short chains often disagree by chance. Sampling goes on until they have mixed."""
        totals = run.record.collectors[self.level].totals[-1]
        accepted = totals.moves.sum() > thresholds.GOOD_ACCEPTANCE * totals.count
        return bool(accepted) and _follows_its_offers(run, self.level)

    def _found(self, run: RunState) -> None:
        settings, level, below = run.settings, self.level, run.estimator.below(self.level)
        width = families.width(run, level)
        paths = "paths" in run.choices.fitted  # which cross the posterior in a few steps
        steps = 64 if paths else max(128, 8 * run.choices.dimensions[level])
        if below is not None:
            _choose_subsampling(run, below, level)
            steps = 32
            if settings.samples is not None:
                steps = min(max(16, math.ceil(settings.samples[level] / width)), 64)
            elif _follows_its_offers(run, level):
                steps = math.ceil(_FIRST_FINE_SAMPLES / width)
        steps = int(max(4, min(steps, affordable_steps(run, level, width) / 2)))
        tuned = below is None or families.fine_start(run, level, 0).size > 0
        burn_in = max(steps, 64) if tuned else steps // 4
        if paths and below is None:  # a mass matrix takes about a path for each parameter
            needed = 32 if "learnt" in run.choices.fitted else 64 + run.choices.dimensions[level]
            burn_in = int(max(16, min(needed, 400, affordable_steps(run, level, width) / 2)))
        if _follows_its_offers(run, level):
            staying = max(1 - run.choices.acceptances[level], 1e-9)
            burn_in = math.ceil(math.log(thresholds.FORGOTTEN) / math.log(staying))
        burn_in = settings.burn_in[level] if settings.burn_in else burn_in
        if below is None:
            family = families.new_family(
                run, level, families.new_stream(run, level), width, burn_in
            )
        else:
            family = _on_top_of(run, run.plan.families[below], level, burn_in)
        family.target = steps

    def _begin_again(self, run: RunState, family: Family, steps: int) -> None:
        first, stream = family.chains[0], families.new_stream(run, self.level)
        self.discarded += first.step
        burn_in = steps if first.start.size else 0  # only a proposal of its own needs more tuning
        if not first.feeders and run.settings.models.moves.proposal.is_shaped(run.choices.fitted):
            burn_in //= 2 if "paths" in run.choices.fitted else 8
        family.chains = [
            families.renewed(run, chain, (*stream, c), burn_in)
            for c, chain in enumerate(family.chains)
        ]
        families.install(run, family)


def _follows_its_offers(run: RunState, level: int) -> bool:
    """Such a chain has nothing to tune, and is settled once it has accepted an offer or two."""
    foreseen = run.choices.acceptances.get(level, 0.0)
    return foreseen > thresholds.GOOD_ACCEPTANCE and not families.fine_start(run, level, 0).size


def _on_top_of(run: RunState, below: Family, level: int, burn_in: int) -> Family:
    """A family whose feeders go on from the settled chains of the level below."""
    choices, stream, width = (
        run.choices,
        families.new_stream(run, level),
        families.width(run, level),
    )
    count, chains = choices.coarse_chains[below.level], []
    for c in range(width):
        feeders: list[Chain | None] = [
            families.renewed(run, below.chains[c * count + k], (*stream, c, k), 0).as_feeder(
                choices
            )
            for k in range(count)
        ]
        start = families.fine_start(run, level, c * choices.chains // width)
        chains.append(Chain(level, (*stream, c), start, burn_in, feeders))
    return families.install(run, Family(level, chains, 0))


def _choose_subsampling(run: RunState, coarse: int, fine: int) -> None:
    settings, choices = run.settings, run.choices
    if settings.subsampling is not None:
        return
    time = run.plan.families[coarse].autocorrelation_time
    assert time is not None
    if settings.samples is not None and settings.costs is None:
        costs = (1.0, time)  # the paper's rule, which keeps the clock out of the draws
    else:
        # Under a close level, the coarse term needs most of those steps for itself anyway.
        close = choices.acceptances.get(fine, 0.0) > thresholds.NEARLY_ALWAYS
        share = _SPARE_STEPS if close and settings.samples is None else 1.0
        costs = (share * sample_costs(run)[coarse], step_costs(run)[fine])
    rate = settings.models.moves.coupling.subsampling(time, *costs)
    choices.subsampling[coarse] = min(max(1, round(rate)), _MOST_SUBSAMPLING)
    if settings.thin is None:
        choices.thin[coarse] = choices.subsampling[coarse]
