"""Algorithms 1 and 2 of Seelinger et al. (2021), with the three couplings.

Advancing is a generator only so that chains on a batched model can wait for each other. It may
end after any step, or at an exception from a model, and leaves every chain whole.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Generator, Sequence
from dataclasses import dataclass, field
from time import perf_counter
from typing import Any, Protocol

import numpy as np

from ..checks import Array
from ..errors import ModelError
from ..levels.model import ZERO, Evaluation, printed
from .chain import Chain, Rules, State
from .dice import BLOCK, Dice
from .tally import Draw, room_for
from .walker import Proposal, Site, Walker

OFFERS_TO_START = 1000


class Target(Protocol):
    level: Any
    batched: bool
    qoi_needs_solve: bool

    def evaluate(self, theta: Array) -> Evaluation: ...
    def evaluate_many(self, thetas: Sequence[Array]) -> list[Evaluation]: ...
    def qoi(self, theta: Array, solution: Any) -> Array | None: ...


Requests = tuple[int, list[Array]]
Steps = Generator[Requests, list[Evaluation], None]


@dataclass
class Moves:
    """The user's choices that move a chain. The lists have one entry for each pair of levels."""

    proposal: Proposal
    fine_proposals: list[Proposal]
    combine: list[Callable[[Array, Array], Any] | None]


@dataclass
class _Scratch:
    dice: Dice
    walker: Walker | None
    block: int = -1
    thresholds: list[float] = field(default_factory=list)
    picks: list[float] = field(default_factory=list)


