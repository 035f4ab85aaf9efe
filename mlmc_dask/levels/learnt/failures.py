"""Where a model gives no density, learnt from the solves at which it did and did not."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.special import expit

from ...checks import Array
from .regression import squared_distances

_MOST_MARGIN = 3.0
_RIDGE = 0.003
_ITERATIONS = 30


@dataclass(frozen=True, eq=False)
class Failures:
    """A logistic regression on the place, and on how much nearer a success is than a failure.

    The first finds a straight edge, and the second any other. Scattered failures leave both idle.
    """

    nodes: Array  # of the failures
    coefficients: Array

    @classmethod
    def fitted(cls, successes: Array, failures: Array) -> Failures:
        points = np.vstack([successes, failures])
        squares = squared_distances(points, points) + np.diag(np.full(len(points), np.inf))
        good = np.arange(len(points)) < len(successes)
        features = _features(points, squares[:, good].min(axis=1), squares[:, ~good].min(axis=1))
        ridge = _RIDGE * np.r_[1e-3, 1.0, np.full(points.shape[1], points.shape[1])]
        coefficients = np.zeros(ridge.size)
        for _ in range(_ITERATIONS):
            chances = expit(features @ coefficients)
            hessian = (features.T * chances * (1 - chances)) @ features + np.diag(ridge)
            step = np.linalg.solve(hessian, features.T @ (good - chances) - ridge * coefficients)
            coefficients += step / max(1.0, np.abs(step).max() / 3)
        return cls(failures, coefficients)

    def chance(self, points: Array, to_success: Array) -> Array:
        """That a solve succeeds, given the squared distance to the nearest one that did."""
        to_failure = squared_distances(points, self.nodes).min(axis=-1)
        return expit(_features(points, to_success, to_failure) @ self.coefficients)


def _features(points: Array, to_success: Array, to_failure: Array) -> Array:
    margin = np.log((to_failure + 1e-12) / (to_success + 1e-12)) / 2
    margin = np.clip(margin, -_MOST_MARGIN, _MOST_MARGIN)[..., None]
    return np.concatenate([np.ones(margin.shape), margin, points], axis=-1)
