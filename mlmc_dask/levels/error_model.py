"""The approximation error model of Kaipio and Somersalo (2007)."""

from __future__ import annotations

import numpy as np

from ..checks import Array
from ..thresholds import SMALL_SHIFT
from .gaussian import Gaussian

_DENSE_UP_TO = 2000


def corrected_noise(noise: Gaussian, errors: Array) -> Gaussian:
    """Add the model's error, one row of finest minus own predictions per point, to the noise."""
    if errors.shape[1] > _DENSE_UP_TO and noise.root.ndim == 1:
        root = np.sqrt(noise.root**2 + errors.var(axis=0, ddof=1))
    else:
        root = np.linalg.cholesky(noise.covariance + np.atleast_2d(np.cov(errors.T)))
    return Gaussian(noise.mean - errors.mean(axis=0), root)


def same_place(learnt: list[Gaussian], before: list[Gaussian]) -> bool:
    """Whether new error models leave each coarse level's posterior about where it was."""
    shifts = (new.whiten(old.mean) for new, old in zip(learnt, before, strict=False))
    return all(np.linalg.norm(shift) < SMALL_SHIFT for shift in shifts)
