"""Errors that persist in time. No matrix is formed, so a series may be of any length."""

from __future__ import annotations

import numbers
from dataclasses import dataclass

import numpy as np

from ...checks import Array, shown
from .family import LOG_ROOT_TAU, Family, NormalFamily


@dataclass(frozen=True)
class AR1(Family):
    """A likelihood for Gaussian errors that persist from one time to the next.

    Each error has the size `noise_std`. Time runs down the first axis of the data in equal steps,
    and each column is a series of its own. A missing datum still counts as a step.

    Parameters
    ----------
    rho : float
        The correlation of each error with the one before.

    Raises
    ------
    ValueError
        If `rho` is not a number between -1 and 1.

    Examples
    --------
    >>> readings, prior = [5.1, 5.2, 5.1, 4.9, 4.8, 4.9], {"depth": stats.norm(0, 10)}
    >>> problem = ml.InverseProblem(
    ...     lambda p: np.full(6, p["depth"]), prior, readings, 0.2, likelihood=ml.AR1(0.8)
    ... )
    >>> round(ml.sample(problem, tolerance=0.02).mean.item())
    5
    """

    rho: float

    def __post_init__(self) -> None:
        if not (isinstance(self.rho, numbers.Real) and -1 < float(self.rho) < 1):
            raise ValueError(
                f"rho must be a number between -1 and 1, not {shown(self.rho)}. If it is "
                "unknown, compare a few values by result.log_evidence"
            )

    def for_gaps(self, gaps: Array) -> Family:
        known = np.isfinite(gaps)
        return Persistent(float(self.rho) ** np.where(known, gaps, 0) * known)


@dataclass(frozen=True, eq=False)
class Persistent(NormalFamily):
    correlations: Array  # of each error with the one before

    @property
    def _fresh(self) -> Array:
        return np.sqrt(1 - self.correlations**2)

    def residuals(self, data: Array, predictions: Array, scale: Array) -> Array:
        z = (data - predictions) / scale
        return (z - self.correlations * np.roll(z, 1, axis=-1)) / self._fresh

    def log_jacobian(self, data: Array) -> Array:
        return -np.log(self._fresh)

    def gradient(self, data: Array, predictions: Array, scale: Array) -> Array:
        pulls = self.residuals(data, predictions, scale) / self._fresh
        return (pulls - np.roll(self.correlations * pulls, -1, axis=-1)) / scale

    def spread(self, data: Array, predictions: Array, scale: Array) -> Array:
        """For predictions that move together with their neighbours, as a model's mostly do."""
        return scale * np.sqrt((1 + self.correlations) / (1 - self.correlations))

    def left_out(self, data: Array, predictions: Array, scale: Array) -> Array:
        precision = (
            self._fresh**-2 + np.roll((self.correlations / self._fresh) ** 2, -1)
        ) / scale**2
        gradient = self.gradient(data, predictions, scale)
        return 0.5 * np.log(precision) - LOG_ROOT_TAU - 0.5 * gradient**2 / precision

    def draw(self, predictions: Array, scale: Array, rng: np.random.Generator) -> Array:
        from scipy.linalg import solve_banded

        bands = np.array([np.ones(predictions.size), -np.roll(self.correlations, -1)])
        kicks = self._fresh * rng.standard_normal(predictions.size)
        return predictions + scale * solve_banded((1, 0), bands, kicks)
