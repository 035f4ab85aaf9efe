"""Estimators, their error bars, and what follows from them."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from ..mcmc.choices import Choices
from ..mcmc.couplings.base import Coupling
from .base import Estimator
from .monte_carlo import MonteCarlo
from .multi_index import MultiIndex
from .telescoping import Subchains, Telescoping

_BY_NAME = {kind.name: kind for kind in (Telescoping, Subchains, MultiIndex, MonteCarlo)}


def estimator_of(choices: Choices) -> Estimator:
    return _BY_NAME[choices.estimator](choices)


def estimator_for(
    names: Sequence[Any], coupling: Coupling, kinds: Sequence[str] = ()
) -> type[Estimator]:
    """From the levels' names, and their kinds once a worker has built them."""
    if "forward" in kinds:
        if len(set(kinds)) > 1:
            raise ValueError(
                "levels mixes ml.ForwardProblem with other kinds: use it on all or none "
                "(one that overrides log_density counts as an ml.Density)"
            )
        return MonteCarlo
    return MultiIndex if isinstance(names[0], tuple) else _BY_NAME[coupling.estimator]
