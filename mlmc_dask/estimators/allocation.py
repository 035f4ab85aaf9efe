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


def allocate(
    standing: Standing, errors: Array, fading: Array, realised: Callable[[Array], Array]
) -> Array:
    """The cheapest samples that bring every component's error within its tolerance.

    `errors` are the terms' squared errors, by level and component. They fall as 1/n, but for the
    share `fading` that rests on one rare value and so falls as 1/n². Without that share, the
    samples are in proportion to sqrt(variance * autocorrelation time / cost).

    `realised` gives the counts that a request leads to, which are larger where samples exist
    already or finer chains yield them for free.
    """
    with np.errstate(divide="ignore", invalid="ignore"):
        excess = np.nan_to_num(standing.stderr / standing.tolerance, posinf=1e100) ** 2
    errors, present = np.nan_to_num(errors), np.maximum(standing.samples, 1)
    open_ = (errors.sum(axis=0) > 0) & (excess > 0)
    if not open_.any():
        return 2 * standing.samples
    # In units of the tolerance, and scaled for the correlation between terms as measured.
    errors = errors[:, open_] * (excess[open_] / errors.sum(axis=0)[open_])
    slow, fast = errors * (1 - fading[:, open_]), errors * fading[:, open_]
    by_slow = slow.max(axis=1) * present / standing.cost
    by_fast = 2 * fast.max(axis=1) * present**2 / standing.cost

    def request(effort: float) -> Array:
        return np.maximum(np.sqrt(effort * by_slow), np.cbrt(effort * by_fast))

    def predicted(samples: Array) -> float:
        shares = (present / np.maximum(samples, 1))[:, None]
        return float((slow * shares + fast * shares**2).sum(axis=0).max())

    # A long way from the goal the variances are rough, so stop short and measure again.
    worst = float(excess[open_].max())
    goal = 1 / _MARGIN if worst < 2 else max(1.4, worst / _MOST_GROWTH)
    spent = float(present @ standing.cost)
    low, high = 1e-6 * spent / worst, 1e6 * spent * _MOST_GROWTH**2 / worst
    for _ in range(24):
        middle = (low * high) ** 0.5
        low, high = (middle, high) if predicted(realised(request(middle))) > goal else (low, middle)
    return request(high)
