"""Noise with outliers."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri, stdtr

from ...checks import Array, as_positive
from .family import Family


@dataclass(frozen=True)
class StudentT(Family):
    """A likelihood for data with outliers: errors from Student's t, whose scale is `noise_std`.

    Parameters
    ----------
    freedom : float, default 4
        The degrees of freedom. The fewer they are, the less a wild datum moves the result.

    Raises
    ------
    TypeError, ValueError
        If `freedom` is not a positive number.

    Examples
    --------
    >>> readings, prior = [5.1, 4.9, 5.0, 5.1, 4.9, 6.0], {"depth": stats.norm(0, 10)}
    >>> problem = ml.InverseProblem(
    ...     lambda p: np.full(6, p["depth"]), prior, readings, 0.1, likelihood=ml.StudentT(4)
    ... )
    >>> round(ml.sample(problem, tolerance=0.004).mean.item(), 1)  # the plain average is 5.2
    5.0
    """

    freedom: float = 4.0

    def __post_init__(self) -> None:
        object.__setattr__(self, "freedom", as_positive(self.freedom, "freedom"))

    def log_density(self, data: Array, predictions: Array, scale: Array) -> Array:
        half, z = self.freedom / 2, (data - predictions) / scale
        top = math.lgamma(half + 0.5) - math.lgamma(half) - 0.5 * math.log(math.tau * half)
        return top - np.log(scale) - (half + 0.5) * np.log1p(z * z / self.freedom)

    def gradient(self, data: Array, predictions: Array, scale: Array) -> Array:
        return (data - predictions) / self.spread(data, predictions, scale) ** 2

    def spread(self, data: Array, predictions: Array, scale: Array) -> Array:
        return np.sqrt((self.freedom * scale**2 + (data - predictions) ** 2) / (self.freedom + 1))

    def draw(self, predictions: Array, scale: Array, rng: np.random.Generator) -> Array:
        return predictions + scale * rng.standard_t(self.freedom, predictions.shape)

    def residuals(self, data: Array, predictions: Array, scale: Array) -> Array:
        z = (data - predictions) / scale
        return -np.sign(z) * ndtri(np.maximum(stdtr(self.freedom, -np.abs(z)), 1e-300))
