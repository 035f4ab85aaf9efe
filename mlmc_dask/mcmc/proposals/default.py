"""The proposals that are used when the user names none."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, ClassVar

import numpy as np

from ...checks import Array
from ...levels.questions import redirected
from ...levels.traits import Traits
from ..search.gauss_newton import jacobian_fits
from .adaptive_metropolis import AdaptiveMetropolis
from .base import ChainContext, Fitting, Proposal, Proposer, Tuning
from .dili import DILI
from .free import in_free_coordinates
from .hamiltonian import fit_mass
from .jumps import pool_jumps
from .leapfrog import share_out
from .pcn import PCN
from .tuned_paths import TunedPaths

_MANY_PARAMETERS = 8
_ENOUGH_FOR_PATHS = 6  # parameters; with fewer, jumps from the mixture are cheaper


class Default(Proposal):
    """Adaptive Metropolis, unless there are many parameters under a Gaussian prior.

    With a gradient and more than a few parameters, it follows Hamiltonian paths. It works in the
    free coordinates of a prior with bounds, where more priors are Gaussian.
    """

    self_chosen = True
    walk_only: ClassVar[bool] = False

    def uses_gradient(self, dimension: int) -> bool:
        return dimension >= _ENOUGH_FOR_PATHS

    def fit(self, traits: Traits, starts: Array, rng: np.random.Generator) -> Fitting:
        dimension, support = starts.shape[1], traits.support
        if support is not None:
            traits = replace(traits, prior=support.outline, gaussian_prior=support.gaussian)
        free = support.free(starts) if support else starts
        if traits.has_gradient and self.uses_gradient(dimension):
            fitting = _fit_paths(traits, free, rng)
        elif traits.noise is None or not traits.gaussian_prior or dimension < _MANY_PARAMETERS:
            return {}
        elif not jacobian_fits(traits):
            return {"reference": traits.prior, "boost": None}
        else:
            fitting = DILI().fit(traits, free, rng)
        fitted = yield from redirected(fitting, support=support)
        if support is not None and "starts" in fitted:
            fitted["starts"] = support.bounded(fitted["starts"])
        return fitted

    def bind(self, context: ChainContext, tuning: Tuning) -> Proposer:
        if "paths" in context.fitted:
            return TunedPaths(context, tuning, self.walk_only)

        def local(context: ChainContext) -> Proposer:
            if "reference" in context.fitted:
                return DILI().bind(context, tuning)
            proposal, mixture = AdaptiveMetropolis(), context.mixture
            if mixture is not None and not mixture.rough:
                proposal.root = mixture.roots[mixture.weights.argmax()]
            return proposal.bind(context, tuning)

        return in_free_coordinates(context, local)

    def pool(self, fitted: dict[str, Any], tunings: list[Tuning]) -> None:
        if "paths" in fitted:
            share_out(fitted, tunings)
            pool_jumps(tunings)

    def is_shaped(self, fitted: dict[str, Any]) -> bool:
        return "paths" in fitted or super().is_shaped(fitted)


class DefaultForOwnSteps(Default):
    """A fine level's solves are too dear for paths, and it may have no gradient."""

    walk_only = True


def _fit_paths(traits: Traits, starts: Array, rng: np.random.Generator) -> Fitting:
    return {"paths": True} | (yield from fit_mass(traits, starts, rng))


class DefaultForFinePart(Proposal):
    """The data say little about fine parts, so a Gaussian prior is a good guide to them."""

    def bind(self, context: ChainContext, tuning: Tuning) -> Proposer:
        return (PCN() if context.gaussian_prior else AdaptiveMetropolis()).bind(context, tuning)
