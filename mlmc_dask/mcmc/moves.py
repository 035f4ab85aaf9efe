"""The objects that move a run's chains, and how one chain gets its own copy of them."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..checks import Array
from ..levels.gaussian import Gaussian
from .chain import Chain
from .choices import Choices
from .couplings.base import Coupling
from .proposals.base import ChainContext, Proposal, Proposer
from .proposals.jumps import with_jumps
from .random_stream import BLOCK, RandomStream

Combine = Callable[[Array, Array], Any]


@dataclass(frozen=True)
class Moves:
    """The lists have an entry for each level but the coarsest."""

    proposal: Proposal
    coupling: Coupling
    fine_proposals: list[Proposal]
    combine: list[Combine | None]


class BoundMoves:
    """A chain's proposer, and the random numbers of the block of steps that it is in."""

    def __init__(self, chain: Chain, moves: Moves, choices: Choices, target: Any) -> None:
        level = chain.level
        self.stream = RandomStream(choices.seed, chain.path)
        self.proposer: Proposer | None = None  # of the whole parameter, or else the fine part
        self.fine_prior: Gaussian | None = None  # of the fine part, if that is Gaussian
        self.owner: object = None
        self.own_stepper: Any = None
        self.log_us: list[float] = []
        self.uniforms = [0.0] * BLOCK
        self._block, self._needs_uniform = -1, moves.coupling.needs_uniform
        context = ChainContext(chain.start.size, choices.priors[level], self.stream, chain.burn_in)
        context.gaussian_prior = choices.gaussian_priors[level]
        assert chain.tuning is not None
        if not chain.feeders:
            context.model, context.fitted = target, choices.fitted
            context.support, context.mixture = choices.support, choices.mixture
            proposal, mixture = moves.proposal, choices.mixture
            self.proposer = proposal.bind(context, chain.tuning)
            if mixture is not None and (proposal.self_chosen or mixture.modes > 1):
                shaped = proposal.is_shaped(choices.fitted)
                self.proposer = with_jumps(self.proposer, context, chain.tuning, shaped)
        elif chain.start.size:
            context = context.for_fine_part(moves.combine[level - 1] is None)
            self.fine_prior = context.prior if context.gaussian_prior else None
            self.proposer = moves.fine_proposals[level - 1].bind(context, chain.tuning)

    def load(self, step: int) -> BoundMoves:
        if self._block != step // BLOCK:
            self._block = step // BLOCK
            rng = self.stream.for_block(self._block)
            self.log_us = (-rng.standard_exponential(BLOCK)).tolist()
            if self._needs_uniform:
                self.uniforms = rng.random(BLOCK).tolist()
            if self.proposer is not None:
                self.proposer.load(rng)
        return self


def combined(combine: Combine | None, coarse: Array, fine: Array | None) -> Array:
    if fine is None:
        return coarse
    if combine is None or not fine.size:
        return np.concatenate([coarse, fine])
    theta = np.array(combine(coarse.copy(), fine.copy()), dtype=float)
    if theta.shape != (coarse.size + fine.size,):
        raise ValueError(
            f"combine returned shape {theta.shape} for {coarse.size} coarse and {fine.size} fine "
            f"entries: it must map them one to one onto {coarse.size + fine.size} parameters"
        )
    return theta
