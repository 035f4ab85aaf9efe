"""The law of one datum, given its prediction. This is what users pass as `likelihood=`."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from ...checks import Array

LOG_ROOT_TAU = 0.5 * math.log(math.tau)


class Family:
    """Its methods work entry by entry, and broadcast over a column of several scales."""

    has_scale: ClassVar[bool] = True
    positive: ClassVar[bool] = False  # its predictions must be

    def log_density(self, data: Array, predictions: Array, scale: Array) -> Array:
        raise NotImplementedError

    def gradient(self, data: Array, predictions: Array, scale: Array) -> Array:
        """Of the summed log density, with respect to the predictions."""
        raise NotImplementedError

    def spread(self, data: Array, predictions: Array, scale: Array) -> Array:
        """About how far a prediction may move before the fit to its datum changes much."""
        return scale + 0 * predictions

    def draw(self, predictions: Array, scale: Array, rng: np.random.Generator) -> Any:
        raise NotImplementedError

    def residuals(self, data: Array, predictions: Array, scale: Array) -> Array:
        """About standard normal and independent, if the model is right."""
        return (data - predictions) / scale

    def left_out(self, data: Array, predictions: Array, scale: Array) -> Array:
        """The log density of each datum, given all the others."""
        return self.log_density(data, predictions, scale)

    def check(self, data: Array) -> None:
        """Refuse data that it cannot have made."""

    def for_gaps(self, gaps: Array) -> Family:
        """For data that lie so many steps after the one before, or `inf` at a series' start."""
        return self


class NormalFamily(Family):
    """One whose residuals are exactly standard normal, so that their squares sum up all scales."""

    def log_jacobian(self, data: Array) -> Array | float:
        """Of the residuals at unit scale."""
        return 0.0

    def log_density(self, data: Array, predictions: Array, scale: Array) -> Array:
        residuals = self.residuals(data, predictions, scale)
        return self.log_jacobian(data) - LOG_ROOT_TAU - np.log(scale) - 0.5 * residuals * residuals


@dataclass(frozen=True)
class Normal(NormalFamily):
    def gradient(self, data: Array, predictions: Array, scale: Array) -> Array:
        return (data - predictions) / (scale * scale)

    def draw(self, predictions: Array, scale: Array, rng: np.random.Generator) -> Array:
        return predictions + scale * rng.standard_normal(predictions.shape)
