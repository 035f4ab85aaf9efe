"""What a learnt level knows of the level above it: a patch of regressions around each mode."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ...checks import Array
from ..gaussian import Gaussian
from ..support import Support
from .ceiling import ABOVE_THE_SOLVES, Ceiling
from .failures import Failures
from .regression import Regression, View

_REACH = 2.0  # from the nearest solve, in radii of the posterior, beyond which density fades
_LARGEST_LOG, _TINY = 300.0, 1e-300
_LEAST_TRUST = 0.02  # where solves seem to fail


@dataclass(frozen=True, eq=False)
class Inputs:
    """Parameters as a model is likely to be smooth in them. That is not so of free coordinates."""

    support: Support | None
    logarithms: bool = False  # of the distances of parameters from their only bound
    decades: bool = False  # logarithms of positive parameters whose two bounds are decades apart

    @cached_property
    def _logged(self) -> tuple[np.ndarray, Array, Array]:
        """Their positions, and the ends and signs of the distances whose logarithms are taken."""
        support = self.support
        assert support is not None
        at = np.flatnonzero(support.one_sided & self.logarithms | support.wide & self.decades)
        above = np.isfinite(support.low)
        ends = np.where(support.wide, 0.0, np.where(above, support.low, support.high))
        return at, ends[at], np.where(above, 1.0, -1.0)[at]

    @cached_property
    def _changed(self) -> tuple[np.ndarray, np.ndarray] | None:
        if self.support is None:
            return None
        logged, turned = self._logged[0], np.flatnonzero(self.support.turn)
        return (logged, turned) if logged.size or turned.size else None

    def __call__(self, theta: Array) -> Array:
        if self._changed is None or self.support is None:
            return theta
        (logged, turned), inputs, support = self._changed, theta.copy(), self.support
        if logged.size:
            _, ends, signs = self._logged
            inputs[..., logged] = np.log(np.maximum(signs * (theta[..., logged] - ends), _TINY))
        if turned.size:
            low, width = support.low[turned], support.high[turned] - support.low[turned]
            inputs[..., turned] = ((theta[..., turned] - low) / width - support.turn[turned]) % 1
        return inputs

    def pulled_back(self, theta: Array, gradient: Array) -> Array:
        """A gradient by the inputs, as one by the parameters."""
        if self._changed is None or self.support is None:
            return gradient
        (logged, turned), slopes = self._changed, np.ones(theta.size)
        low, high = self.support.low, self.support.high
        slopes[logged] = 1 / (theta[logged] - self._logged[1])
        slopes[turned] = 1 / (high - low)[turned]
        return slopes * gradient


@dataclass(frozen=True, eq=False)
class Patch:
    outputs: Regression  # the predictions, or what a log density has beyond that of `shape`
    qoi: Regression | None = None
    failures: Failures | None = None
    shape: Gaussian | None = None  # only for a plain density
    top: float = 0.0  # its highest log density
    logarithmic: bool = False  # it has learnt the logarithms of predictions that must be positive
    ceiling: Ceiling | None = None  # without one, `top` serves everywhere

    def __call__(self, view: View, nearest: Any) -> tuple[Array, Any]:
        """The outputs, and the log of the factor by which they are distrusted.

        `nearest` is the squared distance to the nearest solve.
        """
        values = self.outputs.value(view)
        if self.logarithmic:
            values = np.exp(np.clip(values, -_LARGEST_LOG, _LARGEST_LOG))
        if self.shape is not None:
            white = self.shape.whiten(view.inputs)
            squares = np.vecdot(white, white)
            highest = self.ceiling(squares**0.5) if self.ceiling else self.top + ABOVE_THE_SOLVES
            values = np.minimum(values[..., 0] - 0.5 * squares, highest)
        # Far from all solves a regression can say anything, and would make modes of its own.
        beyond = nearest**0.5 - _REACH
        trust = -(1 + view.inputs.shape[-1] / 2) * beyond * beyond * (beyond > 0)
        if self.failures is not None:
            # In doubt it offers the place: a rejection costs less than a chain that sticks there.
            chance = self.failures.chance(view.placed, nearest)
            trust = trust + np.log(_LEAST_TRUST + np.sqrt(chance))
        return values, trust

    def gradient(self, view: View, closest: int, outputs: Array, weights: Array) -> Array:
        """Of `weights @ outputs` and the distrust. It only steers paths, and omits failures."""
        regression, nearest = self.outputs, view.squares[closest]
        gradient = regression.gradient(
            view.inputs, weights * outputs if self.logarithmic else weights, view
        )
        if self.shape is not None:
            inwards, white = self.shape.gradient(view.inputs), self.shape.whiten(view.inputs)
            gradient, radius = gradient + inwards, np.vecdot(white, white) ** 0.5
            if self.ceiling and radius > 0 and outputs >= self.ceiling(radius):
                gradient = self.ceiling.fall(radius) / radius * inwards
        if nearest > _REACH**2:
            away = (view.placed - regression.nodes[closest]).dot(regression.metric)
            gradient = gradient - (2 + view.inputs.size) * (1 - _REACH / nearest**0.5) * away
        return gradient


class Emulated(NamedTuple):
    """One point, with what its gradient needs."""

    theta: Array
    outputs: Array
    trust: float
    patch: Patch
    view: View
    closest: int  # node


@dataclass(frozen=True, eq=False)
class Emulator:
    inputs: Inputs
    patches: list[Patch]
    extremes: Array | None = None  # the least and greatest of each prediction that had a density

    def __call__(self, theta: Array) -> Emulated:
        """As `Patch` does, by the patch with the nearest solve."""
        nearest, closest, patch, view = self._nearest(self.inputs(theta))
        outputs, trust = patch(view, nearest)
        return Emulated(theta, outputs, float(trust), patch, view, closest)

    def gradient(self, at: Emulated, weights: Array) -> Array:
        gradient = at.patch.gradient(at.view, at.closest, at.outputs, weights)
        return self.inputs.pulled_back(at.theta, gradient)

    def chances(self, thetas: Array, patch: int) -> Array:
        """That a solve succeeds, at each row."""
        own = self.patches[patch]
        if own.failures is None:
            return np.ones(len(thetas))
        view = own.outputs.view(self.inputs(thetas))
        return own.failures.chance(view.placed, view.squares.min(axis=1))

    def of_rows(self, thetas: Array) -> tuple[Array, Array]:
        views, nearest = self._views(thetas)
        if len(views) == 1:
            return self.patches[0](views[0], nearest[0])
        owners, results = nearest.argmin(axis=0), []
        for at, patch in enumerate(self.patches):
            results.append(patch(views[at].rows(owners == at), nearest[at, owners == at]))
        order = owners.argsort(kind="stable").argsort()
        values, trust = (np.concatenate(parts)[order] for parts in zip(*results, strict=True))
        return values, trust

    def gaps(self, thetas: Array) -> Array:
        """The distance of each row from the nearest solve."""
        return self._views(thetas)[1].min(axis=0) ** 0.5

    @property
    def has_qoi(self) -> bool:
        return self.patches[0].qoi is not None

    def qoi(self, theta: Array) -> Array:
        inputs = self.inputs(theta)
        patch = self._nearest(inputs)[2] if len(self.patches) > 1 else self.patches[0]
        assert patch.qoi is not None
        return patch.qoi(inputs)

    def _views(self, thetas: Array) -> tuple[list[View], Array]:
        """By patch, with the squared distance of each row from its nearest solve."""
        inputs = self.inputs(thetas)
        views = [patch.outputs.view(inputs) for patch in self.patches]
        return views, np.array([view.squares.min(axis=1) for view in views])

    def _nearest(self, inputs: Array) -> tuple[float, int, Patch, View]:
        best = None
        for patch in self.patches:
            view = patch.outputs.view(inputs)
            closest = int(view.squares.argmin())  # several times quicker than min()
            nearest = float(view.squares[closest])
            if best is None or nearest < best[0]:
                best = nearest, closest, patch, view
        assert best is not None
        return best
