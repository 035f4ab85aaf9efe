"""What steps and samples cost, in seconds or in the unit of the user's `costs`."""

from __future__ import annotations

import math

import numpy as np

from .plan import RunState

_STEP_OVERHEAD = (3e-6, 2e-5)  # the sampler's own seconds, on level 0 and above


def step_costs(run: RunState) -> list[float]:
    if run.settings.costs is not None:
        return run.settings.costs
    return [meter.cost + _STEP_OVERHEAD[k > 0] for k, meter in enumerate(run.record.meters)]


def sample_costs(run: RunState) -> list[float]:
    """Of one more sample of each term, with all the evaluations behind it."""
    return run.estimator.with_feeders(step_costs(run))


def spent(run: RunState) -> float:
    return float(np.dot([meter.evaluations for meter in run.record.meters], step_costs(run)))


def affordable_steps(run: RunState, level: int, chains: int) -> float:
    """For each chain in a round of tuning, which may take a share of the budget that is left."""
    if run.settings.budget is None:
        return math.inf
    share = (run.settings.budget - spent(run)) / (run.settings.levels + 1)
    return share / (chains * sample_costs(run)[level])
