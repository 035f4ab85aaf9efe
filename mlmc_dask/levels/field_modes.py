"""The modes of a stationary Gaussian field on a box.

Each axis gets the Karhunen-Loève modes of the field along a line. Their products are an orthonormal
basis of the box, and the field is projected on those that hold the most variance. The Cholesky root
of the projections' covariance turns independent coefficients into them. It is triangular, so a
field with fewer modes is exactly the projection of one with more. And unlike eigenvectors on a
square, whose eigenvalues come in pairs, it is the same on every machine.

A Matérn kernel is a mixture of squared exponentials, each of which is a product over the axes. So
that covariance comes from small matrices for each axis, and no matrix of all points is needed.
"""

from __future__ import annotations

import heapq
import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from ..checks import Array

MOST_MODES = 4096
MOST_LENGTHS = 500  # correlation lengths along one axis, so that its nodes resolve them
_NODES = 1024  # along each axis, whatever the user's grid: that gives all grids the same modes
_NEGLIGIBLE = 1e-12  # of the variance. Below it, a mode is rounding.
_NARROWEST = -24.0  # log of the squared width at which the mixture's tail is gathered


@dataclass(frozen=True, eq=False)
class Modes:
    lines: list[Array]  # by axis: (node, mode of that axis)
    orders: np.ndarray  # (axis, mode): the factors of each product
    roots: list[tuple[np.ndarray, Array]]  # modes that are correlated, and their Cholesky root
    share: float  # of the variance

    def along(self, axis: int, places: Array) -> Array:
        """That axis's modes at places from 0 to 1."""
        from scipy.interpolate import CubicSpline  # slow to import

        return CubicSpline((np.arange(_NODES) + 0.5) / _NODES, self.lines[axis])(places)


@dataclass(frozen=True, eq=False)
class _Line:
    modes: Array  # (node, mode), each with a mean square of 1
    waves: np.ndarray  # their Fourier transforms
    spectra: Array  # (part of the mixture, frequency)
    variances: Array  # (mode, part of the mixture)

    def covariance(self, part: int, count: int) -> Array:
        waves = self.waves[:, :count]
        return ((waves.conj().T * self.spectra[part]) @ waves).real


def field_modes(extents: Array, smoothness: float, count: int | None, share: float) -> Modes:
    """So many modes, or else enough for that share. `extents` are in correlation lengths."""
    # Rounded, so that sides which are equal but for the last bits count as equal.
    lines = [_line(float(f"{extent:.10g}"), smoothness) for extent in extents]
    weights = _mixture(smoothness)[0]
    orders, variances = _leading(lines, weights, count, share)
    counts = orders.max(axis=1) + 1
    # Modes are even or odd along each axis, and only those of the same kind are correlated.
    kinds = 2 ** np.arange(len(lines)) @ (orders % 2)
    groups = [np.flatnonzero(kinds == kind) for kind in np.unique(kinds)]
    if len(lines) == 1:
        covariances = [np.diag(variances[group]) for group in groups]
    else:
        covariances = [1e-2 * _NEGLIGIBLE * np.eye(group.size) for group in groups]
        for part, weight in enumerate(weights):
            axes = [line.covariance(part, n) for line, n in zip(lines, counts, strict=True)]
            for group, covariance in zip(groups, covariances, strict=True):
                factors = zip(axes, orders[:, group], strict=True)
                covariance += math.prod((one[at][:, at] for one, at in factors), start=weight)
    return Modes(
        [line.modes[:, :n].copy() for line, n in zip(lines, counts, strict=True)],
        orders,
        list(zip(groups, map(np.linalg.cholesky, covariances), strict=True)),
        float(variances.sum()),
    )


