"""A prior's bounds, and coordinates in which there are none.

A parameter with one bound becomes the logarithm of its distance from it. One with two becomes the
normal quantile of its place between them, so that a uniform prior turns into a standard normal.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import ndtr, ndtri

from ..checks import Array
from .gaussian import Gaussian

_TINY = 1e-300
_BELOW_ONE = 1 - 2**-53
_LARGEST_LOG = 700.0
_DECADES = 30.0
_NORMAL_PEAK = (2 * np.pi) ** -0.5


@dataclass(frozen=True, eq=False)
class Support:
    """The methods take one point, or a row for each."""

    low: Array
    high: Array
    periodic: np.ndarray  # angles: their two ends may be the same place
    turn: Array  # the share of its range by which an angle's seam is moved
    outline: Gaussian  # of the prior, in the free coordinates
    gaussian: bool  # whether that is exact

    @cached_property
    def _between(self) -> tuple[Any, Array, Array, Array | None] | None:
        at = np.flatnonzero(np.isfinite(self.low) & np.isfinite(self.high))
        turn = self.turn[at] if self.turn.any() else None
        return (_quick(at), self.low[at], self.high[at] - self.low[at], turn) if at.size else None

    @cached_property
    def _beyond(self) -> tuple[Any, Array, Array] | None:
        above = np.isfinite(self.low)
        at = np.flatnonzero(self.one_sided)
        end, sign = np.where(above, self.low, self.high)[at], np.where(above, 1.0, -1.0)[at]
        return (_quick(at), end, sign) if at.size else None

    @property
    def one_sided(self) -> np.ndarray:
        return np.isfinite(self.low) != np.isfinite(self.high)

    @property
    def wide(self) -> np.ndarray:
        """Positive, with two bounds that are decades apart."""
        between = (self.low > 0) & np.isfinite(self.high) & ~self.periodic
        return between & (self.high >= _DECADES * self.low)

    def free(self, theta: Array) -> Array:
        free = theta.copy()
        if self._between:
            at, low, width, turn = self._between
            share = (theta[..., at] - low) / width
            share = share if turn is None else np.where(turn, (share - turn) % 1, share)
            free[..., at] = ndtri(np.minimum(np.maximum(share, _TINY), _BELOW_ONE))
        if self._beyond:
            at, end, sign = self._beyond
            free[..., at] = np.log(np.maximum(sign * (theta[..., at] - end), _TINY))
        return free

    def bounded(self, free: Array) -> Array:
        theta = free.copy()
        if self._between:
            at, low, width, turn = self._between
            share = ndtr(free[..., at])
            share = share if turn is None else np.where(turn, (share + turn) % 1, share)
            theta[..., at] = low + width * share
        if self._beyond:
            at, end, sign = self._beyond
            theta[..., at] = end + sign * np.exp(np.minimum(free[..., at], _LARGEST_LOG))
        return theta

    def log_jacobian(self, free: Array) -> Array:
        """Of `bounded`, up to a constant."""
        total: Any = 0.0
        if self._between:
            part = free[..., self._between[0]]
            total = -0.5 * np.vecdot(part, part)
        if self._beyond:
            total = total + np.add.reduce(free[..., self._beyond[0]], axis=-1)
        return total

    def pulled_back(self, free: Array, gradient: Array) -> Array:
        """From that of a log density at `bounded(free)`, the gradient in the free coordinates."""
        pulled = gradient.copy()
        if self._between:
            at, _, width, _ = self._between
            part = free[at]
            pulled[at] = gradient[at] * (_NORMAL_PEAK * width) * np.exp(-0.5 * part * part) - part
        if self._beyond:
            at, _, sign = self._beyond
            pulled[at] = gradient[at] * sign * np.exp(np.minimum(free[at], _LARGEST_LOG)) + 1
        return pulled

    def holds(self, other: Support | None) -> bool:
        """Whether all that the other allows of these parameters is within these bounds."""
        if other is None:
            return False
        size = self.low.size
        return bool((self.low <= other.low[:size]).all() and (self.high >= other.high[:size]).all())

    def centred_on(self, theta: Array) -> Support:
        """With the seam of every angle opposite theta. That is valid for any model."""
        with np.errstate(invalid="ignore"):
            opposite = ((theta - self.low) / (self.high - self.low) + 0.5) % 1
        return replace(self, turn=np.where(self.periodic, opposite, 0.0))


def _quick(at: np.ndarray) -> slice | np.ndarray:
    """A slice is several times quicker than a list of positions."""
    return slice(at[0], at[-1] + 1) if at[-1] - at[0] + 1 == at.size else at
