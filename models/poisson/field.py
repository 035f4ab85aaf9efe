"""The random field: log kappa as a sum of 113 plane waves.

The waves are the Karhunen-Loève modes of the kernel exp(-r / 0.15), made periodic on a square of
side 2. Each is a sum of two products f(x) g(y) out of 13 one-dimensional waves, so on a grid the
field is `waves.T @ coefficients @ waves`, which costs 13 multiplications a point and not 113.
"""

from __future__ import annotations

from numbers import Integral

import numpy as np
import xarray as xr
from numba import carray
from numpy.typing import ArrayLike

from .simd import (
    LANES,
    Array,
    add_scaled,
    exponentiate,
    kernel,
    load,
    stack_zeros,
    store,
    zero_vector,
)

CORRELATION_LENGTH = 0.15
PERIOD = 2.0
MAX_WAVE_NUMBER = 6
_WAVES = 2 * MAX_WAVE_NUMBER + 1  # cosines of wave number 0 to 6, then sines of 1 to 6
_PRODUCTS = _WAVES * _WAVES
_STRIP = _WAVES * LANES


def _wave_vectors() -> list[tuple[int, int]]:
    """One of each pair k, -k of non-zero integer wave vectors, the longest wavelength first."""
    span = range(-MAX_WAVE_NUMBER, MAX_WAVE_NUMBER + 1)
    by_length = sorted((kx**2 + ky**2, kx, ky) for kx in span for ky in span if (kx, ky) > (0, 0))
    return [(kx, ky) for square, kx, ky in by_length if square <= MAX_WAVE_NUMBER**2]


def _eigenvalue(kx: int, ky: int) -> float:
    """The kernel's Fourier transform in the plane, over the area of one period."""
    frequency = 2 * np.pi / PERIOD * np.hypot(kx, ky)
    transform = (
        2 * np.pi * CORRELATION_LENGTH**2 / (1 + (CORRELATION_LENGTH * frequency) ** 2) ** 1.5
    )
    return float(transform / PERIOD**2)


def _separate_modes() -> tuple[np.ndarray, Array]:
    """For each mode, the (y wave, x wave) and the weight of its two products."""
    waves = [[(0, 0), (0, 0)]]
    weights = [[np.sqrt(_eigenvalue(0, 0)), 0.0]]
    for kx, ky in _wave_vectors():
        amplitude = np.sqrt(2 * _eigenvalue(kx, ky))
        cos_x, cos_y = kx, abs(ky)
        sin_x, sin_y = MAX_WAVE_NUMBER + kx, MAX_WAVE_NUMBER + abs(ky)
        sign_x, sign_y = np.sign(kx), np.sign(ky)
        # The angle-sum formulas for cos(a + b), then for sin(a + b).
        waves.append([(cos_y, cos_x), (sin_y, sin_x)])
        weights.append([amplitude, -amplitude * sign_x * sign_y])
        waves.append([(cos_y, sin_x), (sin_y, cos_x)])
        weights.append([amplitude * sign_x, amplitude * sign_y])
    return np.array(waves, dtype=np.uint8), np.array(weights)


_MODE_WAVES, _MODE_WEIGHTS = _separate_modes()
MODES = len(_MODE_WEIGHTS)


def tabulate_waves(points: Array) -> Array:
    """The one-dimensional waves at `points`, a row each, padded to whole vectors."""
    angles = np.outer(np.arange(MAX_WAVE_NUMBER + 1), 2 * np.pi / PERIOD * points)
    waves = np.vstack([np.cos(angles), np.sin(angles[1:])])
    return np.pad(waves, [(0, 0), (0, -len(points) % LANES)])


