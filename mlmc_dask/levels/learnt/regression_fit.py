"""Fitting a regression. Kernels, smoothing and metric are chosen by leave-one-out errors."""

from __future__ import annotations

import copy
import math
from dataclasses import dataclass, replace
from functools import cached_property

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
    Ridges,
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
_SEARCHED_POINTS = 240  # on which metrics are sought: each try takes their cube in time
_WORTH_A_RIDGE = 0.4  # factor on an output's error, which fitting a metric flatters a little
_SMALL_ENOUGH = 0.002  # an error, for which no ridge is tried
_FUTILE_RIDGES = 2  # more failures than successes, after which the other outputs are not tried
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

    def only(self, output: int) -> _Trial:
        parts = (part[..., [output]] for part in (self.weights, self.misses, self.scores))
        return _Trial(self.kind, self.length, *parts)


def fit_regression(
    inputs: Array,
    outputs: Array,
    frame: Gaussian,
    unit: Array,
    weights: Array | None = None,
    judged: Array | None = None,
    flat: bool = False,
    ridges: bool = False,
) -> Fit:
    """`frame` is where it will be used, and `unit` the root of the outputs' tolerable covariance.

    Points count by their `weights`, and their errors further by `judged`. A `flat` fit is a
    ridge regression, which is far quicker to evaluate. With `ridges`, an output gets a metric of
    its own where that is much better than the common one.
    """
    weights = np.ones(len(inputs)) if weights is None else weights
    offset = np.average(outputs, axis=0, weights=weights**2)
    scaled = Gaussian(offset, unit).whiten(outputs)
    axes = _main_axes(scaled * weights[:, None] / np.linalg.norm(weights), inputs.shape[1])
    white = frame.whiten(inputs)
    problem = _Problem(white, scaled if axes is None else scaled @ axes.T, weights, judged, flat)
    stretch, trials = problem.plane() if flat else problem.best_metric()

    chosen = np.argmin([trial.scores for trial in trials], axis=0)
    scores = np.min([trial.scores for trial in trials], axis=0)
    apart = problem.own_metrics(scores) if ridges else {}
    chosen[list(apart)] = -1
    nodes, parts = white @ stretch.T, []
    rest, squares = problem.outputs.copy(), squared_distances(nodes, nodes)
    misses = np.zeros(rest.shape)
    for at in np.unique(chosen[chosen >= 0]):
        trial, own = trials[at], chosen == at
        parts.append(Kernels(trial.kind, trial.length, trial.weights * own))
        rest -= kernel(trial.kind, trial.length, squares) @ parts[-1].weights
        misses += trial.misses * own
    for at, (own_stretch, trial) in apart.items():
        rest[:, [at]] -= (
            kernel(trial.kind, trial.length, problem.squares(own_stretch)) @ trial.weights
        )
        misses[:, [at]], scores[at] = trial.misses, trial.scores[0]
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
    if apart:
        regression = replace(regression, ridges=_as_ridges(apart, stretch, nodes, len(chosen)))
    left_out = 0.0 if axes is None else transform(unit, scaled - problem.outputs @ axes)
    return Fit(
        _in_units(regression, basis, offset, reduced=axes is not None),
        misses @ basis + left_out,
        _score(scores),
    )


def _as_ridges(
    apart: dict[int, tuple[Array, _Trial]], common: Array, nodes: Array, outputs: int
) -> Ridges:
    back = np.linalg.inv(common)
    roots = np.array([stretch @ back / trial.length for stretch, trial in apart.values()])
    weights = np.array([trial.weights[:, 0] for _, trial in apart.values()])
    kind = next(trial.kind for _, trial in apart.values())
    return Ridges(kind, nodes, roots.mT @ roots, weights, np.eye(outputs)[list(apart)])


def _main_axes(scaled: Array, inputs: int) -> Array | None:
    if scaled.shape[1] <= _PLAIN_OUTPUTS + 2 * inputs:
        return None
    _, sizes, axes = np.linalg.svd(scaled, full_matrices=False)
    return axes[: min(max(1, (sizes > _NEGLIGIBLE).sum()), 2 * _PLAIN_OUTPUTS + 2 * inputs)]


def _in_units(fitted: Regression, basis: Array, offset: Array, reduced: bool) -> Regression:
    if reduced:
        return replace(fitted, basis=basis, offset=offset)
    ridges = fitted.ridges
    return replace(
        fitted,
        ridges=ridges and replace(ridges, directions=ridges.directions @ basis),
        intercept=offset + fitted.intercept @ basis,
        slopes=fitted.slopes @ basis,
        parts=[replace(part, weights=part.weights @ basis) for part in fitted.parts],
    )


def _score(scores: Array) -> float:
    """Logarithms, so that an output that cannot be learnt does not decide for the others."""
    return float(np.log(scores + _NEGLIGIBLE).mean())


