"""How many samples each term gets for a given tolerance."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..checks import Array

_MOST_GROWTH = 16.0
_MARGIN = 1.06


@dataclass(frozen=True)
class Standing:
    """What an allocation rule is told after each round."""

    samples: Array  # by level
    cost: Array  # by level: of one sample, the coarse steps behind it included
    variance: Array  # by level and component: of one sample of the term
    autocorrelation_time: Array  # by level and component
    stderr: Array  # by component
    tolerance: Array  # by component


def allocate(standing: Standing, skewness: Array, realised: Callable[[Array], Array]) -> Array:
    """Samples in proportion to sqrt(variance * autocorrelation time / cost).

    `realised` gives the counts that a request leads to, which are larger where samples exist
    already or finer chains yield them for free.
    """
    demand = np.nan_to_num(standing.variance * standing.autocorrelation_time)
    with np.errstate(divide="ignore", invalid="ignore"):
        excess = np.nan_to_num(standing.stderr / standing.tolerance, posinf=1e100) ** 2
    independent = (demand / standing.samples[:, None]).sum(axis=0)
    open_ = (independent > 0) & (excess > 0)
    if not open_.any():
        return 2 * standing.samples
    # In units of the tolerance, and scaled for the correlation between terms as measured.
    demand = demand[:, open_] * (excess[open_] / independent[open_])
    worst = float(excess[open_].max())
    # One rare value skews an estimate, and its part of the squared error fades twice as fast.
    excess, rare = excess[open_], np.minimum(np.abs(skewness[open_]), 1) ** (2 / 3)
    lasting = (demand * (1 - rare / 2)).max(axis=1)
    shape = np.sqrt(lasting / standing.cost)

    def predicted(samples: Array) -> float:
        left = (demand / samples[:, None]).sum(axis=0) / excess
        return float((excess * left * (1 - rare + rare * left)).max())

    # A long way from the goal the variances are rough, so stop short and measure again.
    goal = 1 / _MARGIN if worst < 2 else max(1.4, worst / _MOST_GROWTH)
    low, high = 0.0, 2 * float(np.sqrt(lasting * standing.cost).sum()) / goal
    for _ in range(40):
        middle = (low + high) / 2
        low, high = (middle, high) if predicted(realised(middle * shape)) > goal else (low, middle)
    return high * shape
