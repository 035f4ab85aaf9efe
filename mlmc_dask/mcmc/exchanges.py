"""What is kept of a fine step beside its draw, for the evidence and for quantiles."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..levels.model import ZERO
from .choices import Choices
from .couplings import stored_coupling
from .couplings.base import Transition

RATIOS = ("held", "offered", "acceptance")
"""Logarithms: of the fine over the coarse density at both states, and of the acceptance ratio."""

SIDES = ("fine_held", "fine_offered", "coarse_held", "coarse_offered")
"""Each level's QoI at the state that the fine chain held, and at the one that it was offered."""

_NARROW_QOI = 32  # components, up to which coarse levels keep theirs: a field would fill the disk


def keeps_coarse_qoi(choices: Choices) -> bool:
    """In the draws of the coarsest level in use, and in the exchanges above it."""
    both_outcomes = choices.exchanges and stored_coupling(choices.coupling).needs_rejected_qoi
    return both_outcomes and (choices.qoi_size or 0) <= _NARROW_QOI


def exchange_of(step: Transition, candidate_density: float, with_qoi: bool) -> tuple[Any, ...]:
    """The `RATIOS`, and then the `SIDES` if they are wanted."""
    before, offer, _, log_alpha, qoi = step
    coarse = before.coarse
    assert coarse is not None
    held, offered = before.log_density - coarse.log_density, candidate_density - offer.log_density
    if not with_qoi:
        return held, offered, log_alpha if candidate_density > ZERO else ZERO
    if qoi is None:
        qoi, log_alpha = before.qoi, ZERO
    return held, offered, log_alpha, before.qoi, qoi, coarse.qoi, offer.qoi


def exchange_columns(exchanges: list[tuple[Any, ...]]) -> dict[str, np.ndarray]:
    count, first = len(exchanges), len(RATIOS)
    ratios = np.array([value for one in exchanges for value in one[:first]])
    columns = {"log_ratios": ratios.reshape(count, first)}
    if sides := [qoi for one in exchanges for qoi in one[first:]]:
        columns["exchange_qoi"] = np.concatenate(sides).reshape(count, -1)
    return columns
