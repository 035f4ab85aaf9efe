"""Multilevel delayed acceptance (Lykkegaard et al., arXiv:2012.05668)."""

from __future__ import annotations

from ..chain import Chain
from ..steps import State
from .base import Coupling


class DelayedAcceptance(Coupling):
    """Each coarse subchain starts from the fine chain's present state."""

    name = "mlda"
    estimator = "subchains"
    feeders_run_ahead = False
    needs_uniform = True

    def hand_back(self, chain: Chain, feeder: Chain, before: State | None, uniform: float) -> None:
        if chain.state is not None and chain.state.coarse is not None:
            feeder.move_to(chain.state.coarse)
            # The sum telescopes only if the offer is a uniform pick from the averaged steps.
            feeder.offer_at = int(uniform * feeder.due)

    def align(self, chain: Chain) -> None:
        if chain.state is not None:
            chain.move_to(chain.state)
