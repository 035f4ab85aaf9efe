"""Noise in proportion to what is measured."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ...checks import Array
from .family import NormalFamily


@dataclass(frozen=True)
class LogNormal(NormalFamily):
    """A likelihood for errors in proportion to the value.

    The logarithm of a datum is that of its prediction, plus Gaussian noise of the size `noise_std`.
    So 0.1 means errors of about 10%. The data must be above 0, and a prediction of 0 or less has
    zero likelihood.

    Examples
    --------
    >>> x, y, prior = np.array([1.0, 10.0, 100.0]), [2.1, 19.0, 205.0], {"gain": stats.lognorm(1)}
    >>> problem = ml.InverseProblem(
    ...     lambda p: p["gain"] * x, prior, y, noise_std=0.1, likelihood=ml.LogNormal()
    ... )
    >>> round(ml.sample(problem, tolerance=0.02).mean.item())
    2
    """

    positive = True

    def residuals(self, data: Array, predictions: Array, scale: Array) -> Array:
        with np.errstate(divide="ignore"):
            return (np.log(data) - np.log(np.maximum(predictions, 0))) / scale

    def log_jacobian(self, data: Array) -> Array:
        return -np.log(data)

    def gradient(self, data: Array, predictions: Array, scale: Array) -> Array:
        return self.residuals(data, predictions, scale) / (scale * predictions)

    def spread(self, data: Array, predictions: Array, scale: Array) -> Array:
        return scale * predictions

    def draw(self, predictions: Array, scale: Array, rng: np.random.Generator) -> Array:
        return predictions * np.exp(scale * rng.standard_normal(predictions.shape))

    def check(self, data: Array) -> None:
        if (data <= 0).any():
            raise ValueError(
                f"ml.LogNormal() needs data above 0, but they include {data.min():g}: "
                'mark those as NaN and pass missing="skip", or use another likelihood'
            )
