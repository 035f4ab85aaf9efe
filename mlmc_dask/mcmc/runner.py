"""The loops around the two steps: deadlines, batches, tuning and keeping count.

A loop may end after any step, or at an exception from a model, and leaves every chain whole.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from time import perf_counter

from ..checks import Array
from ..errors import ModelError
from ..levels.messages import printed
from ..levels.model import ZERO, predictions_in
from .chain import Chain, Known
from .choices import Choices
from .couplings.base import Coupling, Transition
from .exchanges import exchange_of, keeps_coarse_qoi
from .fine_part import adapt_fine_part, fine_part_proposal
from .lockstep import Steps, together
from .moves import BoundMoves, Moves, combined
from .own_steps import OwnStepper
from .random_stream import BLOCK
from .steps import Move, Posterior, Propose, State, metropolis_hastings, multilevel_step
from .tally import Draw, room_for
from .target import Remembering, Target, accepted_predictions

OFFERS_TO_START = 1000
_BEFORE_THE_FIRST_STEP = 2**63  # as a step's number


def solves_offers_apart(chain: Chain, coupling: Coupling) -> bool:
    """Whether all that its steps ask of the model follows from the offers alone.

    Then those of its feeders can be solved side by side, before it is their turn.
    """
    return len(chain.feeders) > 1 and not chain.start.size and coupling.needs_rejected_qoi


class ChainRunner:
    def __init__(self, target: Callable[[int], Target], moves: Moves, choices: Choices) -> None:
        self.target, self.moves, self.choices = target, moves, choices
        self.deadline = math.inf
        self.lowest = 0  # chains below this level are advanced elsewhere
        self.batching = False
        self._room = room_for(choices.qoi_size or 1)
        self._kept_qoi = -1 if choices.qoi_is_theta else choices.finest
        self._coarse_qoi = keeps_coarse_qoi(choices)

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
        if chain.feeders:
            return self._coupled_steps(chain, count, later)
        return self._plain_steps(chain, count)

    def feed(self, chain: Chain) -> Steps:
        """Advance a chain until its state is the next offer."""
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

    def solve_offer(self, level: int, theta: Array) -> Known:
        state = _state_at(self.target(level), theta)
        if state is None:
            return theta, ZERO, None, None
        return theta, state.log_density, state.qoi, state.predictions

    def _plain_steps(self, chain: Chain, count: int) -> Steps:
        """Most of a run's steps pass through this loop, so it keeps to local names."""
        target = self.target(chain.level)
        state = chain.state = chain.state or _first_state(target, chain.start)
        bound, tally = self._bound(chain), chain.tallies[0]
        proposer, batched = bound.proposer, target.batched
        assert proposer is not None
        propose: Propose = proposer.propose
        values, repeats, draws = tally.values, tally.repeats, tally.draws
        burn_in, room, thin = chain.burn_in, self._room, self.choices.thin[chain.level]
        keep_qoi = chain.level == self._kept_qoi or (self._coarse_qoi and self._kept_qoi >= 0)
        predicting = getattr(target, "keeps_predictions", False)
        step, end = chain.step, chain.step + count
        draw_at = burn_in + (chain.recorded // thin + 1) * thin if thin else -1
        draw: Draw | None = None  # shared until the chain moves
        try:
            while step < end:
                first = step % BLOCK
                for log_u in bound.load(step).log_us[first : first + end - step]:
                    if batched:
                        theta, log_q_ratio, evaluation = proposer.propose(state.theta, step)
                        evaluation = evaluation or (yield chain.level, [theta])[0]
                        propose = partial(_made_already, (theta, log_q_ratio, evaluation))
                    before, state = state, metropolis_hastings(state, target, propose, step, log_u)
                    step += 1
                    if state is before and values:  # of which burn-in has none
                        repeats[-1] += 1
                    else:
                        if predicting and state is not before:
                            state.predictions = accepted_predictions(target)
                        if step <= burn_in:
                            proposer.adapt(state.theta, state is not before, step - 1)
                        else:
                            if len(values) >= room:
                                tally.fold()
                            values.append(state.qoi)
                            repeats.append(1)
                            tally.moves += state is not before
                            draw = None
                    if step == draw_at:
                        if draw is None:
                            qoi = state.qoi if keep_qoi else None
                            predictions = state.predictions if predicting else None
                            draw = (state.theta, state.log_density, None, qoi, None, predictions)
                        draws.append(draw)
                        draw_at += thin
                    if target.clock > self.deadline and not batched:
                        return
        finally:
            chain.step, chain.state = step, state

    def _coupled_steps(self, chain: Chain, count: int, later: int) -> Steps:
        end, batched = chain.step + count, self.target(chain.level).batched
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
            yield from self._take_offer(chain, feeder)
            if not batched and self.out_of_time():
                return

    def _feed_ahead(self, chain: Chain, count: int) -> Steps:
        turns = range(chain.turn, chain.turn + min(count, len(chain.feeders)))
        feeders = [chain.feeders[turn % len(chain.feeders)] for turn in turns]
        feeding = [self.feed(feeder) for feeder in feeders if feeder and feeder.due]
        return together(feeding, self.out_of_time)

    def _take_offer(self, chain: Chain, feeder: Chain) -> Steps:
        before, offer, step = chain.state, feeder.offer or feeder.state, chain.step
        assert offer is not None
        bound = self._bound(chain).load(step)
        apart = solves_offers_apart(chain, self.moves.coupling)
        if apart and not self.target(chain.level).batched and feeder.unsolved_offer is not None:
            # Just as if it had been done ahead, so that timing changes no count of solves either.
            feeder.known = self.solve_offer(chain.level, offer.theta)
        target = Remembering(self.target(chain.level), before, feeder.known)
        propose = fine_part_proposal(chain, bound.proposer)
        combine = partial(combined, self.moves.combine[chain.level - 1])
        first_part = chain.start if chain.start.size else None
        if target.target.batched:
            move = propose(before.fine_part if before else first_part, step)
            theta, propose = combine(offer.theta, move[0]), partial(_made_already, move)
            # An empty request keeps this chain in step with the others.
            answers = yield chain.level, [] if target.recall(theta) else [theta]
            target.prefetched = answers[0] if answers else None

        if before is None:
            theta = combine(offer.theta, first_part)
            chain.state = _state_at(target, theta, offer, first_part)
            if chain.state is not None:
                chain.state.predictions = target.last_predictions
            if chain.state is None and chain.turn >= OFFERS_TO_START:
                raise _no_overlap(target.target.level, theta)
            feeder.known, uniform = (
                target.last,
                bound.stream.for_step(_BEFORE_THE_FIRST_STEP).random(),
            )
            feeder.take_tallies()
        else:
            log_u, uniform = bound.log_us[step % BLOCK], bound.uniforms[step % BLOCK]
            state, log_alpha = multilevel_step(before, offer, target, propose, combine, step, log_u)
            qoi = target.candidate_qoi(
                self.moves.coupling.needs_rejected_qoi and step >= chain.burn_in
            )
            if state is not before:
                state.predictions = target.last_predictions
            # All solves come first, so that one that fails leaves the chain as it was.
            moved_on = self._own_step(chain, state)
            chain.state, feeder.known = state, target.last
            if step < chain.burn_in:
                feeder.take_tallies()
                adapt_fine_part(chain, bound.proposer, state is not before)
            else:
                self._count(chain, feeder, Transition(before, offer, state, log_alpha, qoi))
            chain.step += 1
        feeder.due, feeder.offer = self.choices.subsampling[feeder.level], None
        self.moves.coupling.hand_back(chain, feeder, before, uniform)
        chain.turn += 1
        if before is not None and moved_on is not state:
            chain.state = moved_on
            self.moves.coupling.align(chain)

    def _own_step(self, chain: Chain, state: State) -> State:
        own, bound = self.choices.own_steps, self._bound(chain)
        if own is None or chain.step % own.every[chain.level]:
            return state
        if bound.own_stepper is None:
            ladder = [level for level in self.choices.in_use if level <= chain.level]
            bound.own_stepper = OwnStepper(
                own, chain.path, ladder, self.target, self.moves, self.choices
            )
        return bound.own_stepper.step(state, chain.step // own.every[chain.level])

    def _count(self, chain: Chain, feeder: Chain, step: Transition) -> None:
        """Add a step to the sums of its own term, and the feeder's steps to those below."""
        state, below, tally = step.after, feeder.take_tallies(), chain.tallies[-1]
        assert feeder.state is not None and feeder.known is not None
        below[-1].last = (feeder.state.theta, feeder.state.log_density)
        for mine, theirs in zip(chain.tallies, below, strict=False):
            mine.absorb(theirs, self._room)
        if len(tally.values) >= self._room:
            tally.fold()
        self.moves.coupling.tally(tally, step)
        tally.moves += (
            state is not step.before and state.theta.tobytes() != step.before.theta.tobytes()
        )
        # A fine part's own density is no sign that the coarse level is too narrow.
        (candidate, log_density, *_), prior = feeder.known, self._bound(chain).fine_prior
        if prior is not None:
            log_density -= prior.log_density(candidate[-chain.start.size :])
        if prior is not None or not chain.start.size:
            tally.log_weights.append(log_density - step.offer.log_density)
        thin = self.choices.thin[chain.level]
        if thin and (chain.recorded + 1) % thin == 0:
            qoi = state.qoi if chain.level == self._kept_qoi else None
            exchange = None
            if self.choices.exchanges:
                exchange = exchange_of(step, feeder.known[1], self._coarse_qoi)
            predicting = self.choices.predictions_every and chain.level == self.choices.finest
            predictions = state.predictions if predicting else None
            tally.draws.append(
                (state.theta, state.log_density, step.offer.theta, qoi, exchange, predictions)
            )

    def _bound(self, chain: Chain) -> BoundMoves:
        if chain.scratch is None or chain.scratch.owner is not self:  # the choices have changed
            chain.scratch = BoundMoves(chain, self.moves, self.choices, self.target(chain.level))
            chain.scratch.owner = self
        return chain.scratch


def _made_already(move: Move, theta: Array, step: int) -> Move:
    return move


def _state_at(
    posterior: Posterior, theta: Array, coarse: State | None = None, fine_part: Array | None = None
) -> State | None:
    log_density, solution = posterior.evaluate(theta)
    qoi = posterior.qoi(theta, solution) if log_density > ZERO else None
    return (
        None
        if qoi is None
        else State(theta, log_density, qoi, coarse, fine_part, predictions_in(solution))
    )


def _first_state(target: Target, theta: Array) -> State:
    state = _state_at(target, theta)
    if state is None:
        message = f"start = {printed(theta)} has zero density or a NaN on level {target.level}"
        raise ModelError(f"{message}: give another start", target.level, theta)
    return state


def _no_overlap(level: object, theta: Array) -> ModelError:
    return ModelError(
        f"Level {level} has zero density at all of {OFFERS_TO_START} proposals from the level "
        f"below, the last being {printed(theta)}: the levels do not overlap",
        level,
        theta,
    )
