"""Data that are the predictions plus Gaussian noise of a known size."""

from __future__ import annotations

from typing import Any

from ...checks import Array, as_array, shown
from ..gaussian import Gaussian, covariance_root, sized


class GaussianNoise:
    def __init__(self, outline: Gaussian) -> None:
        self.outline = outline
        self.log_density, self.gradient = outline.log_density, outline.gradient


def noise_root(noise_std: Any, noise_cov: Any, data: Array) -> Array:
    if (noise_std is None) == (noise_cov is None):
        raise TypeError("give either noise_std or noise_cov, for example noise_std=0.1")
    if noise_cov is not None:
        return sized(covariance_root(noise_cov, "noise_cov"), data.size, "noise_cov", "data")
    std = as_array(noise_std, "noise_std")
    if (std <= 0).any():
        raise ValueError(f"noise_std must be positive, not {shown(noise_std)}")
    if std.size != data.size and std.size > 1 and std.ndim == 2 and data.ndim == 1:
        raise ValueError(f"noise_std has shape {std.shape}: pass a covariance as noise_cov")
    return sized(std.ravel(), data.size, "noise_std", "data")