def _mixture(smoothness: float) -> tuple[Array, Array]:
    """Weights and squared widths of squared exponentials that add up to the Matérn kernel.

    The squared width has a gamma law, which the trapezoid rule integrates over its logarithm.
    """
    if smoothness > 1e4:
        return np.ones(1), np.ones(1)
    logs = np.arange(8, -400, -min(0.5, 0.7 / math.sqrt(smoothness)))
    weights = np.exp(smoothness * (1 + logs - np.exp(logs)))
    weights /= weights.sum()
    kept = (logs >= _NARROWEST) & (weights > _NEGLIGIBLE)
    weights[np.flatnonzero(kept)[-1]] += weights[logs < _NARROWEST].sum()
    return weights[kept], np.exp(logs[kept])


@lru_cache(maxsize=4)
def _line(extent: float, smoothness: float) -> _Line:
    weights, squared_widths = _mixture(smoothness)
    lags = np.arange(_NODES + 1) * (extent / _NODES)
    kernels = np.exp(-0.5 * lags**2 / squared_widths[:, None])
    # Even and odd modes are found apart, on half the line. They take turns in size.
    kernel, half = weights @ kernels / _NODES, np.arange(_NODES // 2)
    direct, mirrored = kernel[abs(half[:, None] - half)], kernel[_NODES - 1 - half[:, None] - half]
    sizes, modes = np.empty(_NODES), np.empty((_NODES, _NODES))
    for odd, sign in enumerate((1, -1)):
        values, vectors = np.linalg.eigh(direct + sign * mirrored)
        vectors = vectors[:, ::-1] * np.sign(vectors[0, ::-1]) * math.sqrt(half.size)
        sizes[odd::2], modes[:, odd::2] = values[::-1], np.vstack([vectors, sign * vectors[::-1]])
    resolved = np.logical_and.accumulate(sizes[: _NODES // 2] > _NEGLIGIBLE)
    modes = modes[:, : resolved.sum()].copy()
    # A Toeplitz matrix is a corner of a circulant one, which the Fourier transform makes diagonal.
    spectra = np.fft.rfft(np.hstack([kernels, kernels[:, -2:0:-1]])).real / _NODES**3
    spectra[:, [0, -1]] /= 2
    waves = np.fft.rfft(modes, 2 * _NODES, axis=0)
    return _Line(modes, waves, spectra, np.abs(waves.T) ** 2 @ spectra.T)


def _leading(
    lines: list[_Line], weights: Array, count: int | None, share: float
) -> tuple[np.ndarray, Array]:
    """The products in order of their variance, which falls along every axis."""

    def candidate(order: tuple[int, ...]) -> tuple[float, tuple[int, ...], float]:
        factors = [line.variances[k] for line, k in zip(lines, order, strict=True)]
        variance = float(weights @ np.prod(factors, axis=0))
        return -float(f"{variance:.6g}"), order, variance  # rounding must not decide a tie

    first = (0,) * len(lines)
    waiting, seen, total = [candidate(first)], {first}, 0.0
    chosen: list[tuple[float, tuple[int, ...], float]] = []
    while waiting and len(chosen) < (count or MOST_MODES) and waiting[0][2] > _NEGLIGIBLE:
        if count is None and total >= share and waiting[0][0] != chosen[-1][0]:
            break  # but not between equals, which would favour an axis
        chosen.append(heapq.heappop(waiting))
        _, order, variance = chosen[-1]
        total += variance
        for axis, line in enumerate(lines):
            after = (*order[:axis], order[axis] + 1, *order[axis + 1 :])
            if after not in seen and after[axis] < len(line.variances):
                seen.add(after)
                heapq.heappush(waiting, candidate(after))
    if len(chosen) < (count or 0) or (count is None and total < share):
        wanted = f"modes={count}" if count else f"share={share:g}"
        raise ValueError(
            f"{wanted} is out of reach: this field can have {len(chosen)} modes, which hold "
            f"{total:.6g} of its variance. Ask for less"
            + ("" if total > 0.9999 else ", or give a greater length or smoothness")
        )
    return np.array([order for _, order, _ in chosen]).T, np.array([v for _, _, v in chosen])
