"""Plain multilevel Monte Carlo: mixed differences at independent draws from the prior."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ..checks import Array
from ..levels.gaussian import Gaussian
from ..levels.model import Evaluation, Model
from ..levels.traits import Traits
from ..mcmc.output import Columns
from ..mcmc.proposals.base import ChainContext, Proposal, Proposer, Tuning
from ..mcmc.steps import Move
from ..mcmc.target import Target
from .corners import Corners
from .multi_index import COUPLING_OPTIONS, MultiIndex


class MonteCarlo(MultiIndex):
    """Its chains propose from the prior and have a flat target, so they accept every draw."""

    name = "monte-carlo"
    markov = False
    refuses = dict.fromkeys(
        [*COUPLING_OPTIONS, "proposal", "start", "burn_in"],
        "Levels of ml.ForwardProblem draw independent samples from the prior",
    )

    def _check_corner(
        self, corner: int, level: int, names: Sequence[Any], traits: Sequence[Traits]
    ) -> None:
        dimensions = self.choices.dimensions
        if dimensions[corner] > dimensions[level]:
            raise ValueError(
                f"levels have {dimensions} parameters, but each needs no fewer than coarser ones"
            )
        if not _leads(traits[corner].prior, traits[level].prior):
            raise ValueError(
                f"The prior of level {names[corner]} is not that of the leading parameters of "
                f"level {names[level]}, which it is evaluated at. Give all levels standard "
                "variables, and scale them inside each model"
            )

    def target(self, level: int, model: Callable[[int], Model]) -> Target:
        return _Flat([model(corner) for corner in self.models(level)], level, self.choices)

    def proposal(self, given: Proposal) -> Proposal:
        return _FromPrior()

    def stored_draws(self, columns: Columns) -> Columns:
        return {k: v for k, v in super().stored_draws(columns).items() if k != "weight"}


class _Flat(Corners):
    """Each level's mean is over the draws at which it works, so that the sum still telescopes."""

    leaves_out_corners = True

    def evaluate(self, theta: Array) -> Evaluation:
        return 0.0, [(1.0, None)] * len(self.models)


class _FromPrior(Proposal):
    def bind(self, context: ChainContext, tuning: Tuning) -> Proposer:
        return _PriorDraws(context, tuning)


class _PriorDraws(Proposer):
    def load(self, rng: np.random.Generator) -> None:
        pass

    def propose(self, theta: Array, step: int) -> Move:
        return self.context.model.prior.draw(self.context.stream.for_step(step)), 0.0, None


def _leads(coarse: Gaussian | None, fine: Gaussian | None) -> bool:
    assert coarse is not None and fine is not None
    size = coarse.mean.size
    if coarse.root.ndim == fine.root.ndim == 1:
        spread = fine.root[:size] / coarse.root - 1
    else:
        spread = (fine.covariance[:size, :size] - coarse.covariance) / np.outer(*[coarse.std] * 2)
    return max(np.abs(spread).max(), np.abs(coarse.whiten(fine.mean[:size])).max()) < 1e-6
