"""What a coupling must say, and what it may."""

from __future__ import annotations

import math
from typing import NamedTuple

from ...checks import Array
from ..chain import Chain
from ..steps import State
from ..tally import Tally


class Transition(NamedTuple):
    """One fine step."""

    before: State
    offer: State
    after: State
    log_alpha: float
    candidate_qoi: Array | None  # None at zero density, or if rejected and not asked for


class Coupling:
    name = ""
    estimator = "telescoping"  # the one that is unbiased for its chains
    feeders_run_ahead = True  # before the fine chain's next state is known, so also several
    needs_uniform = False  # a random number in each step
    needs_rejected_qoi = False

    def hand_back(self, chain: Chain, feeder: Chain, before: State | None, uniform: float) -> None:
        """Place `feeder` after a step of `chain` from `before`, which is None for the first.

        The step was accepted if `chain.state is not before`. The feeder owes `due` new steps.
        """
        raise NotImplementedError

    def tally(self, tally: Tally, step: Transition) -> None:
        """Add a sample of the correction: here the fine state's QoI less that of the offer.

        It is often nought except after a rejection, so the chance of one is noted too.
        """
        before, after, offer = step.before, step.after, step.offer
        tally.add_correction(after.qoi, offer.qoi)
        if step.log_alpha < 0:
            chance = -math.expm1(step.log_alpha)
            tally.expected_rejections += chance
            tally.near_misses.append((chance - (after is before), before.qoi, offer.qoi))

    def align(self, chain: Chain) -> None:
        """Place the feeders of a chain that has got to its state by other means than a step."""

    def subsampling(self, time: float, coarse_cost: float, fine_cost: float) -> float:
        """Coarse steps per offer, for a coarse chain with that autocorrelation time.

        A fine step costs `fine + rate * coarse`, and an independent one takes about
        `1 + time / rate` steps: the product is least at this rate.
        """
        return min(math.sqrt(time * fine_cost / coarse_cost), 2 * time)

    def warning(self, level: object, rate: int, time: float) -> str | None:
        """Of a bias on `level`, whose feeders have that subsampling and autocorrelation time."""
        return None
