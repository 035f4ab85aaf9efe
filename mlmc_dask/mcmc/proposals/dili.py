"""Dimension-independent, likelihood-informed moves (Cui, Law and Marzouk, 2016)."""

from __future__ import annotations

from collections.abc import Generator

import numpy as np

from ...checks import Array, as_count
from ...problems.gaussian import Gaussian, transform
from ...problems.model import Traits
from ...problems.questions import Answer, Question, ask
from ..walker import Preparation, Site, Tuning, Walker, new_scale, tune_scale
from .laplace import LaplacePCN, linearise
from .pcn import CrankNicolson

_SCOUTING_STEPS = 200
_INFORMED = 0.1  # the likelihood's curvature, relative to the prior's


class DILI(LaplacePCN):
    """Operator-weighted pCN: short steps where the data inform, long prior steps elsewhere.

    The informed subspace is that of the Gauss-Newton Hessian, averaged over so many `points`
    that have wandered through the posterior of level 0.
    """

    def __init__(self, points: int = 16) -> None:
        super().__init__()
        self.points = as_count(points, "points", most=10_000)

    def prepare(self, traits: Traits, starts: Array, rng: np.random.Generator) -> Preparation:
        prior, noise = traits.prior, traits.noise
        assert prior is not None and noise is not None
        laplace = yield from super().prepare(traits, starts, rng)
        history = yield from _scout(laplace["reference"], self.points, rng)
        hessian = np.zeros((prior.mean.size,) * 2)
        for theta in history[-1]:
            slopes, _, _ = yield from linearise(noise, theta, prior.dense_root, 1e-5)
            hessian += slopes.T @ slopes / self.points
        curvature, axes = np.linalg.eigh(hessian)
        curvature = np.maximum(curvature, 1e-6)
        informed = curvature > _INFORMED
        seen = prior.whiten(history.reshape(-1, prior.mean.size)) @ axes
        local_std = (1 + curvature) ** -0.5
        std = np.where(informed, np.clip(seen.std(axis=0), local_std, 1.0), 1.0)
        basis = prior.dense_root @ axes
        return {
            "reference": Gaussian(prior.mean + basis @ (informed * seen.mean(axis=0)), basis * std),
            "boost": 1 / (std * np.sqrt(curvature)),
            "starts": laplace["starts"],
        }

    def walker(self, site: Site, tuning: Tuning) -> Walker:
        return CrankNicolson(site, tuning, site.prepared["reference"], None, site.prepared["boost"])


def _scout(
    laplace: Gaussian, count: int, rng: np.random.Generator
) -> Generator[list[Question], list[Answer], Array]:
    """The later half of a short pCN run of several points, as (step, point, parameter)."""
    here = np.zeros((count, laplace.mean.size))
    weight = (yield from ask(0, laplace.mean[None])).log_densities.repeat(count)
    scale, history = new_scale(0.3), []
    for _ in range(_SCOUTING_STEPS):
        there = np.sqrt(1 - scale[0] ** 2) * here + scale[0] * rng.standard_normal(here.shape)
        reply = yield from ask(0, laplace.mean + transform(laplace.root, there))
        new_weight = reply.log_densities + 0.5 * (there**2).sum(axis=1)
        accepted = new_weight - weight > -rng.standard_exponential(count)
        here, weight = (
            np.where(accepted[:, None], there, here),
            np.where(accepted, new_weight, weight),
        )
        tune_scale(scale, float(accepted.mean()) - 0.25, most=1.0)
        history.append(laplace.mean + transform(laplace.root, here))
    return np.array(history[_SCOUTING_STEPS // 2 :])