class Stepper:
    def __init__(self, target: Callable[[int], Target], moves: Moves, rules: Rules) -> None:
        self.target, self.moves, self.rules = target, moves, rules
        self.deadline = math.inf
        self.lowest = 0  # chains below this level are advanced elsewhere
        self.batching = False
        self._room = room_for(rules.qoi_size or 1)
        self._kept_qoi = -1 if rules.qoi_is_theta else len(rules.thin) - 1

    def run(self, steps: Steps) -> None:
        try:
            level, thetas = next(steps)
            while True:
                level, thetas = steps.send(self.target(level).evaluate_many(thetas))
        except StopIteration:
            pass
        finally:
            steps.close()

    def out_of_time(self) -> bool:
        return perf_counter() > self.deadline

    def advance(self, chain: Chain, count: int, later: int = 0) -> Steps:
        """Take `count` steps. Batched coarse chains may work ahead for so many `later` ones."""
        return self._climb(chain, count, later) if chain.feeders else self._walk(chain, count)

    def feed(self, chain: Chain) -> Steps:
        """Advance a chain until its state is the next proposal."""
        while chain.due:
            before = chain.step
            try:
                yield from self.advance(chain, chain.due - (0 if chain.offer else chain.offer_at))
            finally:
                chain.due -= chain.step - before
                if chain.offer_at and chain.due == chain.offer_at:
                    chain.offer = chain.state
            if chain.due and (chain.due != chain.offer_at or chain.step == before):
                return
        for tally in chain.tallies:
            tally.lighten()

    def _walk(self, chain: Chain, count: int) -> Steps:
        """Metropolis-Hastings. Most of a run's steps pass through this loop."""
        model = self.target(chain.level)
        if chain.state is None:
            chain.state = self._first_state(model, chain.start)
        scratch = self._scratch(chain)
        walker, tally = scratch.walker, chain.tallies[0]
        assert walker is not None
        propose, evaluate, batched = walker.propose, model.evaluate, model.batched
        values, repeats, draws = tally.values, tally.repeats, tally.draws
        burn_in, room, thin = chain.burn_in, self._room, self.rules.thin[chain.level]
        keep_qoi = chain.level == self._kept_qoi
        theta, log_density, qoi = chain.state.theta, chain.state.log_density, chain.state.qoi
        step, end = chain.step, chain.step + count
        draw_at = burn_in + (chain.recorded // thin + 1) * thin if thin else -1
        draw: Draw | None = None  # shared until the chain moves
        try:
            while step < end:
                slot = step % BLOCK
                for threshold in self._load(scratch, step).thresholds[slot : slot + end - step]:
                    candidate, log_ratio, evaluation = propose(theta, step)
                    if evaluation is None:
                        if batched:
                            (evaluation,) = yield chain.level, [candidate]
                        else:
                            evaluation = evaluate(candidate)
                    moved = False
                    if evaluation[0] - log_density + log_ratio > threshold:
                        new_qoi = model.qoi(candidate, evaluation[1])
                        if new_qoi is not None:
                            theta, log_density, qoi, moved = candidate, evaluation[0], new_qoi, True
                            tally.moves += step >= burn_in
                            draw = None
                    step += 1
                    if step <= burn_in:
                        walker.adapt(theta, moved, step - 1)
                    else:
                        if moved or not values:
                            if len(values) >= room:
                                tally.fold()
                            values.append(qoi)
                            repeats.append(1)
                        else:
                            repeats[-1] += 1
                        if step == draw_at:
                            draw = draw or (theta, log_density, None, qoi if keep_qoi else None)
                            draws.append(draw)
                            draw_at += thin
                    if not batched and perf_counter() > self.deadline:
                        return
        finally:
            chain.step, chain.state = step, State(theta, log_density, qoi)

    def _climb(self, chain: Chain, count: int, later: int) -> Steps:
        """Take steps whose proposals come from the level below."""
        end = chain.step + count
        model = self.target(chain.level)
        while chain.step < end:
            feeder = chain.feeders[chain.turn % len(chain.feeders)]
            if feeder is None or (feeder.due and feeder.level < self.lowest):
                return
            if feeder.due:
                if self.batching:
                    yield from self._feed_ahead(chain, end + later - chain.step)
                else:
                    yield from self.feed(feeder)
                if feeder.due or self.out_of_time():
                    return
            offer = feeder.offer or feeder.state
            assert offer is not None
            theta, fine_part, log_ratio = self._candidate(chain, offer)
            known = self._known(chain, feeder, theta)
            if known is not None:
                evaluation: Evaluation = (known[1], None)
                if model.batched:
                    yield chain.level, []  # to stay in step with the others
            elif model.batched:
                (evaluation,) = yield chain.level, [theta]
            else:
                evaluation = model.evaluate(theta)

            state, log_density = chain.state, evaluation[0]
            if state is None:
                log_alpha = 0.0 if log_density > ZERO else ZERO
            else:
                assert state.coarse is not None
                coarse_ratio = offer.log_density - state.coarse.log_density
                log_alpha = (log_density - state.log_density) - coarse_ratio + log_ratio
            qoi = known[2] if known else None
            accepted = (
                log_alpha > self._load(chain.scratch, chain.step).thresholds[chain.step % BLOCK]
            )
            if accepted and qoi is None:
                if known is not None and model.qoi_needs_solve:  # rejected before: no solution
                    evaluation = model.evaluate(theta)
                qoi = model.qoi(theta, evaluation[1])
                if qoi is None:
                    accepted, log_density = False, ZERO
            if state is None and not accepted and chain.turn >= OFFERS_TO_START:
                raise _no_overlap(model.level, theta)

            feeder.known = (theta, log_density, qoi)
            if accepted:
                assert qoi is not None
                chain.state = State(theta, log_density, qoi, offer, fine_part)
            self._record(chain, feeder, state, offer, log_alpha)
            self._hand_back(chain, feeder, state)
            if self.out_of_time() and not model.batched:
                return

    def _feed_ahead(self, chain: Chain, count: int) -> Steps:
        turns = range(chain.turn, chain.turn + min(count, len(chain.feeders)))
        feeders = [chain.feeders[turn % len(chain.feeders)] for turn in turns]
        return self.together([self.feed(feeder) for feeder in feeders if feeder and feeder.due])

    def _candidate(self, chain: Chain, offer: State) -> tuple[Array, Array | None, float]:
        scratch = self._load(self._scratch(chain), chain.step)
        if scratch.walker is None:
            return offer.theta, None, 0.0
        fine_part = chain.start if chain.state is None else chain.state.fine_part
        assert fine_part is not None
        log_ratio = 0.0
        if chain.state is not None and not _holds_still(chain):
            fine_part, log_ratio, _ = scratch.walker.propose(fine_part, chain.step)
        return (
            combined(self.moves.combine[chain.level - 1], offer.theta, fine_part),
            fine_part,
            log_ratio,
        )

    @staticmethod
    def _known(
        chain: Chain, feeder: Chain, theta: Array
    ) -> tuple[Array, float, Array | None] | None:
        content, state = theta.tobytes(), chain.state
        if state is not None and state.theta.tobytes() == content:
            return theta, state.log_density, state.qoi
        return feeder.known if feeder.known and feeder.known[0].tobytes() == content else None

    def _record(
        self, chain: Chain, feeder: Chain, old: State | None, offer: State, log_alpha: float
    ) -> None:
        state, below = chain.state, feeder.take_tallies()
        if old is None or state is None:
            return
        if chain.step < chain.burn_in:
            _adapt_fine_part(chain, state, state is not old)
            return
        assert feeder.state is not None
        below[-1].last = (feeder.state.theta, feeder.state.log_density)
        for mine, theirs in zip(chain.tallies, below, strict=False):
            mine.absorb(theirs, self._room)
        tally = chain.tallies[-1]
        if len(tally.values) >= self._room:
            tally.fold()
        tally.values.append(state.qoi)
        tally.coarse_values.append(offer.qoi)
        tally.repeats.append(1)
        assert feeder.known is not None
        tally.log_weights.append(feeder.known[1] - offer.log_density)
        tally.moves += state is not old and state.theta.tobytes() != old.theta.tobytes()
        if log_alpha < 0:
            chance = -math.expm1(log_alpha)
            tally.expected_rejections += chance
            tally.near_misses.append((chance - (state is old), old.qoi, offer.qoi))
        thin = self.rules.thin[chain.level]
        if thin and (chain.recorded + 1) % thin == 0:
            qoi = state.qoi if chain.level == self._kept_qoi else None
            tally.draws.append((state.theta, state.log_density, offer.theta, qoi))

    def _hand_back(self, chain: Chain, feeder: Chain, old: State | None) -> None:
        """Say where the coarse chain goes on from: the couplings differ in nothing else."""
        state, rate = chain.state, self.rules.subsampling[feeder.level]
        if self.rules.coupling == "swap" and old is not None and state is not old:
            feeder.state = old.coarse
            feeder.known = (old.theta, old.log_density, old.qoi)
        elif self.rules.coupling == "mlda" and state is not None and state.coarse is not None:
            feeder.move_to(state.coarse)
            # The sum telescopes only if the proposal is a uniform pick from the averaged steps.
            pick = chain.scratch.picks[chain.step % BLOCK]
            if old is None:
                pick = chain.scratch.dice.for_step(2**63).random()
            feeder.offer_at = int(pick * rate)
        feeder.due, feeder.offer = rate, None
        chain.turn += 1
        chain.step += old is not None

    def _first_state(self, model: Target, theta: Array) -> State:
        log_density, solution = model.evaluate(theta)
        qoi = model.qoi(theta, solution) if log_density > ZERO else None
        if qoi is None:
            message = f"start = {printed(theta)} has zero density or a NaN on level {model.level}"
            raise ModelError(f"{message}: give another start", model.level, theta)
        return State(theta, log_density, qoi)

    def _scratch(self, chain: Chain) -> _Scratch:
        if chain.scratch is None:
            rules, level = self.rules, chain.level
            dice = Dice(rules.seed, chain.path)
            assert chain.tuning is not None
            site = Site(chain.start.size, rules.priors[level], dice, chain.burn_in)
            site.gaussian_prior = rules.gaussian_priors[level]
            walker = None
            if not chain.feeders:
                site.model, site.prepared = self.target(level), rules.prepared
                walker = self.moves.proposal.walker(site, chain.tuning)
            elif chain.start.size:
                site = site.for_fine_part(self.moves.combine[level - 1] is None)
                walker = self.moves.fine_proposals[level - 1].walker(site, chain.tuning)
            chain.scratch = _Scratch(dice, walker)
        return chain.scratch

    def _load(self, scratch: _Scratch, step: int) -> _Scratch:
        if scratch.block != step // BLOCK:
            scratch.block = step // BLOCK
            rng = scratch.dice.for_block(scratch.block)
            scratch.thresholds = (-rng.standard_exponential(BLOCK)).tolist()
            if self.rules.coupling == "mlda":
                scratch.picks = rng.random(BLOCK).tolist()
            if scratch.walker is not None:
                scratch.walker.load(rng)
        return scratch

    def together(self, members: list[Steps]) -> Steps:
        """Advance several chains in step, so that a batched model sees all of them at once."""
        waiting: dict[Steps, Requests] = {}

        def resume(member: Steps, answers: Any) -> None:
            try:
                waiting[member] = member.send(answers)
            except StopIteration:
                waiting.pop(member, None)

        try:
            for member in members:
                resume(member, None)
            while waiting:
                # The coarsest first: chains that got ahead wait there for a full finer batch.
                level = min(request[0] for request in waiting.values())
                batch = [(m, thetas) for m, (at, thetas) in waiting.items() if at == level]
                answers = iter((yield level, [theta for _, thetas in batch for theta in thetas]))
                for member, thetas in batch:
                    resume(member, [next(answers) for _ in thetas])
                if self.out_of_time():
                    return
        finally:
            for member in members:
                member.close()


def combined(combine: Callable[[Array, Array], Any] | None, coarse: Array, fine: Array) -> Array:
    if combine is None or not fine.size:
        return np.concatenate([coarse, fine])
    theta = np.array(combine(coarse.copy(), fine.copy()), dtype=float)
    if theta.shape != (coarse.size + fine.size,):
        raise ValueError(
            f"combine returned shape {theta.shape} for {coarse.size} coarse and {fine.size} fine "
            f"entries: it must map them one to one onto {coarse.size + fine.size} parameters"
        )
    return theta


def _holds_still(chain: Chain) -> bool:
    return chain.step < chain.burn_in and chain.step % 4 == 0


def _adapt_fine_part(chain: Chain, state: State, accepted: bool) -> None:
    """Tune the fine step against the acceptance that the coarse part alone would have.

    That rate is measured by holding the fine part still now and then. Without it, levels that
    overlap little would shrink the step to nothing.
    """
    walker, tuning = chain.scratch.walker, chain.tuning
    if walker is None or tuning is None or state.fine_part is None:
        return
    tried, taken = tuning.get("held_still", (1, 1))
    if _holds_still(chain):
        tuning["held_still"] = (tried + 1, taken + accepted)
    else:
        walker.adapt(state.fine_part, accepted * min(tried / taken, 4.0), chain.step)


def _no_overlap(level: Any, theta: Array) -> ModelError:
    return ModelError(
        f"Level {level} has zero density at all of {OFFERS_TO_START} proposals from the level "
        f"below, the last being {printed(theta)}: the levels do not overlap",
        level,
        theta,
    )
