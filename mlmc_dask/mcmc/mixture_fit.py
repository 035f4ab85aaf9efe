"""Fitting the mixture: first to the modes that a search found, then to the draws of burn-in."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..checks import Array
from ..levels.gaussian import Gaussian
from .mixture import Mixture
from .proposals.shape import blend
from .search.climb import Mode

_EVEN_SHARE = 0.25  # of the jumps, so that a light mode is tried however wrong its weight
_DRAWS_FOR_A_PART = 12  # effective ones, for each parameter and one more
_PARTS = (1, 3, 6)
_ITERATIONS = 8


def from_modes(modes: Sequence[Mode]) -> Mixture:
    rough = not modes[0].trusted
    return Mixture.of(_evened(_masses(modes)), [mode.fit for mode in modes], len(modes), rough)


def refitted(
    present: Mixture, modes: Sequence[Mode], draws: Array, effective: float
) -> tuple[Mixture, float]:
    """The best fit to draws by (chain, draw, parameter), and its gain in mean log density.

    Fits to half the draws are judged on the other half, so a good first fit is never replaced by
    a noisy one.
    """
    size, quarters = draws.shape[2], np.array_split(draws, 4, axis=1)
    train, test = (np.concatenate(quarters[k::2], axis=1).reshape(-1, size) for k in (0, 1))
    affordable = [k for k in _PARTS if k == 1 or effective > k * _DRAWS_FOR_A_PART * (size + 1)]
    scores = [
        fit_to_draws(modes, train, effective / 2, k).log_density(test).mean() for k in affordable
    ]
    gain = float(np.nanmax(scores) - present.log_density(test).mean())
    if not gain > 0:
        return replace(present, learnt=True), 0.0
    parts = affordable[int(np.nanargmax(scores))]
    return fit_to_draws(modes, draws.reshape(-1, size), effective, parts), gain


def fit_to_draws(modes: Sequence[Mode], draws: Array, effective: float, parts: int) -> Mixture:
    owners = from_modes(modes).log_parts(draws).argmax(axis=1)
    shares = np.bincount(owners, minlength=len(modes)) / len(draws)
    weights, fits = [], []
    for at, weight in enumerate(_evened((shares + _masses(modes)) / 2)):
        own, worth, mode = draws[owners == at], effective * shares[at], modes[at]
        if len(own) < _DRAWS_FOR_A_PART or not np.ptp(own, axis=0).all():
            weights.append(weight)
            fits.append(mode.fit)
        else:
            guess = mode.fit.root if mode.trusted else own.std(axis=0)
            count = min(parts, max(1, int(2 * worth / (_DRAWS_FOR_A_PART * (own.shape[1] + 1)))))
            inner, gaussians = _parts_of(own, guess, worth, count)
            weights += list(weight * inner)
            fits += gaussians
    return replace(Mixture.of(np.array(weights), fits, len(modes), rough=False), learnt=True)


def _parts_of(draws: Array, guess: Array, worth: float, count: int) -> tuple[Array, list[Gaussian]]:
    """Expectation-maximisation, from slices across the direction that is least like a Gaussian."""
    whole = _weighted(draws, np.ones(len(draws)), guess, worth)
    if count == 1:
        return np.ones(1), [whole]
    white = whole.whiten(draws)
    # Where a ridge bends, the spread along it predicts the distance across it.
    cubes = np.einsum("ni,nj,nk->ijk", white, white, white, optimize=True).reshape(
        white.shape[1], -1
    )
    along = white @ np.linalg.svd(cubes, full_matrices=False)[0][:, 0]
    shares = np.eye(count)[along.argsort().argsort() * count // len(draws)]
    for _ in range(_ITERATIONS):
        shares = shares[:, shares.sum(axis=0) > 2]
        weights = shares.mean(axis=0)
        parts = [
            _weighted(draws, share, 0.7 * whole.root, worth * weight)
            for share, weight in zip(shares.T, weights, strict=True)
        ]
        logs = [p.log_scale - 0.5 * (p.whiten(draws) ** 2).sum(axis=1) for p in parts]
        joint = np.array(logs).T + np.log(weights)
        shares = np.exp(joint - np.logaddexp.reduce(joint, axis=1, keepdims=True))
    # The whole stays in, for what lies between and beyond the parts.
    return np.r_[0.8 * weights / weights.sum(), 0.2], [*parts, whole]


def _weighted(draws: Array, weights: Array, guess: Array, worth: float) -> Gaussian:
    mean = np.average(draws, axis=0, weights=weights)
    covariance = ((draws - mean).T * weights) @ (draws - mean) / weights.sum()
    return Gaussian(mean, blend(covariance, guess, worth))


def _masses(modes: Sequence[Mode]) -> Array:
    logs = np.array([mode.log_mass for mode in modes])
    return np.exp(logs - np.logaddexp.reduce(logs))


def _evened(shares: Array) -> Array:
    return (1 - _EVEN_SHARE) * shares + _EVEN_SHARE / len(shares)
