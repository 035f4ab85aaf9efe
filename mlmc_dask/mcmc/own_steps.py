"""Metropolis-Hastings steps of a fine chain that owe nothing to its feeders.

Offers come only from where the coarse posterior has mass. These steps take the chain to the rest,
and keep its posterior invariant, so the correction stays unbiased. They move the parameters of the
coarsest level; those that finer levels add have steps of their own already.
"""

from __future__ import annotations

import copy
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ..checks import Array
from ..levels.model import ZERO
from .choices import Choices, OwnSteps
from .moves import Moves, combined
from .proposals.base import ChainContext
from .proposals.default import DefaultForOwnSteps
from .proposals.jumps import with_jumps
from .random_stream import BLOCK, OWN_STEPS, Path, RandomStream
from .steps import Move, State, metropolis_hastings
from .target import Target, accepted_predictions


class OwnStepper:
    def __init__(
        self,
        own: OwnSteps,
        path: Path,
        ladder: Sequence[int],
        target: Callable[[int], Target],
        moves: Moves,
        choices: Choices,
    ) -> None:
        self._ladder, self._target, self._moves = ladder, target, moves
        self._stream, self._block = RandomStream(choices.seed, (OWN_STEPS, *path)), -1
        base, proposal, tuning = ladder[0], DefaultForOwnSteps(), copy.deepcopy(own.tuning)
        context = ChainContext(choices.dimensions[base], choices.priors[base], self._stream, 0)
        context.gaussian_prior, context.fitted = choices.gaussian_priors[base], own.fitted
        context.support, context.mixture = own.support, own.mixture
        self._proposer = proposal.bind(context, tuning)
        if own.mixture is not None:
            self._proposer = with_jumps(
                self._proposer, context, tuning, proposal.is_shaped(own.fitted)
            )

    def step(self, state: State, number: int) -> State:
        if self._block != number // BLOCK:
            self._block = number // BLOCK
            rng = self._stream.for_block(self._block)
            self._log_us = (-rng.standard_exponential(BLOCK)).tolist()
            self._proposer.load(rng)
        rungs = [state]
        while rungs[0].coarse is not None:
            rungs.insert(0, rungs[0].coarse)
        thetas: list[Array] = []

        def propose(_: Any, number: int) -> Move:
            theta, log_q_ratio, _ = self._proposer.propose(rungs[0].theta, number)
            thetas.append(theta)
            for level, rung in zip(self._ladder[1:], rungs[1:], strict=True):
                thetas.append(combined(self._moves.combine[level - 1], thetas[-1], rung.fine_part))
            return thetas[-1], log_q_ratio, None

        target = self._target(self._ladder[-1])
        new = metropolis_hastings(state, target, propose, number, self._log_us[number % BLOCK])
        if new is not state:
            new.predictions = accepted_predictions(target)
            for level, theta, rung in zip(self._ladder[:-1], thetas, rungs, strict=False):
                new.coarse = self._coarse_state(level, theta, new.coarse, rung)
            new.fine_part = state.fine_part
        return new

    def _coarse_state(self, level: int, theta: Array, below: State | None, old: State) -> State:
        """Where its density is zero no swap is accepted, so the QoI is never used."""
        target = self._target(level)
        log_density, solution = target.evaluate(theta)
        qoi = target.qoi(theta, solution) if log_density > ZERO else None
        if qoi is None:
            return State(theta, ZERO, np.zeros(old.qoi.size), below, old.fine_part)
        return State(theta, log_density, qoi, below, old.fine_part)
