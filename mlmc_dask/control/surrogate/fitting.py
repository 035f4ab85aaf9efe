"""From the solves to an emulator."""

from __future__ import annotations

import itertools
import math

import numpy as np
from threadpoolctl import threadpool_limits

from ...checks import Array
from ...levels.gaussian import Gaussian, transform
from ...levels.learnt.ceiling import Ceiling
from ...levels.learnt.emulator import Emulator, Inputs, Patch
from ...levels.learnt.failures import Failures
from ...levels.learnt.regression import Regression
from ...levels.learnt.regression_fit import fit_regression
from ...levels.likelihoods.measured import Moving
from ...levels.model import ZERO
from ...levels.support import Support
from .regions import Region, heat, tail_depth
from .solves import Solves

MOST_NODES = 1200  # in a patch: a fit takes their cube in time
_FURTHEST = 5.0  # radii of the tempered region
_LEAST_WEIGHT, _REAL_WEIGHT = 1e-4, 0.1
_CLUSTERED = 0.02  # how much a left-out error counts where a neighbour gives the answer away
_LEAST_PREDICTION, _WIDEST_LOG = 1e-12, 100.0
_FRAME_DRAWS = 2048


class TooFewSolves(Exception):
    pass


def fit_emulator(
    solves: Solves, regions: list[Region], support: Support | None, noise: Gaussian | None
) -> Emulator:
    """With or without logarithms of positive parameters, whichever leaves the smaller errors."""
    free = support.free(solves.thetas) if support else solves.thetas
    distances = np.array([region.distances(free) for region in regions])
    heights = solves.log_densities + (support.log_jacobian(free) if support else 0.0)
    best: tuple[float, Emulator] | None = None
    good = solves.predictions[solves.log_densities > ZERO]
    extremes = np.array([good.min(axis=0), good.max(axis=0)]) if good.size else None
    # One thread, because the number of threads changes the last bits, and so the draws.
    with threadpool_limits(1), np.errstate(all="ignore"):
        for inputs in _scales(support):
            fits = []
            for region, own in zip(regions, distances, strict=True):
                weights = _weights(region, own, heights, noise is None)
                weights[own > 2 * distances.min(axis=0)] = 0
                fits.append(_patch(solves, inputs, _frame(region, inputs), weights, noise))
            score = sum(score for _, score in fits)
            if best is None or score < best[0]:
                best = score, Emulator(inputs, [patch for patch, _ in fits], extremes)
    assert best is not None
    return best[1]


def _scales(support: Support | None) -> list[Inputs]:
    if support is None:
        return [Inputs(None)]
    kinds = ((True, False) if has.any() else (False,) for has in (support.one_sided, support.wide))
    return [Inputs(support, *choice) for choice in itertools.product(*kinds)]


def _weights(region: Region, distances: Array, heights: Array, plain: bool) -> Array:
    """Predictions are as tame beside a ridge as on it. A log density is not."""
    size = region.shape.mean.size
    radii = distances / (1.3 * math.sqrt(heat(size)))
    depths = np.where(heights > ZERO, (region.typical - heights) / tail_depth(size), 0)
    weights = 1 / (1 + radii**4) * (radii < _FURTHEST)
    if plain:
        weights /= 1 + np.maximum(depths - 1, 0) ** 2
    # Whatever the posterior reaches counts, however far out it is.
    return np.where((heights > ZERO) & (depths < 1), np.maximum(weights, 0.5), weights)


def _frame(region: Region, inputs: Inputs) -> Gaussian:
    """The region's shape, as the regression sees it."""
    shape, support = region.shape, inputs.support
    if support is None:
        return shape
    noise = np.random.default_rng(0).standard_normal((_FRAME_DRAWS, shape.mean.size))
    draws = inputs(support.bounded(shape.mean + transform(shape.root, noise)))
    gaps = draws - draws.mean(axis=0)
    return Gaussian(draws.mean(axis=0), np.linalg.qr(gaps / math.sqrt(len(gaps))).R.T)


def _patch(
    solves: Solves, inputs: Inputs, frame: Gaussian, weights: Array, noise: Gaussian | None
) -> tuple[Patch, float]:
    points, good = inputs(solves.thetas), solves.log_densities > ZERO
    rows = np.flatnonzero(good & (weights > _LEAST_WEIGHT))
    if len(rows) < 3:
        raise TooFewSolves
    if len(rows) > MOST_NODES:  # those that count, and among them the latest
        rows = np.sort(rows[np.lexsort((rows, weights[rows] > _REAL_WEIGHT))[-MOST_NODES:]])
    outputs, top = solves.predictions[rows], solves.log_densities[rows].argmax()
    unit = np.ones(1) if noise is None else noise.at(outputs[top]).root
    logarithmic = isinstance(noise, Moving) and noise.likelihood.groups[0].family.positive
    if logarithmic:
        outputs = np.maximum(outputs, _LEAST_PREDICTION * outputs[top].max() + 1e-130)
        outputs, unit = np.log(outputs), np.minimum(unit / outputs[top], _WIDEST_LOG)
    ceiling = None
    if noise is None:
        radii = np.linalg.norm(frame.whiten(points[rows]), axis=1)
        outputs = (solves.log_densities[rows] + 0.5 * radii**2)[:, None]
        ceiling = Ceiling.over(radii, solves.log_densities[rows])
    judged = np.where(solves.designed[rows], 1.0, _CLUSTERED)
    fit = fit_regression(points[rows], outputs, frame, unit, weights[rows], judged, ridges=True)
    failed = points[~good & (weights > _LEAST_WEIGHT)][-MOST_NODES:]
    regression = fit.regression
    patch = Patch(
        regression,
        _qoi(solves, points, frame, weights),
        Failures.fitted(regression.nodes, regression.placed(failed)) if len(failed) else None,
        frame if noise is None else None,
        float(solves.log_densities[rows].max()),
        logarithmic,
        ceiling,
    )
    return patch, fit.score


def _qoi(solves: Solves, points: Array, frame: Gaussian, weights: Array) -> Regression | None:
    if solves.qois is None:
        return None
    near = np.flatnonzero(weights[solves.qoi_rows] > _LEAST_WEIGHT)[-MOST_NODES:]
    if len(near) < 3:
        raise TooFewSolves
    rows, values = solves.qoi_rows[near], solves.qois[near]
    spread = values.std(axis=0)
    unit = np.where(spread > 0, spread, 1.0)
    return fit_regression(points[rows], values, frame, unit, weights[rows]).regression
