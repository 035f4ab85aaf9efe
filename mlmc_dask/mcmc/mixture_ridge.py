"""Giving the mixture a string of components along a funnel or a bent valley.

Such a posterior is often nearly Gaussian once one parameter is held, such as the spread of random
effects. So Gaussians are fitted to slices across that parameter, as INLA does (Rue et al., 2009).
They reach as far into a narrow neck as there is mass, where draws would show too little of it.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from ..checks import Array
from ..levels.questions import Asking, ask, side_by_side
from .mixture import Mixture

_PROBED_AT = 2.0  # standard deviations
_AXES_TRIED = 2
_NEWTON_STEPS = 4
_MOST_SLICES = 22  # on each side
_DEPTH = 11.0  # in the log of the marginal density, down to which the ridge is followed
_CHANGE = 0.5  # from one slice to the next, as a divergence
_FLATTENING = 0.6  # power of the weights, so that the ends are proposed more often than is due
_SHARES = (0.25, 0.5, 0.8)
_USELESS = 2.0  # in mean log density, below the present mixture


@dataclass(frozen=True)
class _Slice:
    centre: Array
    root: Array  # (parameter, direction), with a row of noughts for the one that is held
    log_mass: float = -math.inf  # for a unit of that parameter


def evaluations_for_a_ridge(size: int) -> int:
    return _AXES_TRIED * _NEWTON_STEPS * _MOST_SLICES * size * size  # half of the most


def with_a_ridge(present: Mixture, draws: Array) -> Asking[Mixture]:
    """From draws of burn-in, which also judge it. `present` itself if no ridge suits them."""
    mean, covariance = draws.mean(axis=0), np.cov(draws.T)
    if not np.ptp(draws, axis=0).all() or not np.linalg.eigvalsh(np.corrcoef(draws.T))[0] > 1e-12:
        return present
    slices = [_Slice(mean, _conditional_root(covariance, axis)) for axis in range(mean.size)]
    slopes = covariance / np.sqrt(np.diag(covariance))[:, None]  # for one standard deviation
    scores = yield from side_by_side(list(map(_unevenness, slices, slopes)))
    axes = [axis for axis in np.argsort(scores)[::-1][:_AXES_TRIED] if scores[axis] > 0]
    found = yield from side_by_side([_ridge(slices[at], slopes[at], at) for at in axes])
    fits = [(ridge.log_density(draws), ridge) for ridge in found if ridge is not None]
    before = present.log_density(draws)
    logs, ridge = max(fits, key=lambda fit: fit[0].mean(), default=(before, None))
    if ridge is None or not logs.mean() > before.mean() - _USELESS:
        return present
    share = max(
        _SHARES, key=lambda s: np.logaddexp(logs + math.log(s), before + math.log1p(-s)).mean()
    )
    return present.joined(ridge, share)


def _conditional_root(covariance: Array, axis: int) -> Array:
    widths = np.sqrt(np.diag(covariance))
    order = np.r_[axis, np.delete(np.arange(len(widths)), axis)]
    root = np.linalg.cholesky((covariance / np.outer(widths, widths))[np.ix_(order, order)])
    return widths[:, None] * root[order.argsort(), 1:]


def _heights(centre: Array, root: Array, steps: Array) -> Asking[Array]:
    return (yield from ask(0, centre + steps @ root.T, with_predictions=False)).log_densities


def _unevenness(middle: _Slice, slope: Array) -> Asking[float]:
    """How unlike a Gaussian's the slices on both sides are. Nought unless each has one peak."""
    size, logs, masses, score = middle.root.shape[1], [], [], 0.0
    steps = np.vstack([np.zeros(size), np.eye(size), -np.eye(size)])
    for side in (-_PROBED_AT, _PROBED_AT):
        heights = yield from _heights(middle.centre + side * slope, middle.root, steps)
        if not np.isfinite(heights).all():
            return 0.0
        up, down = np.split(heights[1:] - heights[0], 2)
        if not (up + down < 0).all():
            return 0.0
        rise = float(np.sum((up - down) ** 2 / -(up + down)) / 8)
        logs.append(np.log(-(up + down)))
        masses.append(heights[0] + rise - logs[-1].sum() / 2)
        score += rise
    return score + float(np.sum((logs[0] - logs[1]) ** 2) + abs(masses[0] - masses[1]))


def _fitted(guess: _Slice) -> Asking[_Slice | None]:
    """By Newton steps, with differences as wide as the slice, which rounding cannot spoil."""
    centre, root, size = guess.centre, guess.root, guess.root.shape[1]
    first, second = np.triu_indices(size, 1)
    half = np.vstack([np.eye(size), np.eye(size)[first] + np.eye(size)[second]])
    for _ in range(_NEWTON_STEPS):
        heights = yield from _heights(centre, root, np.vstack([np.zeros(size), half, -half]))
        if not np.isfinite(heights).all():
            return None
        up, down = np.split(heights[1:] - heights[0], 2)
        bends = -(up + down)
        hessian = np.diag(bends[:size])
        hessian[second, first] = (bends[size:] - bends[first] - bends[second]) / 2
        values, axes = np.linalg.eigh(hessian)
        whitening = axes / np.sqrt(np.maximum(values, 0.2))
        pull = (up - down)[:size] / 2 @ whitening
        root, distance = root @ whitening, float(np.linalg.norm(pull))
        centre = centre + root @ pull * min(1.0, 4 / max(distance, 1e-9))
        if distance < 1.5 and values[0] > 0.3 and values[-1] < 3:
            log_volume = np.log(np.abs(np.diag(np.linalg.qr(root, mode="r")))).sum()
            return _Slice(centre, root, float(heights[0] + distance**2 / 2 + log_volume))
    return None


def _side(middle: _Slice, slope: Array) -> Asking[list[_Slice]]:
    """Outwards, in steps over which the slices change little."""
    slices, step, axis = [middle], 0.4, int(np.flatnonzero(~middle.root.any(axis=1))[0])
    while len(slices) <= _MOST_SLICES:
        last = slices[-1]
        foreseen = last.centre + step * slope
        new = yield from _fitted(replace(last, centre=foreseen))
        if new is None:
            break
        slices.append(new)
        if new.log_mass < max(one.log_mass for one in slices) - _DEPTH:
            break
        relative = np.linalg.lstsq(last.root, np.c_[new.centre - foreseen, new.root])[0]
        widths = np.linalg.svd(relative[:, 1:], compute_uv=False)
        change = relative[:, 0] @ relative[:, 0] / 2 + np.sum(np.log(widths) ** 2)
        change += ((new.log_mass - last.log_mass) / 3) ** 2
        slope = (new.centre - last.centre) * slope[axis] / (new.centre - last.centre)[axis]
        step *= float(np.clip(math.sqrt(_CHANGE / (change + 1e-9)), 0.5, 1.5))
    return slices[1:]


def _ridge(guess: _Slice, slope: Array, axis: int) -> Asking[Mixture | None]:
    middle = yield from _fitted(guess)
    if middle is None:
        return None
    below, above = yield from side_by_side([_side(middle, -slope), _side(middle, slope)])
    slices = [*below[::-1], middle, *above]
    if len(slices) < 3:
        return None
    centres = np.array([one.centre for one in slices])
    strides = np.gradient(centres, axis=0)
    logs = _FLATTENING * np.array([one.log_mass for one in slices])
    weights = np.exp(logs - logs.max()) * strides[:, axis]
    roots = [np.c_[0.6 * stride, one.root] for stride, one in zip(strides, slices, strict=True)]
    return Mixture(weights / weights.sum(), centres, np.array(roots))
