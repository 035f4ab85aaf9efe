"""Couplings say where a coarse chain goes on from once its offer has been judged."""

from __future__ import annotations

from typing import Any

from ...checks import as_choice
from .base import Coupling
from .mlda import DelayedAcceptance
from .paper import Paper
from .swap import Swap

_BY_NAME = {coupling.name: coupling for coupling in (Swap(), Paper(), DelayedAcceptance())}
DEFAULT = _BY_NAME[Swap.name]


def as_coupling(value: Any) -> Coupling:
    return (
        value if isinstance(value, Coupling) else _BY_NAME[as_choice(value, "coupling", _BY_NAME)]
    )


def stored_coupling(name: str) -> Coupling:
    """For reading a result, where a coupling from outside the package has only its name."""
    return _BY_NAME.get(name, Coupling())
