"""The two chains exchange their states: a Metropolis move on the product of their posteriors."""

from __future__ import annotations

from ..chain import Chain
from ..steps import State
from .base import Coupling


class Swap(Coupling):
    name = "swap"

    def hand_back(self, chain: Chain, feeder: Chain, before: State | None, uniform: float) -> None:
        if before is not None and chain.state is not before:
            feeder.state = before.coarse
            feeder.known = (before.theta, before.log_density, before.qoi)
