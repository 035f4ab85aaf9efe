"""What steps and samples cost, in seconds or in the unit of the user's `costs`."""

from __future__ import annotations

import copy
import math

import numpy as np

from ..mcmc.chain import Chain
from ..mcmc.moves import BoundMoves
from .plan import RunState

_MOST_FOR_A_LEARNT_LEVEL = 1e-3  # of a solve: whoever asks for one wants few solves
_STEP_OVERHEAD = (3e-6, 2e-5)  # the sampler's own seconds, on level 0 and above


def count_step_evaluations(run: RunState) -> None:
    """Note how many a step on the coarsest level takes, with its proposal as it is tuned now."""
    choices, moves, level = run.choices, run.settings.models.moves, run.choices.coarsest
    choices.step_evaluations = 1.0
    if run.coarsest_traits.has_gradient and moves.proposal.uses_gradient(choices.dimensions[level]):
        family = next((f for f in run.plan.families.values() if f.chains), None)
        chain = family.chains[0] if family else None
        while chain and chain.feeders:
            chain = chain.feeders[0]
        tuning = copy.deepcopy(chain.tuning) if chain else {}
        likeness = Chain(level, (), np.zeros(choices.dimensions[level]), 0, tuning=tuning)
        proposer = BoundMoves(likeness, moves, choices, None).proposer
        assert proposer is not None
        choices.step_evaluations = float(proposer.evaluations)


def step_costs(run: RunState) -> list[float]:
    """Of one evaluation on each level, with the sampler's work around it."""
    if run.settings.costs is not None:
        return run.settings.costs
    costs = [meter.cost + _STEP_OVERHEAD[k > 0] for k, meter in enumerate(run.record.meters)]
    if run.settings.models.learnt:
        costs[0] = min(costs[0], _MOST_FOR_A_LEARNT_LEVEL * costs[1])
    return costs


def sample_costs(run: RunState) -> list[float]:
    """Of one more sample of each term, with all the evaluations behind it."""
    return run.estimator.with_feeders(step_costs(run))


def spent(run: RunState) -> float:
    return float(np.dot([meter.evaluations for meter in run.record.meters], step_costs(run)))


def affordable_steps(run: RunState, level: int, chains: int) -> float:
    """For each chain in a round of tuning, which may take a share of the budget that is left."""
    if run.settings.budget is None:
        return math.inf
    # A stage that is replayed must decide as it did before its own solves.
    before = spent(run) if run.plan.spent is None else run.plan.spent
    share = (run.settings.budget - before) / (run.settings.levels + 1)
    return share / (chains * sample_costs(run)[level])
