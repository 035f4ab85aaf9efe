"""A Gaussian with a diagonal or dense covariance, for priors, noise and proposals."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ..checks import Array, as_array


@dataclass(frozen=True, eq=False)
class Gaussian:
    """The law of `mean + root @ z` for standard normal z. A 1-D root is a diagonal."""

    mean: Array
    root: Array

    @cached_property
    def inverse_root(self) -> Array:
        return 1 / self.root if self.root.ndim == 1 else np.linalg.inv(self.root)

    @cached_property
    def log_scale(self) -> float:
        diagonal = self.root.ndim == 1
        log_det = np.log(self.root).sum() if diagonal else np.linalg.slogdet(self.root)[1]
        return float(-log_det - 0.5 * self.mean.size * math.log(2 * math.pi))

    @property
    def dense_root(self) -> Array:
        return np.diag(self.root) if self.root.ndim == 1 else self.root

    @property
    def covariance(self) -> Array:
        return self.dense_root @ self.dense_root.T

    @property
    def std(self) -> Array:
        return self.root if self.root.ndim == 1 else np.linalg.norm(self.root, axis=1)

    def at(self, predictions: Array) -> Gaussian:
        """For a likelihood's outline: the one with its slope and about its width just there."""
        return self

    def marginal(self, part: slice) -> Gaussian:
        root = self.root[part]
        return Gaussian(
            self.mean[part], root if root.ndim == 1 else np.linalg.cholesky(root @ root.T)
        )

    def whiten(self, x: Array) -> Array:
        """Standard normal coordinates of a point, or of each row."""
        return transform(self.inverse_root, x - self.mean)

    @cached_property
    def _shortcuts(self) -> tuple[bool, float | None]:
        """Whether the mean is nought, and the inverse root if that is one number."""
        inverse = self.inverse_root
        same = inverse.ndim == 1 and inverse.min() == inverse.max() and 1e-50 < inverse[0] < 1e50
        return not self.mean.any(), float(inverse[0]) if same else None

    def log_density(self, x: Array) -> float:
        centred, common = self._shortcuts  # each call into NumPy is a good part of a cheap step
        gap = x if centred else x - self.mean
        if common is not None:
            return self.log_scale - 0.5 * common * common * float(gap.dot(gap))
        inverse = self.inverse_root
        z = gap * inverse if inverse.ndim == 1 else inverse.dot(gap)
        return self.log_scale - 0.5 * float(z.dot(z))

    def gradient(self, x: Array) -> Array:
        centred, common = self._shortcuts
        if common is not None:
            return (x if centred else x - self.mean) * (-common * common)
        inverse, gap = self.inverse_root, self.mean - x
        return gap * inverse * inverse if inverse.ndim == 1 else inverse.dot(gap).dot(inverse)


def transform(root: Array, z: Array) -> Array:
    """Apply a diagonal or dense matrix to a vector, or to each row."""
    return z * root if root.ndim == 1 else z.dot(root.T)


def covariance_root(value: Any, name: str) -> Array:
    """The root of a covariance given as a number, a diagonal or a matrix. At least 1-D."""
    covariance = np.atleast_1d(as_array(value, name))
    if covariance.ndim == 1:
        if (covariance <= 0).any():
            raise ValueError(f"{name} is not positive definite: every variance must be above 0")
        return np.sqrt(covariance)
    if covariance.ndim != 2 or covariance.shape[0] != covariance.shape[1]:
        raise ValueError(f"{name} must be a square matrix, but has shape {covariance.shape}")
    scale = np.sqrt(np.abs(np.diag(covariance)))
    if (np.abs(covariance - covariance.T) > 1e-7 * np.outer(scale, scale)).any():
        raise ValueError(
            f"{name} is not symmetric, so not positive definite: pass the covariance, not its root"
        )
    try:
        root = np.linalg.cholesky(covariance)
    except np.linalg.LinAlgError:
        raise ValueError(
            f"{name} is not positive definite (smallest eigenvalue "
            f"{np.linalg.eigvalsh(covariance)[0]:.3g}): add a little to its diagonal, "
            "or drop the entries that repeat others"
        ) from None
    return root if np.tril(root, -1).any() else np.diag(root).copy()


def sized(values: Array, size: int, name: str, what: str) -> Array:
    """A mean or root for `size` entries, from one of that size or from a single number."""
    if values.size == 1:
        return np.full(size, values.item())
    if values.shape[0] != size:
        raise ValueError(
            f"{name} has shape {values.shape}, but there are {size} {what}: "
            f"give one number, or {size}"
        )
    return values