class _Problem:
    def __init__(
        self, white: Array, outputs: Array, weights: Array, judged: Array | None, flat: bool
    ) -> None:
        self.white, self.outputs, self.weights = white, outputs, weights
        count, size = white.shape
        self._even: Array = np.eye(size) / math.sqrt(size)
        # With too few points for a trend, a wide kernel acts as ridge regression.
        self.linear = not flat and count >= 1.5 * (size + 1)
        self.trend = weights[:, None] * np.c_[np.ones(count), white][:, : 1 + size * self.linear]
        free = np.linalg.qr(self.trend, mode="complete")[0][:, self.trend.shape[1] :]
        self.free = weights[:, None] * free  # the combinations of points that no trend changes
        judged = weights**2 * (1.0 if judged is None else judged)
        self.judged = judged / judged.sum()

    def plane(self) -> tuple[Array, list[_Trial]]:
        return self._even, [self._trial(PLANE, 1.0, self.squares(self._even))]

    def best_metric(self) -> tuple[Array, list[_Trial]]:
        stretch, length = self._searched._metric(self._searched._unstretched, _NEGLIGIBLE)
        lengths = [length] if self._searched is self else [length, length / 1.5]
        best, squares = self._smoothest(stretch, lengths), self.squares(stretch)
        rough = [] if best.scores.max() < _NEGLIGIBLE else [CUBIC, CONE][1 - self.linear :]
        return stretch, [best, *(self._trial(kind, 1.0, squares) for kind in rough)]

    def own_metrics(self, scores: Array) -> dict[int, tuple[Array, _Trial]]:
        """For the outputs that gain much by one, given their errors without.

        The worst go first, and the first to gain chooses the kind of kernel for all.
        """
        found: dict[int, tuple[Array, _Trial]] = {}
        failures, kinds = 0, [GAUSSIAN, CUBIC]
        if not self.linear or min(self.white.shape[1], len(scores)) < 2:
            return found
        for at in np.argsort(-scores, kind="stable").tolist():
            if scores[at] < _SMALL_ENOUGH or failures - len(found) >= _FUTILE_RIDGES:
                break
            first = [trial.only(at) for trial in self._searched._unstretched]
            stretch, length = self._searched._only(at)._metric(first, _SMALL_ENOUGH)
            alone, squares = self._only(at), self.squares(stretch)
            trials = [alone._trial(k, length if k == GAUSSIAN else 1.0, squares) for k in kinds]
            best = min(trials, key=lambda trial: trial.scores[0])
            if best.scores[0] < _WORTH_A_RIDGE * scores[at]:
                found[at], kinds = (stretch, best), [best.kind]
            else:
                failures += 1
        return found

    @cached_property
    def _searched(self) -> _Problem:
        """The part in which metrics are sought: points that count, and among them the latest."""
        count, size = self.white.shape
        if count <= (most := max(_SEARCHED_POINTS, 8 * size)):
            return self
        rows = np.lexsort((np.arange(count), self.judged > 0.1 * self.judged.max()))[-most:]
        weights = self.weights[rows]
        judged = self.judged[rows] / weights**2
        return _Problem(self.white[rows], self.outputs[rows], weights, judged, flat=False)

    @cached_property
    def _unstretched(self) -> list[_Trial]:
        return [self._trial(GAUSSIAN, length, self.squares(self._even)) for length in _LENGTHS]

    def _only(self, output: int) -> _Problem:
        alone = copy.copy(self)
        alone.outputs = self.outputs[:, [output]]
        return alone

    def _metric(self, first: list[_Trial], enough: float) -> tuple[Array, float]:
        """Stretch the directions in which the outputs bend, by the mean outer product of their
        gradients (Radhakrishnan et al., 2024). Few such directions then need few points.

        Also gives the length of the Gaussian kernel that goes with it.
        """
        stretch, best = self._even, min(first, key=lambda one: _score(one.scores))
        for _ in range(_METRIC_UPDATES if len(stretch) > 1 else 0):
            if best.scores.max() < enough:
                break
            trying = self._stretched(stretch, best)
            trial = self._smoothest(trying, [best.length / 2, best.length * 1.5])
            if not _score(trial.scores) < _score(best.scores) - 0.03:
                break
            stretch, best = trying, trial
        return stretch, best.length

    def squares(self, stretch: Array) -> Array:
        nodes = self.white @ stretch.T
        return squared_distances(nodes, nodes)

    def _smoothest(self, stretch: Array, lengths: tuple[float, ...] | list[float]) -> _Trial:
        squares = self.squares(stretch)
        trials = (self._trial(GAUSSIAN, length, squares) for length in lengths)
        return min(trials, key=lambda trial: _score(trial.scores))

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
