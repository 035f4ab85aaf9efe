"""Data that are the predictions plus Gaussian noise of a known size."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ...checks import Array, as_array, shown
from ..gaussian import Gaussian, covariance_root, sized, transform


@dataclass(frozen=True, eq=False)
class GaussianNoise:
    outline: Gaussian

    unknown = ()
    plain_data = True

    @cached_property
    def log_density(self) -> Callable[[Array], float]:
        return self.outline.log_density  # a call less in every step

    def gradient(self, predictions: Array) -> Array:
        return self.outline.gradient(predictions)

    @property
    def data(self) -> Array:
        return self.outline.mean

    def left_out(self, predictions: Array, drawn: None = None) -> Array:
        """The log density of each datum, given the others (Bürkner et al., 2021)."""
        inverse = self.outline.inverse_root
        precision = inverse**2 if inverse.ndim == 1 else (inverse**2).sum(axis=0)
        return 0.5 * (np.log(precision / math.tau) - self.gradient(predictions) ** 2 / precision)

    def replicate(self, predictions: Array, drawn: None, rng: np.random.Generator) -> Array:
        return predictions + transform(self.outline.root, rng.standard_normal(predictions.size))

    def residuals(self, data: Array, predictions: Array, drawn: None = None) -> Array:
        return transform(self.outline.inverse_root, data - predictions)


def noise_root(noise_std: Any, noise_cov: Any, data: Array) -> Array:
    if (noise_std is None) == (noise_cov is None):
        raise TypeError("give either noise_std or noise_cov, for example noise_std=0.1")
    if noise_cov is not None:
        return sized(covariance_root(noise_cov, "noise_cov"), data.size, "noise_cov", "data")
    std = as_array(noise_std, "noise_std")
    if (std <= 0).any():
        raise ValueError(f"noise_std must be positive, not {shown(noise_std)}")
    return _for_each_datum(std, data)


def _for_each_datum(std: Array, data: Array) -> Array:
    """From one value for all, for each datum, or for each row or column."""
    mine, theirs = std.squeeze().shape, data.squeeze().shape
    if std.size == data.size and (mine == theirs or 1 in (len(mine), len(theirs))):
        return std.ravel()
    if len(theirs) > 1 and std.ndim == 1 and std.size > 1:
        if theirs.count(std.size) > 1:
            raise ValueError(
                f"noise_std has shape {std.shape}, which fits several axes of data, of shape "
                f"{data.shape}: give noise_std[:, None] for rows, or noise_std[None, :] for columns"
            )
        if std.size in theirs:
            std = std.reshape([n if n == std.size else 1 for n in data.shape])
    if std.size == 1:
        return np.full(data.size, std.item())
    try:
        return np.broadcast_to(std, data.shape).flatten()
    except ValueError:
        cure = "give one number, or an array that broadcasts to the shape of data"
        if std.shape == (data.size, data.size):
            cure = "pass a covariance as noise_cov"
        elif mine == theirs[::-1]:
            cure = "transpose it"
        raise ValueError(
            f"noise_std has shape {std.shape}, but data has shape {data.shape}: {cure}"
        ) from None
