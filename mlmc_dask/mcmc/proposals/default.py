"""The proposals that are used when the user names none."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ...checks import Array
from ...levels.model import Traits
from ...levels.questions import redirected
from ..search.gauss_newton import jacobian_fits
from .adaptive_metropolis import AdaptiveMetropolis
from .base import ChainContext, Fitting, Proposal, Proposer, Tuning
from .dili import DILI
from .free import in_free_coordinates
from .pcn import PCN

_MANY_PARAMETERS = 8


class Default(Proposal):
    """Adaptive Metropolis, unless there are many parameters under a Gaussian prior.

    It works in the free coordinates of a prior with bounds, where more priors are Gaussian.
    """

    self_chosen = True

    def fit(self, traits: Traits, starts: Array, rng: np.random.Generator) -> Fitting:
        dimension, support = starts.shape[1], traits.support
        if support is not None:
            traits = replace(traits, prior=support.outline, gaussian_prior=support.gaussian)
        if traits.noise is None or not traits.gaussian_prior or dimension < _MANY_PARAMETERS:
            return {}
        if not jacobian_fits(traits):
            return {"reference": traits.prior, "boost": None}
        fitting = DILI().fit(traits, support.free(starts) if support else starts, rng)
        fitted = yield from redirected(fitting, support=support)
        if support is not None and "starts" in fitted:
            fitted["starts"] = support.bounded(fitted["starts"])
        return fitted

    def bind(self, context: ChainContext, tuning: Tuning) -> Proposer:
        def local(context: ChainContext) -> Proposer:
            if "reference" in context.fitted:
                return DILI().bind(context, tuning)
            proposal, mixture = AdaptiveMetropolis(), context.mixture
            if mixture is not None and not mixture.rough:
                proposal.root = mixture.roots[mixture.weights.argmax()]
            return proposal.bind(context, tuning)

        return in_free_coordinates(context, local)


class DefaultForFinePart(Proposal):
    """The data say little about fine parts, so a Gaussian prior is a good guide to them."""

    def bind(self, context: ChainContext, tuning: Tuning) -> Proposer:
        return (PCN() if context.gaussian_prior else AdaptiveMetropolis()).bind(context, tuning)
