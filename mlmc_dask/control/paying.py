"""Which levels pay, by the cost that is foreseen with and without each (Giles, 2015)."""

from __future__ import annotations

import itertools
from collections.abc import Callable

import numpy as np

from .. import thresholds
from ..checks import Array
from ..estimators.terms import Estimate
from .correction_size import scouted_demand
from .costs import sample_costs, step_costs
from .overlap import Comparison
from .plan import RunState

_WITHOUT_A_GRADIENT = 5.0  # times the solves for an effective draw


def without_waste(
    run: RunState, found: Comparison, ladder: list[int], allowed: Callable[[list[int]], bool]
) -> list[int]:
    """Leave out one level after another, for as long as that saves a good deal."""
    demand, least_saving = scouted_demand(run), _least_saving(run)
    while True:
        shorter = [[level for level in ladder if level != out] for out in ladder[:-1]]
        costs = {_cost(run, found, one, demand): one for one in shorter if allowed(one)}
        present = _cost(run, found, ladder, demand)
        if not costs or min(costs) > min(
            thresholds.WORTH_SKIPPING * present, present - least_saving
        ):
            return ladder
        ladder = costs[min(costs)]


def finest_alone_is_cheaper(run: RunState, now: Estimate, tolerance: Array) -> bool:
    """Than the rest of the finest correction, whose samples know better than the comparison."""
    choices, first, last = run.choices, now.terms[run.choices.coarsest], now.terms[-1]
    if last.samples < thresholds.SAMPLES_TO_JUDGE_A_LEVEL:
        return False
    # A component that never varies on the coarsest level, as one that it lacks, may be the slowest.
    time = np.where(first.variance > 0, first.autocorrelation_time, last.memory)
    with np.errstate(all="ignore"):
        lacks = [
            np.nan_to_num(squares / tolerance**2, posinf=0).max()
            for squares in (last.spread * time, last.variance * last.autocorrelation_time)
        ]
    each = choices.step_evaluations
    tuning = max(run.record.meters[choices.coarsest].evaluations - each * first.samples, 0)
    alone = (tuning + _slowing(run, choices.finest) * each * lacks[0]) * step_costs(run)[-1]
    left = (lacks[1] - last.samples) * sample_costs(run)[-1]
    return bool(left > max(thresholds.WORTH_BEGINNING_AGAIN * alone, _least_saving(run) + alone))


def _least_saving(run: RunState) -> float:
    return 0.0 if run.settings.costs else thresholds.WORTH_SAVING_SECONDS


def _slowing(run: RunState, level: int) -> float:
    """Of a chain that runs on this level in place of the coarsest."""
    lacking = "paths" in run.choices.fitted and not run.plan.traits[level].has_gradient
    return _WITHOUT_A_GRADIENT if lacking else 1.0


def _cost(run: RunState, found: Comparison, ladder: list[int], demand: float) -> float:
    steps, coarsest = step_costs(run), run.choices.coarsest
    time = run.plan.families[coarsest].autocorrelation_time or 1.0
    time *= _slowing(run, ladder[0])
    variances, costs, rates = [time], [run.choices.step_evaluations * steps[ladder[0]]], []
    for coarse, fine in itertools.pairwise(ladder):
        pair = found.overlap(coarse, fine)
        rate = max(1, run.settings.models.moves.coupling.subsampling(time, costs[-1], steps[fine]))
        variances.append(pair.variance)
        costs.append(steps[fine] + rate * costs[-1])
        rates.append(rate)
        time = (1 + time / rate) * (2 / max(pair.acceptance, 0.01) - 1)
    samples = (
        demand * np.sqrt(np.divide(variances, costs)) * np.sqrt(np.multiply(variances, costs)).sum()
    )
    samples[-1] = max(samples[-1], thresholds.LEAST_EFFECTIVE_DRAWS * time)
    # The samples of a finer term bring some of each coarser one with them.
    brought, total = 0.0, 0.0
    for at in reversed(range(len(ladder))):
        total += max(samples[at] - brought, 0) * costs[at]
        brought = max(samples[at], brought) * rates[at - 1] if at else 0.0
    # Another coarsest level is searched and tuned anew.
    again = run.record.meters[coarsest].evaluations * steps[ladder[0]] * (ladder[0] != coarsest)
    return float(total + again)
