"""Fitting a regression. Kernels, smoothing and metric are chosen by leave-one-out errors."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from ...checks import Array
from ..gaussian import Gaussian, transform
from .regression import (
    CONE,
    CUBIC,
    GAUSSIAN,
    PLANE,
    Kernels,
    Regression,
    kernel,
    kernel_slope,
    squared_distances,
)

_LENGTHS = (0.7, 2.0, 6.0, 18.0)
_NUGGETS = 10.0 ** np.r_[-12:1, 4]  # of the largest eigenvalue; the last leaves the trend alone
_NEGLIGIBLE = 3e-4  # an error, in the outputs' unit
_METRIC_UPDATES = 4
_LEAST_STRETCH = 1e-3  # of a direction's share in the squared gradients
_GRADIENT_POINTS = 96
_PLAIN_OUTPUTS = 24  # up to which each is learnt by itself, so that a jump spoils no other


@dataclass(frozen=True)
class Fit:
    regression: Regression
    misses: Array  # (point, output): by how much each would be missed if it were left out
    score: float  # lower is better


@dataclass(frozen=True)
class _Trial:
    """One kernel, with the best smoothing for each output."""

    kind: str
    length: float
    weights: Array
    misses: Array
    scores: Array


def fit_regression(
    inputs: Array,
    outputs: Array,
    frame: Gaussian,
    unit: Array,
    weights: Array | None = None,
    judged: Array | None = None,
    flat: bool = False,
) -> Fit:
    """`frame` is where it will be used, and `unit` the root of the outputs' tolerable covariance.

    Points count by their `weights`, and their errors further by `judged`. A `flat` fit is a
    ridge regression, which is far quicker to evaluate.
    """
    weights = np.ones(len(inputs)) if weights is None else weights
    offset = np.average(outputs, axis=0, weights=weights**2)
    scaled = Gaussian(offset, unit).whiten(outputs)
    axes = _main_axes(scaled * weights[:, None] / np.linalg.norm(weights), inputs.shape[1])
    white = frame.whiten(inputs)
    problem = _Problem(white, scaled if axes is None else scaled @ axes.T, weights, judged, flat)
    stretch, trials = problem.plane() if flat else problem.best_metric()

    chosen = np.argmin([trial.scores for trial in trials], axis=0)
    nodes, parts = white @ stretch.T, []
    rest, misses, squares = problem.outputs.copy(), 0.0, squared_distances(nodes, nodes)
    for at in np.unique(chosen):
        trial, own = trials[at], chosen == at
        parts.append(Kernels(trial.kind, trial.length, trial.weights * own))
        rest -= kernel(trial.kind, trial.length, squares) @ parts[-1].weights
        misses = misses + trial.misses * own
    trend = np.zeros((1 + white.shape[1], rest.shape[1]))
    trend[: problem.trend.shape[1]] = np.linalg.lstsq(problem.trend, rest * weights[:, None])[0]
    if flat:
        pulls = parts.pop().weights
        trend[0] -= np.vecdot(nodes, nodes) @ pulls
        trend[1:], nodes = 2 * stretch.T @ nodes.T @ pulls, nodes[:0]
    whitening = transform(frame.inverse_root, np.eye(white.shape[1])).T
    basis = transform(unit, np.eye(scaled.shape[1]) if axes is None else axes)
    regression = Regression(
        frame.mean, stretch @ whitening, nodes, trend[0], whitening.T @ trend[1:], parts
    )
    left_out = 0.0 if axes is None else transform(unit, scaled - problem.outputs @ axes)
    return Fit(
        _in_units(regression, basis, offset, reduced=axes is not None),
        misses @ basis + left_out,
        _score(trials),
    )


def _main_axes(scaled: Array, inputs: int) -> Array | None:
    if scaled.shape[1] <= _PLAIN_OUTPUTS + 2 * inputs:
        return None
    _, sizes, axes = np.linalg.svd(scaled, full_matrices=False)
    return axes[: min(max(1, (sizes > _NEGLIGIBLE).sum()), 2 * _PLAIN_OUTPUTS + 2 * inputs)]


def _in_units(fitted: Regression, basis: Array, offset: Array, reduced: bool) -> Regression:
    if reduced:
        return replace(fitted, basis=basis, offset=offset)
    return replace(
        fitted,
        intercept=offset + fitted.intercept @ basis,
        slopes=fitted.slopes @ basis,
        parts=[replace(part, weights=part.weights @ basis) for part in fitted.parts],
    )


def _score(trials: list[_Trial]) -> float:
    """Logarithms, so that an output that cannot be learnt does not decide for the others."""
    return float(np.log(np.min([trial.scores for trial in trials], axis=0) + _NEGLIGIBLE).mean())


class _Problem:
    def __init__(
        self, white: Array, outputs: Array, weights: Array, judged: Array | None, flat: bool
    ) -> None:
        self.white, self.outputs, self.weights = white, outputs, weights
        count, size = white.shape
        self.linear = not flat and count >= 1.5 * (
            size + 1
        )  # else a wide kernel acts as ridge regression
        self.trend = weights[:, None] * np.c_[np.ones(count), white][:, : 1 + size * self.linear]
        free = np.linalg.qr(self.trend, mode="complete")[0][:, self.trend.shape[1] :]
        self.free = weights[:, None] * free  # the combinations of points that no trend changes
        judged = weights**2 * (1.0 if judged is None else judged)
        self.judged = judged / judged.sum()

    def plane(self) -> tuple[Array, list[_Trial]]:
        stretch = np.eye(self.white.shape[1]) / math.sqrt(self.white.shape[1])
        return stretch, [self._trial(PLANE, 1.0, self._squares(stretch))]

    def best_metric(self) -> tuple[Array, list[_Trial]]:
        """Stretch the directions in which the outputs bend, by the mean outer product of their
        gradients (Radhakrishnan et al., 2024). Few such directions then need few points."""
        size = self.white.shape[1]
        stretch: Array = np.eye(size) / math.sqrt(size)
        trying = stretch
        best = last = self._smoothest(stretch, _LENGTHS)
        for _ in range(_METRIC_UPDATES if size > 1 else 0):
            if best.scores.max() < _NEGLIGIBLE:
                break
            trying = self._stretched(trying, last)
            last = self._smoothest(trying, [last.length / 2, last.length * 1.5])
            if not _score([last]) < _score([best]) - 0.03:
                break
            stretch, best = trying, last
        squares = self._squares(stretch)
        rough = [] if best.scores.max() < _NEGLIGIBLE else [CUBIC, CONE][1 - self.linear :]
        return stretch, [best, *(self._trial(kind, 1.0, squares) for kind in rough)]

    def _squares(self, stretch: Array) -> Array:
        nodes = self.white @ stretch.T
        return squared_distances(nodes, nodes)

    def _smoothest(self, stretch: Array, lengths: tuple[float, ...] | list[float]) -> _Trial:
        squares = self._squares(stretch)
        return min(
            (self._trial(GAUSSIAN, one, squares) for one in lengths), key=lambda t: _score([t])
        )

    def _trial(self, kind: str, length: float, squares: Array) -> _Trial:
        """One decomposition gives the fits and left-out errors for every nugget (Dubrule, 1983)."""
        values, vectors = np.linalg.eigh(self.free.T @ kernel(kind, length, squares) @ self.free)
        vectors, values = self.free @ vectors, np.maximum(values, 0)
        projected, squared = vectors.T @ self.outputs, vectors * vectors
        weights, misses = np.zeros((2, *self.outputs.shape))
        scores = np.full(self.outputs.shape[1], np.inf)
        for nugget in _NUGGETS * max(values[-1], 1e-100):
            gains = 1 / (values + nugget)
            new = vectors @ (gains[:, None] * projected)
            missed = new / np.maximum(squared @ gains, 1e-300)[:, None]
            score = self.judged @ np.abs(missed)
            better = score <= scores
            weights[:, better], misses[:, better] = new[:, better], missed[:, better]
            scores = np.fmin(scores, score)
        return _Trial(kind, length, weights, misses, scores)

    def _stretched(self, stretch: Array, trial: _Trial) -> Array:
        nodes, size = self.white @ stretch.T, len(stretch)
        at = nodes[np.argsort(-self.judged, kind="stable")[:_GRADIENT_POINTS]]
        slopes = kernel_slope(trial.kind, trial.length, squared_distances(at, nodes))
        spread = (trial.weights[:, :, None] * nodes[:, None]).reshape(len(nodes), -1)
        gradients = (slopes @ trial.weights)[:, :, None] * at[:, None]
        gradients -= (slopes @ spread).reshape(gradients.shape)
        if self.linear:
            gradients -= gradients.mean(axis=0)
        rows = gradients.reshape(-1, size) @ stretch
        values, axes = np.linalg.eigh(rows.T @ rows)
        shares = np.maximum(values, 0) / max(values.sum(), 1e-300) + _LEAST_STRETCH / size
        return np.sqrt(shares / shares.sum())[:, None] * axes.T
