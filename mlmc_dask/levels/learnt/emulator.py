"""What a learnt level knows of the level above it: a patch of regressions around each mode."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...checks import Array
from ..gaussian import Gaussian
from ..support import Support
from .failures import Failures
from .regression import Regression

_REACH = 2.0  # from the nearest solve, in radii of the posterior, beyond which density fades
_ABOVE_THE_TOP = 2.0
_LARGEST_LOG = 300.0
_LEAST_TRUST = 0.02  # where solves seem to fail


@dataclass(frozen=True, eq=False)
class Inputs:
    """Parameters as a model is likely to be smooth in them. That is not so of free coordinates."""

    support: Support | None
    logarithms: bool = False  # of the distances of parameters from their only bound

    @cached_property
    def _changed(self) -> tuple[np.ndarray, np.ndarray] | None:
        if self.support is None:
            return None
        logged = np.flatnonzero(self.support.one_sided & self.logarithms)
        turned = np.flatnonzero(self.support.turn)
        return (logged, turned) if logged.size or turned.size else None

    def __call__(self, theta: Array) -> Array:
        if self._changed is None or self.support is None:
            return theta
        (logged, turned), inputs, support = self._changed, theta.copy(), self.support
        if logged.size:
            inputs[..., logged] = support.free(theta)[..., logged]
        if turned.size:
            low, width = support.low[turned], support.high[turned] - support.low[turned]
            inputs[..., turned] = ((theta[..., turned] - low) / width - support.turn[turned]) % 1
        return inputs

    def slopes(self, theta: Array) -> Array | float:
        """Of each input, with respect to its parameter."""
        if self._changed is None or self.support is None:
            return 1.0
        (logged, turned), slopes = self._changed, np.ones(theta.size)
        low, high = self.support.low, self.support.high
        slopes[logged] = 1 / (theta - np.where(np.isfinite(low), low, high))[logged]
        slopes[turned] = 1 / (high - low)[turned]
        return slopes


@dataclass(frozen=True, eq=False)
class Patch:
    outputs: Regression  # the predictions, or what a log density has beyond that of `shape`
    qoi: Regression | None = None
    failures: Failures | None = None
    shape: Gaussian | None = None  # only for a plain density
    top: float = 0.0  # its highest log density
    logarithmic: bool = False  # it has learnt the logarithms of predictions that must be positive

    def __call__(self, inputs: Array, squares: Array, nearest: Array) -> tuple[Array, Array]:
        """The outputs, and the log of the factor by which they are distrusted."""
        values = self.outputs(inputs, squares)
        if self.logarithmic:
            values = np.exp(np.clip(values, -_LARGEST_LOG, _LARGEST_LOG))
        if self.shape is not None:
            white = self.shape.whiten(inputs)
            values = values[..., 0] - 0.5 * np.vecdot(white, white)
            values = np.minimum(values, self.top + _ABOVE_THE_TOP)
        # Far from all solves a regression can say anything, and would make modes of its own.
        beyond = np.maximum(nearest**0.5 - _REACH, 0)
        trust = -(1 + inputs.shape[-1] / 2) * beyond * beyond
        if self.failures is not None:
            # In doubt it offers the place: a rejection costs less than a chain that sticks there.
            chance = self.failures.chance(self.outputs.placed(inputs), nearest)
            trust = trust + np.log(_LEAST_TRUST + np.sqrt(chance))
        return values, trust

    def gradient(self, inputs: Array, squares: Array, weights: Array) -> Array:
        """Of `weights @ outputs` and the distrust. It only steers paths, and omits failures."""
        regression, closest = self.outputs, squares.argmin()
        if self.logarithmic:
            weights = weights * self(inputs, squares, squares[closest])[0]
        gradient = regression.gradient(inputs, weights, squares)
        if self.shape is not None:
            gradient = gradient + self.shape.gradient(inputs)
        if squares[closest] > _REACH**2:
            away = (regression.placed(inputs) - regression.nodes[closest]).dot(regression.metric)
            gradient = gradient - (2 + inputs.size) * (1 - _REACH / squares[closest] ** 0.5) * away
        return gradient


@dataclass(frozen=True, eq=False)
class Emulator:
    inputs: Inputs
    patches: list[Patch]
    extremes: Array | None = None  # the least and greatest of each prediction that had a density

    def __call__(self, theta: Array) -> tuple[Array, Array]:
        """As `Patch` does, by the patch with the nearest solve."""
        inputs = self.inputs(theta)
        patch, squares = self._nearest(inputs)
        return patch(inputs, squares, squares.min())

    def gradient(self, theta: Array, weights: Array) -> Array:
        inputs = self.inputs(theta)
        patch, squares = self._nearest(inputs)
        return patch.gradient(inputs, squares, weights) * self.inputs.slopes(theta)

    def chances(self, thetas: Array, patch: int) -> Array:
        """That a solve succeeds, at each row."""
        inputs, own = self.inputs(thetas), self.patches[patch]
        if own.failures is None:
            return np.ones(len(thetas))
        nearest = own.outputs.squares(inputs).min(axis=1)
        return own.failures.chance(own.outputs.placed(inputs), nearest)

    def of_rows(self, thetas: Array) -> tuple[Array, Array]:
        inputs = self.inputs(thetas)
        squares = [patch.outputs.squares(inputs) for patch in self.patches]
        nearest = np.array([one.min(axis=1) for one in squares])
        owners, results = nearest.argmin(axis=0), []
        for at, patch in enumerate(self.patches):
            own = owners == at
            results.append(patch(inputs[own], squares[at][own], nearest[at, own]))
        order = owners.argsort(kind="stable").argsort()
        values, trust = (np.concatenate(parts)[order] for parts in zip(*results, strict=True))
        return values, trust

    def gaps(self, thetas: Array) -> Array:
        """The distance of each row from the nearest solve."""
        inputs = self.inputs(thetas)
        return np.min([p.outputs.squares(inputs).min(axis=1) for p in self.patches], axis=0) ** 0.5

    @property
    def has_qoi(self) -> bool:
        return self.patches[0].qoi is not None

    def qoi(self, theta: Array) -> Array:
        inputs = self.inputs(theta)
        patch = self._nearest(inputs)[0] if len(self.patches) > 1 else self.patches[0]
        assert patch.qoi is not None
        return patch.qoi(inputs)

    def _nearest(self, inputs: Array) -> tuple[Patch, Array]:
        found = [(patch, patch.outputs.squares(inputs)) for patch in self.patches]
        return found[0] if len(found) == 1 else min(found, key=lambda one: one[1].min())
