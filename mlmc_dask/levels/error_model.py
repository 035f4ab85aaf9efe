"""The approximation error model of Kaipio and Somersalo (2007), with a mean that may vary."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np
from threadpoolctl import threadpool_limits

from ..checks import Array
from ..thresholds import WORTH_A_TREND, WORTH_KERNELS
from .gaussian import Gaussian, transform
from .learnt.regression import Regression
from .learnt.regression_fit import Fit, fit_regression

_DENSE_UP_TO = 2000
_LEAST_FOR_A_TREND = 12  # points
_AMPLE_POINTS = 6  # for each parameter
_POINTS_FOR_BENDS = 3  # for each of many parameters: with fewer, the costly search finds none
_MANY_PARAMETERS = 50
_FOLDS = 6


@dataclass(frozen=True)
class ErrorModel:
    """The coarse predictions get the trend added, and are compared with the data by `noise`."""

    noise: Gaussian
    trend: Regression | None
    misses: Array  # of each error, by a fit that had not seen it

    def errors_at(self, points: Array, before: Gaussian) -> Array:
        """What it foresees for a level whose likelihood had the outline `before`."""
        shift = before.mean - self.noise.mean
        return shift if self.trend is None else shift + self.trend(points)

    def all_in_the_trend(self, before: Gaussian, theta: Array) -> ErrorModel:
        """For a level that keeps its own likelihood, since that is no plain Gaussian."""
        shift, size = before.mean - self.noise.mean, theta.size
        constant = Regression(
            theta, np.ones((0, size)), np.ones((0, 0)), shift, np.zeros((size, shift.size)), []
        )
        return ErrorModel(
            Gaussian(before.mean, self.noise.root), self.trend or constant, self.misses
        )


def learn_error_model(
    noise: Gaussian, points: Array, errors: Array, frame: Gaussian, near: np.ndarray
) -> ErrorModel:
    """From a row of finest minus own predictions for each point.

    `frame` is the coarse posterior, and `near` marks the points that were drawn from it.
    """
    shift = errors[near].mean(axis=0)
    misses = (errors[near] - shift) * math.sqrt(near.sum() / (near.sum() - 1))
    if len(points) >= _LEAST_FOR_A_TREND:
        radii = np.linalg.norm(frame.whiten(points), axis=1) / math.sqrt(points.shape[1])
        weights = np.where(near, 1.0, 1 / (1 + np.minimum(radii / 2, 10) ** 4))
        # One thread, because the number of threads changes the last bits, and so the draws.
        with threadpool_limits(1), np.errstate(all="ignore"):
            fit = _best_fit(points, errors, frame, noise, weights, near)
        if _size(noise, fit.misses[near]) < WORTH_A_TREND * _size(noise, misses):
            return ErrorModel(
                _widened(noise, 0.0, fit.misses[near]), fit.regression, fit.misses[near]
            )
    return ErrorModel(_widened(noise, shift, misses), None, misses)


def _best_fit(
    points: Array, errors: Array, frame: Gaussian, noise: Gaussian, weights: Array, near: np.ndarray
) -> Fit:
    def fitted(flat: bool, rows: np.ndarray | slice = slice(None)) -> Fit:
        return fit_regression(
            points[rows], errors[rows], frame, noise.root, weights[rows], flat=flat
        )

    def tested(flat: bool) -> Fit:
        folds, misses = np.arange(len(points)) % _FOLDS, np.empty(errors.shape)
        for out in (folds == fold for fold in range(_FOLDS)):
            misses[out] = errors[out] - fitted(flat, ~out).regression(points[out])
        return replace(flat_fit if flat else bent_fit, misses=misses)

    flat_fit, size = fitted(True), points.shape[1]
    too_few = size > _MANY_PARAMETERS and len(points) < _POINTS_FOR_BENDS * size
    bent_fit = flat_fit if too_few else fitted(False)
    bends = bent_fit.score < flat_fit.score + math.log(WORTH_KERNELS)
    if len(points) >= _AMPLE_POINTS * size:
        return bent_fit if bends else flat_fit
    # A metric and a smoothing that few points chose suit them all, also the one that is left out.
    fits = [tested(True), *([tested(False)] if bends else [])]
    sizes = [_size(noise, fit.misses[near]) for fit in fits]
    return fits[-1] if sizes[-1] < WORTH_KERNELS * sizes[0] else fits[0]


def _size(noise: Gaussian, misses: Array) -> float:
    return float(np.linalg.norm(transform(noise.inverse_root, misses)))


def _widened(noise: Gaussian, shift: Array | float, misses: Array) -> Gaussian:
    if misses.shape[1] > _DENSE_UP_TO and noise.root.ndim == 1:
        root = np.sqrt(noise.root**2 + (misses**2).mean(axis=0))
    else:
        root = np.linalg.cholesky(noise.covariance + misses.T @ misses / len(misses))
    return Gaussian(noise.mean - shift, root)
