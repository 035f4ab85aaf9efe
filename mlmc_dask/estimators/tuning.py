"""Settings that follow from a pilot run: burn-in, subsampling and the error model."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from ..checks import Array
from ..levels.gaussian import Gaussian
from .collector import Collector
from .diagnostics import effective_size, r_hat

_DENSE_UP_TO = 2000
_FAR_APART = 1.4
_CHAINS_JUDGED = 8
_MOST_SUBSAMPLING = 100_000
_SMALL_SHIFT = 1.5  # standard deviations of the noise


@dataclass(frozen=True)
class Mixing:
    agreed: bool
    apart: bool  # each chain has settled, but somewhere else: more burn-in will not help
    autocorrelation_time: float


def mixing(family: Collector, roughly: bool = False) -> Mixing:
    """Whether a family's chains agree in every parameter and in the log density.

    A chain with feeders starts from a converged coarse chain, so less evidence will do. Less
    again will do for chains that need only be `roughly` in the right place.
    """
    marks = family.marked(family.terms - 1)
    values = r_hat(marks)
    typical, worst = (1.1, 1.3) if family.terms > 1 else (1.05, 1.15)
    if roughly:
        typical, worst = 1.15, 1.6
    moved = family.totals[-1].moves.all()
    steps = marks.shape[0] * marks.shape[1] * family.batch_size
    agreed = bool(moved and values.mean() < typical and values.max() < worst)
    apart = False
    if not agreed and moved and values.max() > _FAR_APART:
        apart = bool(max(r_hat(chain[None]).max() for chain in marks[:_CHAINS_JUDGED]) < worst)
        marks = marks - marks.mean(axis=1, keepdims=True) if apart else marks
    return Mixing(agreed, apart, float(np.quantile(steps / effective_size(marks), 0.75)))


def subsampling_for(time: float, coarse_cost: float, fine_cost: float, coupling: str) -> int:
    """Coarse steps per proposal.

    A fine step costs `fine + rate * coarse`, and an independent one takes about `1 + time / rate`
    steps: the product is least at the rate below. The paper's coupling is biased unless its
    proposals are nearly independent, whatever that costs.
    """
    rate = (
        4 * time
        if coupling == "paper"
        else min(math.sqrt(time * fine_cost / coarse_cost), 2 * time)
    )
    return min(max(1, round(rate)), _MOST_SUBSAMPLING)


def corrected_noise(noise: Gaussian, errors: Array) -> Gaussian:
    """Add the model's error, one row of finest minus own predictions per point, to the noise.

    This is the approximation error model of Kaipio and Somersalo (2007).
    """
    if errors.shape[1] > _DENSE_UP_TO and noise.root.ndim == 1:
        root = np.sqrt(noise.root**2 + errors.var(axis=0, ddof=1))
    else:
        root = np.linalg.cholesky(noise.covariance + np.atleast_2d(np.cov(errors.T)))
    return Gaussian(noise.mean - errors.mean(axis=0), root)


def same_place(learnt: list[Gaussian], before: list[Gaussian]) -> bool:
    """Whether new error models leave each coarse level's posterior about where it was."""
    shifts = (new.whiten(old.mean) for new, old in zip(learnt, before, strict=False))
    return all(np.linalg.norm(shift) < _SMALL_SHIFT for shift in shifts)
