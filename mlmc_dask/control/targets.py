"""From the samples wanted in each term to the steps of each family's chains."""

from __future__ import annotations

import math

import numpy as np

from ..checks import Array
from ..mcmc.random_stream import CHAINS
from . import families
from .costs import sample_costs, spent
from .plan import RunState

_LEAST_TOP_UP = 16


def targets_for(run: RunState, wanted: Array) -> tuple[dict[int, int], Array]:
    """The targets that give at least the wanted samples, and the samples that they give."""
    estimator, present = run.estimator, run.plan.families
    wanted, targets, samples = estimator.from_own_families(wanted), {}, np.zeros(len(wanted))
    for level in reversed(run.levels):
        width, fed_back = families.width(run, level), samples[level] > 0
        steps = math.ceil((wanted[level] - samples[level]) / width)
        if steps > 0 and fed_back:
            steps = max(steps, _LEAST_TOP_UP)
        if level in present and (estimator.terms_stand_alone or level == run.choices.finest):
            steps = max(steps, present[level].target)
        if steps > 0:
            targets[level] = steps
            samples[level] += steps * width
        below = estimator.below(level)
        if below is not None:
            samples[below] = samples[level] * run.choices.subsampling[below]
    return targets, samples


def raise_targets(run: RunState, wanted: Array) -> bool:
    """Found families where they are needed. False if the chains have those samples already."""
    more = False
    for level, steps in targets_for(run, wanted)[0].items():
        family = run.plan.families.get(level) or families.new_family(
            run, level, (CHAINS, 0, level), families.width(run, level)
        )
        more |= steps > family.target
        family.target = max(steps, family.target)
    return more


def within_budget(run: RunState, wanted: Array) -> Array | None:
    """As large a share of the wanted samples as the budget allows. None if it is spent."""
    budget = run.settings.budget
    if budget is None:
        return wanted
    present, costs, left = targets_for(run, 0 * wanted)[0], sample_costs(run), budget - spent(run)
    for share in 0.95 ** np.arange(200):
        targets = targets_for(run, share * wanted)[0]
        extra = sum(
            (steps - present.get(k, 0)) * families.width(run, k) * costs[k]
            for k, steps in targets.items()
        )
        extra += sum(_founding_cost(run, k) for k in targets if k not in present)
        if 0 < extra <= left and (share == 1 or extra > 0.02 * budget):
            return share * wanted
    return None


def _founding_cost(run: RunState, level: int) -> float:
    """Of a new family's burn-in, with that of the chains below it."""
    burn_in, costs = run.settings.burn_in or [0] * (level + 1), sample_costs(run)
    ladder = run.estimator.ladder(level)
    return sum(families.width(run, k) * (burn_in[k] + 1) * costs[k] for k in ladder)
