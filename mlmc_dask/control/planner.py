"""The paper's root process: decides what the chains do next.

It is called only when all the work that it asked for is done, and looks only at draws and at
costs. So the order in which workers finish never reaches a decision.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ..estimators.collector import Collector
from ..estimators.tuning import corrected_noise, mixing, same_place, subsampling_for
from ..levels.model import ZERO
from ..levels.questions import Question
from ..mcmc.chain import Chain
from ..mcmc.dice import CHAINS, PREPARATION, Path, generator
from ..store.record import Record
from .goals import Goals
from .opening import lifted, open_run
from .plan import Asking, Family, Inquiry, Plan
from .resuming import check_models
from .settings import Settings

_PILOT_ROUNDS = 8
_MOST_PILOT_STEPS = 500_000
_FIRST_SURVEY = 8
_SURVEY_REPEATS = 4


def _learning_errors(points: int, repeats: int) -> list[tuple[str, list[int]]]:
    return [("scout", [0]), ("survey", [points, repeats]), ("prepare", [])]


class Planner:
    def __init__(
        self,
        settings: Settings,
        record: Record,
        plan: Plan,
        capacity: Callable[[], int],
        forget_draws: Callable[[int], None],
    ) -> None:
        self.settings, self.record, self.plan = settings, record, plan
        self.goals = Goals(settings, record, plan)
        self._capacity, self._forget_draws = capacity, forget_draws
        self.verified = not plan.opened
        self.inquiry = None if self.verified else Inquiry(check_models(record, plan), [])
        if not plan.agenda:
            plan.agenda, plan.history, plan.unmixed_rounds = [("produce", [])], [], 0

    @property
    def phase(self) -> str:
        name = self.plan.agenda[0][0] if self.plan.agenda else "produce"
        words = {"open": "checking the models", "prepare": "fitting the proposal"}
        words |= {"survey": "comparing the levels", "produce": "sampling"}
        return words.get(name, "burn-in and tuning") if self.verified else words["open"]

    def proceed(self) -> bool:
        """Set the next work: an inquiry's questions, or the families' targets. False when done."""
        plan = self.plan
        while True:
            if self.inquiry is not None:
                if self.inquiry.proceed():
                    return True
                self.inquiry = None
                if self.verified:
                    self._next_phase()
                elif plan.agenda[0][0] == "produce" and self.settings.samples is not None:
                    self._produce()  # the counts may have changed, and need no results
                self.verified = True
            if not plan.agenda:
                return False
            if any(c.recorded < f.target for f in plan.families.values() for c in f.chains):
                return True
            name, levels = plan.agenda[0]
            if name in ("open", "prepare", "survey"):
                self.inquiry = Inquiry(self._asking(name, levels), plan.answers)
            elif self._produce() if name == "produce" else self._pilot(levels, name == "scout"):
                return True
            else:
                self._next_phase()

    def _asking(self, name: str, arguments: list[int]) -> Asking:
        if name == "open":
            return open_run(self.settings, self.record, self.plan, self._capacity())
        return self._prepare() if name == "prepare" else self._survey(*arguments)

    def _next_phase(self) -> None:
        if self.plan.agenda.pop(0)[0] == "open":
            self.plan.agenda = self._agenda()
        self.plan.answers = []

    def _agenda(self) -> list[tuple[str, list[int]]]:
        settings, rules = self.settings, self.record.rules
        levels = list(range(settings.levels))
        if rules.forward:
            return [("produce", [])]
        agenda: list[tuple[str, list[int]]] = [("prepare", [])]
        if rules.corners is not None and len(levels) > 1:
            agenda += [("scout", [0]), ("survey", [_FIRST_SURVEY])]
        elif settings.error_model and len(levels) > 1:
            agenda += _learning_errors(_FIRST_SURVEY, _SURVEY_REPEATS)
        nested = rules.corners is None and len(levels) > 1
        if settings.burn_in is None or (nested and settings.subsampling is None):
            agenda += [("pilot", [level]) for level in levels] if nested else [("pilot", levels)]
        return [*agenda, ("produce", [])]

    def _prepare(self) -> Asking:
        plan, rules = self.plan, self.record.rules
        assert plan.starts is not None
        traits = replace(plan.traits[0], noise=rules.noise[0]) if rules.noise else plan.traits[0]
        rng = generator(rules.seed, (PREPARATION, plan.streams))
        prepared = yield from self.settings.models.moves.proposal.prepare(traits, plan.starts, rng)
        starts = prepared.pop("starts", None)
        if starts is not None and self.record.settings["start"] is None:
            plan.starts = starts
        rules.prepared = prepared

    def _survey(self, count: int, repeats: int = 0) -> Asking:
        """Evaluate every level at the same draws of level 0, and learn how the levels differ."""
        plan, rules, levels = self.plan, self.record.rules, range(self.settings.levels)
        marks = self.record.collectors[0].marked(0)[..., :-1]
        draws = marks.reshape(-1, marks.shape[-1])
        draws = draws[np.linspace(0, len(draws) - 1, count).astype(int)]
        points = [lifted(self.settings, self.record, plan, draws, level) for level in levels]
        flat = yield [
            Question(level, point[None], with_qoi=rules.corners is not None)
            for level in levels
            for point in points[level]
        ]
        replies = [flat[level * count : (level + 1) * count] for level in levels]
        log_densities = np.array([[reply.log_densities[0] for reply in row] for row in replies])
        usable = (log_densities > ZERO).all(axis=0)
        if usable.sum() < 2:
            self.record.caveats.append(
                "The levels could not be compared: the finer ones have zero density at nearly "
                "all draws of the coarsest."
            )
        elif rules.corners is not None:
            gaps = (log_densities - log_densities[0])[:, usable]
            rules.offsets = (np.logaddexp.reduce(gaps, axis=1) - math.log(usable.sum())).tolist()
            at = int(usable.argmax())
            plan.probes = [(points[k][at], replies[k][at]) for k in levels]
        else:
            outputs = np.array([[reply.predictions for reply in row] for row in replies])[
                :, usable, 0
            ]
            noises = [traits.noise for traits in plan.traits if traits.noise]
            learnt = [corrected_noise(noises[k], outputs[-1] - outputs[k]) for k in levels[:-1]]
            # A correction that moves the coarse posterior was learnt in the wrong place.
            settled = same_place(learnt, rules.noise or noises)
            full = min(max(2 * noises[0].mean.size, 24), 100)
            if settled and count < full:
                yield from self._survey(full, repeats)
                return
            if not settled and repeats:
                plan.agenda[2:2] = _learning_errors(full, repeats - 1)
            rules.noise = [*learnt, noises[-1]]
        plan.starts = marks[:, -1].copy()
        self._forget_draws(0)
        del plan.families[0], self.record.collectors[0]

    def _pilot(self, levels: list[int], scouting: bool) -> bool:
        """Run longer and longer rounds until the chains agree. The last round's samples count."""
        settings, plan = self.settings, self.plan
        more = False
        for level in levels:
            family = plan.families.get(level)
            if family is None:
                self._found_pilot(level, scouting)
            elif family.autocorrelation_time is None:
                verdict = mixing(self.record.collectors[level], roughly=scouting)
                time = verdict.autocorrelation_time
                steps = int(min(max(24 * time, 2 * family.target), 4 * family.target))
                rounds = _PILOT_ROUNDS if not family.chains[0].feeders else _PILOT_ROUNDS // 2
                most = min(
                    _MOST_PILOT_STEPS, self.goals.affordable_steps(level, len(family.chains)) / 2
                )
                family.rounds_apart += verdict.apart
                spent = family.rounds >= rounds or steps > most or family.rounds_apart > 1
                if verdict.agreed or spent:
                    family.autocorrelation_time = time if verdict.agreed else min(time, 1000.0)
                    if not scouting:
                        self._note("burn_in", level, family.discarded + family.chains[0].burn_in)
                    continue
                family.rounds += 1
                if settings.burn_in is None:
                    self._begin_again(family, steps)
                family.target = steps
            else:
                continue
            more = True
        return more

    def _found_pilot(self, level: int, scouting: bool) -> None:
        settings, plan, rules = self.settings, self.plan, self.record.rules
        nested = level > 0 and rules.corners is None
        steps = 32 if nested else max(128, 8 * rules.dimensions[level])
        if nested and settings.samples is not None:
            steps = min(max(16, math.ceil(settings.samples[level] / self._width(level))), 64)
        if nested:
            self._choose_subsampling(level - 1)
        steps = int(max(4, min(steps, self.goals.affordable_steps(level, self._width(level)) / 2)))
        tuned = not nested or plan.fine_starts[level].shape[1] > 0
        burn_in = (
            settings.burn_in[level] if settings.burn_in else max(steps, 64) if tuned else steps // 4
        )
        stream = self._new_stream(level)
        if not nested:
            width = plan.chains if scouting else self._width(level)
            chains = [self._tree(level, (*stream, c), c, width, burn_in) for c in range(width)]
        else:
            below, count = plan.families[level - 1].chains, plan.coarse_chains[level - 1]
            chains = []
            for c in range(self._width(level)):
                feeders: list[Chain | None] = [
                    below[c * count + k].renewed((*stream, c, k), 0, rules).as_feeder(rules)
                    for k in range(count)
                ]
                start = plan.fine_starts[level][c * plan.chains // self._width(level)]
                chains.append(Chain(level, (*stream, c), start, burn_in, feeders))
        self._install(Family(level, chains, steps))

    def _begin_again(self, family: Family, steps: int) -> None:
        first, stream = family.chains[0], self._new_stream(family.level)
        family.discarded += first.step
        burn_in = steps if first.start.size else 0  # only a proposal of its own needs more tuning
        if family.level == 0 and "reference" in self.record.rules.prepared:
            burn_in //= 8  # a fitted one has just its step size to learn
        family.chains = [
            chain.renewed((*stream, c), burn_in, self.record.rules)
            for c, chain in enumerate(family.chains)
        ]
        self._forget_draws(family.level)
        self._install(family)

    def _choose_subsampling(self, coarse: int) -> None:
        settings, rules = self.settings, self.record.rules
        if settings.subsampling is None:
            time = self.plan.families[coarse].autocorrelation_time
            assert time is not None
            if settings.samples is not None and settings.costs is None:
                # The paper's rule, which leaves the draws free of anything that a clock measured.
                costs = (1.0, time)
            else:
                costs = (self.goals.sample_costs()[coarse], self.goals.step_costs()[coarse + 1])
            rules.subsampling[coarse] = subsampling_for(time, *costs, rules.coupling)
            self._note("subsampling", coarse, rules.subsampling[coarse])
            if settings.thin is None:
                rules.thin[coarse] = rules.subsampling[coarse]

    def _produce(self) -> bool:
        plan, more = self.plan, False
        for level, steps in self.goals.next_targets(self._width).items():
            if level not in plan.families:
                width = self._width(level)
                chains = [self._tree(level, (CHAINS, 0, level, c), c, width) for c in range(width)]
                self._install(Family(level, chains, 0))
            family = plan.families[level]
            more |= steps > family.target
            family.target = max(steps, family.target)
        return more

    def _tree(
        self, level: int, path: Path, root: int, roots: int, burn_in: int | None = None
    ) -> Chain:
        """A new chain with all the chains below it."""
        plan, rules = self.plan, self.record.rules
        assert plan.starts is not None
        if burn_in is None:
            burn_in = self.settings.burn_in[level] if self.settings.burn_in else 0
        row = root * plan.chains // roots
        if level == 0 or rules.corners is not None:
            start = lifted(self.settings, self.record, plan, plan.starts[row][None], level)[0]
            return Chain(level, path, start, burn_in)
        feeders: list[Chain | None] = [
            self._tree(level - 1, (*path, k), root, roots).as_feeder(rules)
            for k in range(plan.coarse_chains[level - 1])
        ]
        return Chain(level, path, plan.fine_starts[level][row], burn_in, feeders)

    def _install(self, family: Family) -> None:
        rules, level = self.record.rules, family.level
        terms, cycle, steps = len(family.chains[0].tallies), 1, 1
        for coarse in reversed(range(terms - 1)):
            cycle *= math.ceil(self.plan.coarse_chains[coarse] / steps)
            steps = rules.subsampling[coarse]
        self.plan.families[level] = family
        self.record.collectors[level] = Collector(
            level, len(family.chains), terms, 2 * rules.batches, cycle
        )

    def _width(self, level: int) -> int:
        """A coarser family has as many roots as the finest one has chains on that level."""
        return self.plan.chains * math.prod(self.plan.coarse_chains[level:])

    def _new_stream(self, level: int) -> Path:
        self.plan.streams += 1
        return (CHAINS, self.plan.streams, level)

    def _note(self, name: str, position: int, value: int) -> None:
        length = self.settings.levels - (name == "subsampling")
        values = self.record.settings[name] = list(self.record.settings[name] or [None] * length)
        values[position] = value
