"""The mass matrix of a Hamiltonian method, learnt from how gradients change along its paths.

Its inverse is the geometric mean of the covariance of the moves and the inverse covariance of the
gradients' changes, which minimises the sum of both once they are whitened (Seyboldt, Carlson and
Carpenter's nutpie does so with draws). That is exact for a Gaussian after as many paths as there
are parameters. Changes, unlike draws, know nothing of a far start or of the gaps between modes.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ...checks import Array
from ...levels.gaussian import transform

DENSE_UP_TO = 256  # parameters
_MOST_AXES = 128
_NOTABLE = 1.5  # a width along an axis, or its inverse, from which on a low-rank matrix keeps it
_OUTLIER = 4.0  # times the median length
_CARRIED = 0.8
_LARGEST_RESCALING = 1e6

Stretch = tuple[Array, Array, Array]
"""Scales for the coordinates, then orthonormal columns, and the widths along those."""


class Mass:
    """A root of the inverse mass matrix: `root`, times a low-rank `stretch` if there is one."""

    def __init__(self, root: Array, stretch: Stretch | None = None) -> None:
        self.root, self.stretch = root, stretch
        self.colour: Callable[[Array], Array] = root.__mul__ if root.ndim == 1 else root.dot
        self.pull: Callable[[Array], Array] = root.__mul__ if root.ndim == 1 else root.T.dot
        if stretch is not None:
            scales, axes, widths = stretch
            colour, pull, gains = self.colour, self.pull, widths - 1

            def along_axes(z: Array) -> Array:
                return z + axes.dot(gains * z.dot(axes))

            self.colour = lambda z: colour(scales * along_axes(z))
            self.pull = lambda gradient: along_axes(scales * pull(gradient))

    def learnt(self, moves: Array, changes: Array, doubt: float) -> Mass:
        """From a row for each path. The present matrix counts for `doubt` paths."""
        root, dense = self.root, len(self.root) <= DENSE_UP_TO
        try:
            with np.errstate(all="ignore"):
                moves = moves / root if root.ndim == 1 else np.linalg.solve(root, moves.T).T
                rows = [_carried(_tamed(part)) for part in (moves, transform(root.T, changes))]
                stretch = _best_stretch(rows[0], rows[1], doubt if dense else 1.0)
        except np.linalg.LinAlgError:
            return self
        scales, axes, widths = stretch
        if not all(np.isfinite(part).all() for part in stretch) or not widths.min() > 0:
            return self
        if dense:
            inner = scales[:, None] * (np.eye(len(root)) + (axes * (widths - 1)) @ axes.T)
            return Mass(root[:, None] * inner if root.ndim == 1 else root @ inner)
        strengths = np.abs(np.log(widths))
        kept = np.argsort(-strengths)[: min(_MOST_AXES, (strengths > np.log(_NOTABLE)).sum())]
        return Mass(root, (scales, np.ascontiguousarray(axes[:, kept]), widths[kept]))


def pooled_root(roots: Sequence[Array]) -> Array:
    """Of several chains' dense matrices, by the same geometric mean."""
    first = roots[0]
    try:
        relative = np.array([np.linalg.solve(first, root) for root in roots])
        axes, widths = _geometric_mean(
            np.hstack(list(relative)).T, np.vstack(list(np.linalg.inv(relative))), 0.0
        )
    except np.linalg.LinAlgError:
        return first
    root = first @ (axes * widths) @ axes.T
    return root if np.isfinite(root).all() and widths.min() > 0 else first


def _tamed(rows: Array) -> Array:
    """So that one path far out in a tail, or deep in a funnel, does not decide."""
    lengths = np.linalg.norm(rows, axis=1, keepdims=True)
    return rows * np.fmin(1.0, _OUTLIER * np.median(lengths) / lengths)


def _carried(rows: Array) -> Array:
    """Sums over the last few paths also show directions that one alone does not cross."""
    sums = rows.copy()
    for at in range(1, len(sums)):
        sums[at] += _CARRIED * sums[at - 1]
    return sums


def _best_stretch(moves: Array, changes: Array, doubt: float) -> Stretch:
    """Scaling the coordinates mends many widths at once, but spoils all for one stiff direction.

    With too few paths to undo that, half of them choose for the other half.
    """

    def loss(rescale: bool) -> Any:
        scales, axes, widths = _stretch(moves[::2], changes[::2], doubt, rescale)
        x, g = moves[1::2] / scales, changes[1::2] * scales
        gains = (x @ axes) ** 2 @ (widths**-2 - 1) + (g @ axes) ** 2 @ (widths**2 - 1)
        return (x * x).sum() + (g * g).sum() + gains.sum()

    enough = len(moves) > 4 * moves.shape[1]
    return _stretch(moves, changes, doubt, enough or loss(True) < loss(False))


def _stretch(moves: Array, changes: Array, doubt: float, rescale: bool) -> Stretch:
    scales = np.ones(moves.shape[1])
    if rescale:
        ratios = ((moves**2).sum(axis=0) / (changes**2).sum(axis=0)) ** 0.25
        # Where the gradient has not changed, as on a plateau, only a cautious guess is possible.
        scales = np.nan_to_num(ratios, nan=1.0, posinf=2.0)
        scales = scales.clip(1 / _LARGEST_RESCALING, _LARGEST_RESCALING)
        moves, changes = moves / scales, changes * scales
    ridge = doubt * float(np.mean(moves**2))
    mean = _geometric_mean if len(scales) <= DENSE_UP_TO else _from_scratch
    if 2 * len(moves) >= moves.shape[1]:
        return scales, *mean(moves, changes, ridge)
    span = np.linalg.qr(np.vstack([moves, changes]).T)[0]
    axes, widths = mean(moves @ span, changes @ span, ridge)
    return scales, span @ axes, widths


def _from_scratch(moves: Array, changes: Array, ridge: float) -> tuple[Array, Array]:
    """The ridge drowns the tiny moves in a stiff direction, so a second pass mends the first."""
    axes, widths = _geometric_mean(moves, changes, ridge)
    inner, gains = _geometric_mean(moves @ axes / widths, changes @ axes * widths, ridge)
    axes, widths, _ = np.linalg.svd((axes * widths) @ (inner * gains))
    return axes, widths


def _geometric_mean(moves: Array, changes: Array, ridge: float) -> tuple[Array, Array]:
    """Axes and widths of the matrix S with S (changes' changes) S = moves' moves."""
    padding = np.sqrt(ridge) * np.eye(moves.shape[1])
    # Triangles in place of the products keep the digits of widths that are far apart.
    spread: Any = np.linalg.qr(np.vstack([moves, padding]), mode="r")
    stiffness: Any = np.linalg.qr(np.vstack([changes, padding]), mode="r")
    left, values, _ = np.linalg.svd(spread @ stiffness.T)
    axes, widths, _ = np.linalg.svd(spread.T @ left / np.sqrt(values))
    return axes, widths
