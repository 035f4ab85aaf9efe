"""What a coupling must say, and what it may."""

from __future__ import annotations

import math

from ..chain import Chain
from ..steps import State


class Coupling:
    name = ""
    estimator = "telescoping"  # the one that is unbiased for its chains
    feeders_run_ahead = True  # before the fine chain's next state is known, so also several
    needs_uniform = False  # a random number in each step

    def hand_back(self, chain: Chain, feeder: Chain, before: State | None, uniform: float) -> None:
        """Place `feeder` after a step of `chain` from `before`, which is None for the first.

        The step was accepted if `chain.state is not before`. The feeder owes `due` new steps.
        """
        raise NotImplementedError

    def align(self, chain: Chain) -> None:
        """Place the feeders of a new chain that goes on from an earlier one's state."""

    def subsampling(self, time: float, coarse_cost: float, fine_cost: float) -> float:
        """Coarse steps per offer, for a coarse chain with that autocorrelation time.

        A fine step costs `fine + rate * coarse`, and an independent one takes about
        `1 + time / rate` steps: the product is least at this rate.
        """
        return min(math.sqrt(time * fine_cost / coarse_cost), 2 * time)

    def warning(self, level: object, rate: int, time: float) -> str | None:
        """Of a bias on `level`, whose feeders have that subsampling and autocorrelation time."""
        return None
