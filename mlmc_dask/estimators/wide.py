"""ArviZ's effective sample size and R-hat for all components at once. ArviZ loops over them.

Series are shaped (chain, draw, component). Tests hold both functions to ArviZ's values.
"""

from __future__ import annotations

import numpy as np
from scipy.special import ndtri

from ..checks import Array

_WORTH_A_COPY = 0.3  # the share of components that still need further lags


def effective_sizes(series: Array) -> Array:
    """By Geyer's (1992) initial monotone sequence over split chains. Never more than the draws."""
    halves = _split(series)
    halves -= series[0, 0]  # exact zeros for a component that never changes
    length, means = halves.shape[1], halves.mean(axis=1, keepdims=True)
    halves -= means
    count = len(halves) * length

    def covariance(values: Array, lag: int) -> Array:
        return np.einsum("cdq,cdq->q", values[:, lag:], values[:, : length - lag]) / count

    within = covariance(halves, 0)
    variance = within + means[:, 0].var(axis=0, ddof=1)
    floor = variance - within * length / (length - 1)  # what differences between chains add
    time, least_pair = np.full(len(within), -1.0), np.full(len(within), np.inf)
    live, last_lag = np.flatnonzero(variance), max(0, (length - 3) // 2 * 2)
    held = np.arange(len(within))  # the components left in `halves`

    def correlation(lag: int) -> Array:
        return (floor[live] + covariance(halves, lag)[held.searchsorted(live)]) / variance[live]

    for lag in range(0, last_lag + 1, 2):
        if live.size < held.size * _WORTH_A_COPY:
            halves, held = halves.take(held.searchsorted(live), axis=2), live
        even = correlation(lag) if lag else np.ones(live.size)
        pair = even + correlation(lag + 1)
        going = (pair > 0) & (lag < last_lag)
        least_pair[live] = np.minimum(least_pair[live], pair)
        time[live] += np.where(going, 2 * least_pair[live], even * ((even > 0) | (pair >= 0)))
        live = live[going]
        if not live.size:
            break
    return count / np.maximum(time, np.where(variance > 0, count / series[..., 0].size, 1))


def r_hats(series: Array) -> Array:
    """The larger of those for the bulk and for the tails (Vehtari et al., 2021)."""
    halves = _split(series)
    folded = np.abs(halves - np.median(halves, axis=(0, 1)))
    bulk, tails = _r_hats(_normal_scores(halves)), _r_hats(_normal_scores(folded))
    return np.where(tails > bulk, tails, bulk)


def _split(series: Array) -> Array:
    length = series.shape[1] // 2
    return np.concatenate([series[:, :length], series[:, -length:]])


def _normal_scores(series: Array) -> Array:
    from scipy.stats import rankdata  # takes a second, and workers never need it

    ranks = rankdata(series.reshape(-1, series.shape[2]).T, axis=1).T
    return ndtri((ranks - 3 / 8) / (len(ranks) + 1 / 4)).reshape(series.shape)


def _r_hats(series: Array) -> Array:
    length = series.shape[1]
    between = series.mean(axis=1).var(axis=0, ddof=1)
    with np.errstate(all="ignore"):
        return np.sqrt(between / series.var(axis=1, ddof=1).mean(axis=0) + (length - 1) / length)
