"""The proposals that are used when the user names none."""

from __future__ import annotations

import numpy as np

from ...checks import Array
from ...levels.model import Traits
from ..walker import Move, Preparation, Proposal, Site, Tuning, Walker
from .adaptive_metropolis import AdaptiveMetropolis
from .dili import DILI
from .pcn import PCN

_MANY_PARAMETERS = 8
_LARGEST_JACOBIAN = 200_000


class Default(Proposal):
    """Adaptive Metropolis, unless there are many parameters under a Gaussian prior."""

    def prepare(self, traits: Traits, starts: Array, rng: np.random.Generator) -> Preparation:
        dimension = starts.shape[1]
        if traits.noise is None or not traits.gaussian_prior or dimension < _MANY_PARAMETERS:
            return {}
        if dimension * max(dimension, traits.noise.mean.size) > _LARGEST_JACOBIAN:
            return {"reference": traits.prior, "boost": None}
        return (yield from DILI().prepare(traits, starts, rng))

    def walker(self, site: Site, tuning: Tuning) -> Walker:
        if "reference" in site.prepared:
            return DILI().walker(site, tuning)
        return AdaptiveMetropolis().walker(site, tuning)


class DefaultForFinePart(Proposal):
    """The data say little about fine parts, so a Gaussian prior is a good guide to them."""

    def walker(self, site: Site, tuning: Tuning) -> Walker:
        return (PCN() if site.gaussian_prior else AdaptiveMetropolis()).walker(site, tuning)


class FromPrior(Proposal):
    """Independent draws for plain Monte Carlo, whose target is flat and so accepts them all."""

    def walker(self, site: Site, tuning: Tuning) -> Walker:
        return _PriorDraws(site, tuning)


class _PriorDraws(Walker):
    def load(self, rng: np.random.Generator) -> None:
        pass

    def propose(self, theta: Array, step: int) -> Move:
        return self.site.model.prior.draw(self.site.dice.for_step(step)), 0.0, None
