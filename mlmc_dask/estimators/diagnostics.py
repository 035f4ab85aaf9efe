"""ArviZ's effective sample size and R-hat, on series shaped (chain, draw, component)."""

from __future__ import annotations

import warnings
from typing import Any

import numpy as np

from ..checks import Array
from . import wide

LEAST_DRAWS = 4
_LEAST_MERGED = 8
_LEAST_TAIL = 10
_FEW_COMPONENTS = 4


def _arviz(name: str, series: Array, **options: Any) -> Array:
    from arviz_stats.base import array_stats  # takes a second, and workers never need it

    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        return np.atleast_1d(getattr(array_stats, name)(series, 0, 1, **options)).astype(float)


def effective_size(series: Array) -> Array:
    """For the mean, and never more than the number of draws."""
    chains, draws, components = series.shape
    if draws < LEAST_DRAWS:
        return np.full(components, float(chains))
    if components > _FEW_COMPONENTS:
        return np.nan_to_num(wide.effective_sizes(series), nan=chains)
    # ArviZ takes a spread below 1e-15 for none, whatever the units.
    centred = series - series.mean(axis=(0, 1))
    spread = np.abs(centred).max(axis=(0, 1))
    scaled = centred / np.where(spread > 0, spread, 1)
    sizes = _arviz("ess", scaled, method="mean")
    return np.minimum(np.nan_to_num(sizes, nan=chains), chains * draws)


def r_hat(series: Array) -> Array:
    """Rank-normalised and split; a single chain is compared with itself, half by half."""
    chains, draws, components = series.shape
    if chains == 1:
        series = series[0, draws % 2 :].reshape(2, draws // 2, components)
    if series.shape[1] < LEAST_DRAWS:
        return np.full(components, np.nan)
    values = wide.r_hats(series) if components > _FEW_COMPONENTS else _arviz("rhat", series)
    return np.where(np.isnan(values) & (np.ptp(series, axis=(0, 1)) == 0), 1.0, values)


def squared_error(batch_means: Array, cycle: int = 1) -> Array:
    """The squared standard error of the mean of batch means, which may still be correlated.

    Coarse chains taken in turn correlate batches `cycle` apart but not neighbours, which would
    end ArviZ's sum of autocorrelations too soon. So whole cycles are merged first.
    """
    chains, batches, components = batch_means.shape
    whole = batches // cycle
    if cycle > 1 and whole >= _LEAST_MERGED:
        cycles = batch_means[:, : whole * cycle].reshape(chains, whole, cycle, components)
        return squared_error(cycles.mean(axis=2)) * whole * cycle / batches
    between = np.full(components, np.inf)
    if chains > 1 and batches:
        between = batch_means.mean(axis=1).var(axis=0, ddof=1) / chains * _widening(chains)
    if batches < LEAST_DRAWS:
        return between
    sizes = effective_size(batch_means)
    within = batch_means.var(axis=(0, 1), ddof=1) / sizes * _widening(sizes)
    return np.maximum(within, between) if cycle > 1 and chains > 1 else within


def _widening(sizes: Any) -> Any:
    """About (t / 1.96)², so that 1.96 errors cover 95% also when few draws give the variance."""
    return (1 + 1.5 / np.maximum(sizes - 1, 1)) ** 2


def third_cumulant(batch_means: Array, squared: Array) -> Array:
    """Of the mean of the batch means, given its squared error."""
    centred = batch_means - batch_means.mean(axis=(0, 1))
    squares = centred * centred
    with np.errstate(all="ignore"):
        third = (squares * centred).mean(axis=(0, 1))  # a power of 3 takes ten times as long
        return np.nan_to_num(third * (squared / squares.mean(axis=(0, 1))) ** 2, posinf=0, neginf=0)


def tail_index(log_weights: list[float], samples: int) -> float:
    """Hill's (1975) estimate from the largest weights, as many as Vehtari et al. (2024) take.

    Weights whose tail index passes 1/2 have no variance, and nor has a chain's time at one state.
    ArviZ's Pareto k does not serve here: it ignores how much the weights differ, and so often finds
    a heavy tail in the tiny errors of a level that is nearly exact.
    """
    count = min(samples // 5, int(3 * samples**0.5), len(log_weights) - 1)
    top = np.array(log_weights[: count + 1])
    top = top[np.isfinite(top)]
    return float(np.mean(top[:-1] - top[-1])) if len(top) > _LEAST_TAIL else np.nan