@kernel
def fill_kappa(theta: Array, waves: Array, points: int, out: Array) -> None:
    """Write kappa on a square grid to `out`, row by row, and zeros to the next LANES places."""
    width = waves.shape[1]
    coefficients = carray(stack_zeros(_PRODUCTS), (_WAVES, _WAVES))
    along_x = carray(stack_zeros(_STRIP), _STRIP)
    for mode in range(MODES):
        for product in range(2):
            y_wave, x_wave = _MODE_WAVES[mode, product, 0], _MODE_WAVES[mode, product, 1]
            coefficients[y_wave, x_wave] += _MODE_WEIGHTS[mode, product] * theta[mode]
    # Right to left, because the padding of a row spills into the start of the next.
    for column in range(width - LANES, -1, -LANES):
        for y_wave in range(_WAVES):
            total = zero_vector()
            for x_wave in range(_WAVES):
                wave = load(waves, x_wave * width + column)
                total = add_scaled(total, coefficients[y_wave, x_wave], wave)
            store(along_x, y_wave * LANES, total)
        for row in range(points):
            total = zero_vector()
            for y_wave in range(_WAVES):
                total = add_scaled(total, waves[y_wave, row], load(along_x, y_wave * LANES))
            store(out, row * points + column, total)
    store(out, points * points, zero_vector())
    exponentiate(out[: points * points])


@kernel
def project_on_modes(values: Array, waves: Array, points: int) -> Array:
    """The transpose of the map from theta to log kappa. `values` is laid out as `out` above."""
    width = waves.shape[1]
    coefficients = carray(stack_zeros(_PRODUCTS), (_WAVES, _WAVES))
    along_x = carray(stack_zeros(_STRIP), _STRIP)
    # The padding of the waves is zero, which drops what a vector reads of the next row.
    for column in range(0, width, LANES):
        for y_wave in range(_WAVES):
            total = zero_vector()
            for row in range(points):
                total = add_scaled(total, waves[y_wave, row], load(values, row * points + column))
            store(along_x, y_wave * LANES, total)
        for y_wave in range(_WAVES):
            for x_wave in range(_WAVES):
                overlap = 0.0
                for lane in range(LANES):
                    wave = waves[x_wave, np.uint64(column + lane)]
                    overlap += along_x[y_wave * LANES + lane] * wave
                coefficients[y_wave, x_wave] += overlap
    out = np.zeros(MODES)
    for mode in range(MODES):
        for product in range(2):
            y_wave, x_wave = _MODE_WAVES[mode, product, 0], _MODE_WAVES[mode, product, 1]
            out[mode] += _MODE_WEIGHTS[mode, product] * coefficients[y_wave, x_wave]
    return out


@kernel
def _kappa_on_grid(theta: Array, waves: Array, points: int) -> Array:
    out = np.empty(points * points + LANES)
    fill_kappa(theta, waves, points, out)
    return out[: points * points].reshape(points, points)


def as_parameter(theta: ArrayLike) -> Array:
    """`theta` as the compiled code needs it. That code checks no bounds."""
    parameter = np.ascontiguousarray(theta, np.float64)
    if parameter.shape != (MODES,):
        raise ValueError(
            f"theta must hold {MODES} mode coefficients in one dimension, "
            f"but has shape {np.shape(theta)}"
        )
    return parameter


def as_count(value: object, name: str) -> int:
    """The size of a mesh or grid as an int."""
    whole = isinstance(value, Integral) or (isinstance(value, float) and value.is_integer())
    if not whole or (count := int(value)) < 2:  # type: ignore[call-overload]
        raise ValueError(f"{name} must be a whole number, 2 or more, but is {value!r}")
    return count


class Kappa:
    """The QoI: a callable from theta to kappa on a `points` x `points` grid, indexed [y, x]."""

    def __init__(self, points: int = 33) -> None:
        self.points = as_count(points, "points")
        self._axis = np.linspace(0.0, 1.0, self.points)
        self._waves = tabulate_waves(self._axis)

    def __call__(self, theta: ArrayLike) -> Array:
        return _kappa_on_grid(as_parameter(theta), self._waves, self.points)

    def labelled(self, theta: ArrayLike) -> xr.DataArray:
        """The same values with their coordinates."""
        coords = {"y": self._axis, "x": self._axis}
        return xr.DataArray(self(theta), coords=coords, dims=("y", "x"), name="kappa")
