"""The two chains exchange their states: a Metropolis move on the product of their posteriors."""

from __future__ import annotations

import math

import numpy as np

from ..chain import Chain
from ..steps import State
from ..tally import Tally
from .base import Coupling, Transition


class Swap(Coupling):
    name = "swap"
    needs_rejected_qoi = True

    def hand_back(self, chain: Chain, feeder: Chain, before: State | None, uniform: float) -> None:
        if before is not None and chain.state is not before:
            feeder.state = before.coarse
            feeder.known = (before.theta, before.log_density, before.qoi, before.predictions)

    def tally(self, tally: Tally, step: Transition) -> None:
        """Average over both outcomes, weighted by their densities.

        The pair of states and its swapped twin are each a draw from the product of the posteriors,
        so this is unbiased. Its variance falls with the square of the gap between the levels.
        """
        before, offer, swapped = step.before, step.offer, 0.5 + 0.5 * math.tanh(step.log_alpha / 2)
        if step.candidate_qoi is None or not swapped > 0:
            tally.add_correction(before.qoi, offer.qoi)
            return
        assert before.coarse is not None
        gaps = np.array((step.candidate_qoi - before.qoi, before.coarse.qoi - offer.qoi))
        tally.add_correction(before.qoi + swapped * gaps[0], offer.qoi + swapped * gaps[1])
        tally.between = tally.between + swapped * (1 - swapped) * gaps * gaps
