"""The coupling of Seelinger et al. (2021), which takes subsampled states for independent."""

from __future__ import annotations

from ..chain import Chain
from ..steps import State
from .base import Coupling


class Paper(Coupling):
    name = "paper"

    def hand_back(self, chain: Chain, feeder: Chain, before: State | None, uniform: float) -> None:
        """The coarse chain goes on from its own state."""

    def subsampling(self, time: float, coarse_cost: float, fine_cost: float) -> float:
        """It is biased unless its offers are nearly independent, whatever that costs."""
        return 4 * time

    def warning(self, level: object, rate: int, time: float) -> str | None:
        if not rate < 2 * time:
            return None
        return (
            f'coupling="paper" is biased on level {level}: its subsampling is {rate}, and the '
            f"chains below it take about {time:.0f} steps to forget. The error bars leave that "
            'out. Use coupling="swap".'
        )
