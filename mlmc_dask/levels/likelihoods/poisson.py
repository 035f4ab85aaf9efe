"""Counts."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.special import gammaln, xlogy

from ...checks import Array
from .family import Family

_LEAST_RATE = 0.05  # for a spread, where the density is nearly linear in the rate


@dataclass(frozen=True)
class Poisson(Family):
    """A likelihood for counts. The predictions are their expected values.

    It takes no `noise_std`. The data must be whole numbers of at least 0, and a negative
    prediction has zero likelihood.

    Examples
    --------
    >>> hours, counts = np.array([1.0, 2.0, 5.0]), [4, 7, 20]
    >>> prior = {"rate": stats.uniform(0, 20)}
    >>> problem = ml.InverseProblem(
    ...     lambda p: p["rate"] * hours, prior, counts, likelihood=ml.Poisson()
    ... )
    >>> round(ml.sample(problem, tolerance=0.05).mean.item())
    4
    """

    has_scale = False
    positive = True

    def log_density(self, data: Array, predictions: Array, scale: Array) -> Array:
        values = xlogy(data, np.abs(predictions)) - predictions - gammaln(data + 1)
        return np.where(predictions < 0, -np.inf, values)

    def gradient(self, data: Array, predictions: Array, scale: Array) -> Array:
        return data / np.maximum(predictions, 1e-300) - 1

    def spread(self, data: Array, predictions: Array, scale: Array) -> Array:
        return np.sqrt(np.where(data > 0, predictions, np.maximum(predictions, _LEAST_RATE)))

    def draw(self, predictions: Array, scale: Array, rng: np.random.Generator) -> Array:
        return rng.poisson(predictions).astype(float)

    def residuals(self, data: Array, predictions: Array, scale: Array) -> Array:
        deviance = xlogy(data, data) - xlogy(data, predictions) - data + predictions
        return np.sign(data - predictions) * np.sqrt(2 * np.maximum(deviance, 0))

    def check(self, data: Array) -> None:
        wrong = data[(data < 0) | (data != np.round(data))]
        if wrong.size:
            raise ValueError(
                f"ml.Poisson() needs counts as data, but they include {wrong[0]:g}: give the "
                "counts themselves, and multiply the predictions by the time or area observed"
            )
