"""Moving and tuning the parameters that a level adds.

The step is tuned against the acceptance that the coarse part alone would have, which burn-in
measures by holding the fine part still now and then. Otherwise levels that overlap little would
shrink the step to nothing.
"""

from __future__ import annotations

from typing import Any

from .chain import Chain
from .proposals.base import Proposer
from .steps import Move, Propose


def fine_part_proposal(chain: Chain, proposer: Proposer | None) -> Propose:
    if proposer is None or chain.state is None or _holds_still(chain):
        return _stay
    return proposer.propose


def adapt_fine_part(chain: Chain, proposer: Proposer | None, accepted: bool) -> None:
    state, tuning = chain.state, chain.tuning
    if proposer is None or tuning is None or state is None or state.fine_part is None:
        return
    tried, taken = tuning.get("held_still", (1, 1))
    if _holds_still(chain):
        tuning["held_still"] = (tried + 1, taken + accepted)
    else:
        proposer.adapt(state.fine_part, accepted * min(tried / taken, 4.0), chain.step)


def _holds_still(chain: Chain) -> bool:
    return chain.step < chain.burn_in and chain.step % 4 == 0


def _stay(fine_part: Any, step: int) -> Move:
    return fine_part, 0.0, None
