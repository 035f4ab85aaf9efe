"""The proposals that are used when the user names none."""

from __future__ import annotations

import numpy as np

from ...checks import Array
from ...levels.model import Traits
from .adaptive_metropolis import AdaptiveMetropolis
from .base import ChainContext, Fitting, Proposal, Proposer, Tuning
from .dili import DILI
from .pcn import PCN

_MANY_PARAMETERS = 8
_LARGEST_JACOBIAN = 200_000


class Default(Proposal):
    """Adaptive Metropolis, unless there are many parameters under a Gaussian prior."""

    def fit(self, traits: Traits, starts: Array, rng: np.random.Generator) -> Fitting:
        dimension = starts.shape[1]
        if traits.noise is None or not traits.gaussian_prior or dimension < _MANY_PARAMETERS:
            return {}
        if dimension * max(dimension, traits.noise.mean.size) > _LARGEST_JACOBIAN:
            return {"reference": traits.prior, "boost": None}
        return (yield from DILI().fit(traits, starts, rng))

    def bind(self, context: ChainContext, tuning: Tuning) -> Proposer:
        if "reference" in context.fitted:
            return DILI().bind(context, tuning)
        return AdaptiveMetropolis().bind(context, tuning)


class DefaultForFinePart(Proposal):
    """The data say little about fine parts, so a Gaussian prior is a good guide to them."""

    def bind(self, context: ChainContext, tuning: Tuning) -> Proposer:
        return (PCN() if context.gaussian_prior else AdaptiveMetropolis()).bind(context, tuning)
