"""Combinations of parameters in which the draws hardly vary.

Either the posterior is that thin, or the chains are frozen there. If they began at one point, each
parameter alone looks mixed in both cases, since the other directions make up its spread.
"""

from __future__ import annotations

import numpy as np

from .. import thresholds
from ..checks import Array
from .diagnostics import r_hat

_MOST_PARAMETERS = 256
_DRAWS_PER_PARAMETER = 2  # fewer leave thin directions by chance
_ROUNDING = 1e-11  # of a parameter's size. A proposal may keep a sum fixed up to that.


def thin_axes(draws: Array) -> tuple[Array, Array]:
    """By row: orthonormal directions, in standard deviations of the parameters; and the spreads."""
    size, scales = draws.shape[1], draws.std(axis=0)
    enough = len(np.unique(draws[:, 0])) > _DRAWS_PER_PARAMETER * size
    if not (enough and size <= _MOST_PARAMETERS and np.isfinite(scales).all() and scales.all()):
        return np.empty((0, size)), np.empty(0)
    scaled = (draws - draws.mean(axis=0)) / scales
    variances, axes = np.linalg.eigh(scaled.T @ scaled / len(draws))
    axes = axes[:, variances < thresholds.THIN**2]
    return axes.T, (scaled @ axes).std(axis=0)


def r_hat_across(states: Array) -> float:
    """The worst in a thin direction, for parameters by (chain, draw, parameter)."""
    draws = states.reshape(-1, states.shape[-1])
    axes, spreads = thin_axes(draws)
    if not len(axes):
        return 1.0
    readers = axes / draws.std(axis=0)
    readers = readers[spreads > _ROUNDING * np.abs(readers) @ np.abs(draws).max(axis=0)]
    return float(r_hat((states - draws[0]) @ readers.T).max()) if len(readers) else 1.0
