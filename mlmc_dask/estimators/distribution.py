"""Estimates of the QoI's distribution function on the finest level, with their errors.

Each is a sum of point masses, some of which may be negative. Draws come as one array for each
family, by (chain, draw, component), and all components are treated at once.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import expit, ndtr, ndtri

from ..checks import Array
from ..thresholds import RARE_CORRECTION
from .influence import Influence, Stretch

_NEAR, _FAR = 1.96, 4.0  # standard errors
_LEAST_BEYOND = 2.0  # draws of the finest level
_ROUNDING = 1e-10
_WORTH_A_CONTROL = 0.7  # of the finest draws' own error in a moment, which the sum's must be under
_UNSEEN_FLIPS = 2.0

Inverse = Callable[[Array | float], Array]


@dataclass(frozen=True, eq=False)
class Masses:
    """Draws of one level. Each is split between one or more outcomes, along the third axis."""

    stretches: list[Stretch]
    values: list[Array]  # (chain, draw, outcome, component)
    shares: list[Array]  # (chain, draw, outcome, 1)

    @classmethod
    def whole(cls, stretches: list[Stretch], values: list[Array]) -> Masses:
        shares: list[Array] = [np.ones((*one.shape[:2], 1, 1)) for one in values]
        return cls(stretches, [one[:, :, None] for one in values], shares)

    @property
    def count(self) -> int:
        return sum(one.shape[0] * one.shape[1] for one in self.values)

    def below(self, threshold: Array) -> tuple[Array, Influence]:
        pairs = zip(self.values, self.shares, strict=True)
        shares = [(share * (values <= threshold)).sum(axis=2) for values, share in pairs]
        return Influence.of_mean(self.stretches, shares)


class Rung(NamedTuple):
    """A level's draws, and those of the level below that it was offered."""

    own: Masses
    offers: Masses | None = None
    imbalance: float = 0.0  # the mean square of the gap between the chances of two outcomes
    gap: Array | float = 0.0  # between the two levels' QoIs at one point, in spreads

    @classmethod
    def of_swaps(
        cls, stretches: list[Stretch], sides: list[Array], log_alphas: list[Array]
    ) -> Rung:
        """Averaged over both outcomes of each swap. `sides` are in the order of `SIDES`."""
        chances: list[Array] = [expit(np.stack([-one, one], axis=2)) for one in log_alphas]
        own = Masses(stretches, [one[:, :, :2] for one in sides], chances)
        offers = Masses(stretches, [one[:, :, :1:-1] for one in sides], chances)
        fine, coarse = (_flat([one[:, :, side] for one in sides]) for side in (0, 2))
        spread = fine.std(axis=0)
        gap = np.abs(fine - coarse).mean(axis=0) / np.where(spread > 0, spread, np.inf)
        return cls(own, offers, float(np.mean((1 - 2 * _flat(chances)) ** 2)), gap)


def telescoped(ladder: Sequence[Rung], probabilities: Array) -> tuple[Array, Array]:
    """Quantiles and their errors, by (probability, component).

    As for the variance, a level's estimate is F - b (C - S): F from its own draws, C from its
    offers, and S the estimate for the level below. b = 0 leaves the finest draws alone, so the
    best b is no worse than those.
    """
    parts = [ladder[0].own, *(one for r in ladder[1:] for one in (r.own, r.offers) if one)]
    points = _Points(np.concatenate([_flat(part.values) for part in parts]))
    masses = [_flat(part.shares) / part.count for part in parts]

    def inverse_with(slopes: Sequence[Array | float]) -> Inverse:
        factors = [ones := np.ones(points.width)]
        for slope in slopes:
            factors = [*(slope * factor for factor in factors), ones, -slope * ones]
        return points.inverse(np.concatenate(list(map(np.multiply, masses, factors))))

    pilot, found = inverse_with([1.0] * (len(ladder) - 1)), []
    for probability in probabilities:
        slopes = _sum(ladder, probability, pilot(probability))[0]
        inverse = inverse_with(slopes)
        squared = _sum(ladder, probability, inverse(probability), slopes)[1]
        found.append(_inverted(inverse, probability, squared, ladder[-1].own.count))
    return _by_probability(found)


def _sum(
    ladder: Sequence[Rung], probability: float, threshold: Array, given: Sequence[Array] = ()
) -> tuple[list[Array], Array]:
    """The best b of each level unless they are given, and the squared error at the threshold."""
    share, below = ladder[0].own.below(threshold)
    unseen, slopes = _lacking(probability, share, ladder[0].own.count), []
    for at, rung in enumerate(ladder[1:]):
        assert rung.offers is not None
        share, own = rung.own.below(threshold)
        control = rung.offers.below(threshold)[1] - below
        lacking = _lacking(probability, share, rung.own.count)
        unseen = unseen + _unseen_corrections(rung, probability, lacking)
        if given:
            slope = given[at]
        else:  # the error is a parabola in b, which three values fix
            bend = control.squared_error()
            common = (own.squared_error() + bend - (own - control).squared_error()) / 2
            with np.errstate(invalid="ignore"):
                slope = np.clip(np.nan_to_num((common + lacking) / (bend + lacking + unseen)), 0, 1)
        below, unseen = own - control * slope, slope**2 * unseen + (1 - slope) ** 2 * lacking
        slopes.append(slope)
    return slopes, below.squared_error() + unseen


def _lacking(probability: float, share: Array, count: int) -> Array:
    """The squared error that draws fail to show if too few of them lie beyond the threshold."""
    return np.maximum(probability * (1 - probability) - share * (1 - share), 0) / count


def _unseen_corrections(rung: Rung, probability: float, lacking: Array) -> Array:
    """A correction is large only at a lopsided swap, or where just one level passes the threshold.

    Both may be too rare to have been seen, so each is charged at the size that is to be expected.
    """
    count, variance = rung.own.count, probability * (1 - probability)
    flips = rung.gap * _normal_density(ndtri(probability))
    events = np.minimum(2 * count * flips, _UNSEEN_FLIPS) + variance / 4
    events += min(RARE_CORRECTION**2 * rung.imbalance, 1.0)
    return events / count**2 + 2 * lacking * np.minimum(rung.imbalance + flips / variance, 1)


class Moments(NamedTuple):
    """Of the QoI, as the multilevel sums give them."""

    mean: Array
    stderr: Array
    variance: Array
    variance_stderr: Array


def calibrated(
    stretch: Stretch, draws: Array, known: Moments | None, probabilities: Array
) -> tuple[Array, Array]:
    """The same from the finest draws, weighted to have the moments that are known better.

    This is the regression estimator, in the form of Deville and Särndal (1992).
    """
    count, flat = draws.shape[0] * draws.shape[1], _flat([draws])
    controls = _controls(stretch, draws, known) if known else []
    points, even = _Points(flat), np.full(flat.shape, 1 / count)
    plain = tilted = points.inverse(even)
    if controls:
        tilt = np.sum([_flat([one.values]) * one.excess for one in controls], axis=0)
        tilted = points.inverse(even - tilt / count)

    def estimate(inverse: Inverse, probability: float, used: list[_Control]) -> Array:
        below = 1.0 * (draws <= inverse(probability))
        slopes = [(below * one.values).mean(axis=(0, 1)) for one in used]
        rest = below - sum(s * one.values for s, one in zip(slopes, used, strict=True))
        share, influence = Influence.of_mean([stretch], [rest])
        # How the moments' errors go together is not known, so the worst is assumed.
        borrowed = sum(np.abs(s) * one.error for s, one in zip(slopes, used, strict=True))
        squared = influence.squared_error() + borrowed**2 + _lacking(probability, share, count)
        return np.array([*_inverted(inverse, probability, squared, count), squared])

    found = []
    for probability in probabilities:
        best = estimate(plain, probability, [])
        if controls:
            helped = estimate(tilted, probability, controls)
            best = np.where(helped[2] < best[2], helped, best)
        found.append((best[0], best[1]))
    return _by_probability(found)


class _Control(NamedTuple):
    values: Array  # of the draws, with mean 0 and variance 1; all nought where it is of no use
    excess: Array  # of their mean over the known one, on that scale
    error: Array  # of the known mean


def _controls(stretch: Stretch, draws: Array, known: Moments) -> list[_Control]:
    """The QoI, and the part of its square that does not go with it."""
    with np.errstate(all="ignore"):
        gaps = draws - known.mean
        first = _control(stretch, gaps, known.stderr)
        squares = gaps * gaps - known.variance
        slope = (squares * first.values).mean(axis=(0, 1))
        rest = squares - slope * (first.values + first.excess)
        error = np.where(
            first.error > 0, known.variance_stderr + np.abs(slope) * first.error, np.inf
        )
        return [one for one in (first, _control(stretch, rest, error)) if one.error.any()]


def _control(stretch: Stretch, values: Array, error: Array) -> _Control:
    mean, influence = Influence.of_mean([stretch], [np.nan_to_num(values)])
    useful = error < _WORTH_A_CONTROL * np.sqrt(influence.squared_error())
    scaled = (one / values.std(axis=(0, 1)) for one in (values - mean, mean, error))
    return _Control(*(np.where(useful, one, 0.0) for one in scaled))


class _Points:
    """Places of masses, by (point, component)."""

    def __init__(self, values: Array) -> None:
        self._order, self.width = np.argsort(values, axis=0), values.shape[1]
        self._sorted = np.take_along_axis(values, self._order, axis=0)
        rows = np.arange(len(values))[:, None]
        ends = np.where(np.diff(self._sorted, axis=0, append=np.inf) != 0, rows, rows[-1])
        self._last_equal = np.minimum.accumulate(ends[::-1], axis=0)[::-1]

    def inverse(self, masses: Array) -> Inverse:
        """Counting the points below a probability sorts a sum that does not always rise."""
        sums = np.cumsum(np.take_along_axis(masses, self._order, axis=0), axis=0)
        sums = np.take_along_axis(sums, self._last_equal, axis=0)

        def place(probability: Array | float) -> Array:
            rows = np.minimum(np.count_nonzero(sums < probability, axis=0), len(sums) - 1)
            return self._sorted[rows, np.arange(self.width)]

        return lambda p: (place(p - _ROUNDING) + place(p + _ROUNDING)) / 2


def _inverted(
    inverse: Inverse, probability: float, squared: Array, count: int
) -> tuple[Array, Array]:
    """The error follows Woodruff (1952): from the quantiles that lie some errors to either side.

    The longer of the near sides allows for a gap between modes, and the far ones for draws that
    lie close together by chance.
    """
    score, tail = ndtri(probability), min(probability, 1 - probability)
    value, error = inverse(probability), np.sqrt(squared) / _normal_density(score)
    # No side reaches past the last of so many effective draws.
    last = -ndtri(np.minimum(0.6 * squared / (tail * (1 - tail)), tail / 2))

    def side(errors: float) -> Array:
        step = np.clip(score + errors * error, -last, last) - score
        return (inverse(ndtr(score + step)) - value) * error / np.where(step == 0, 1, step)

    stderr = np.max([side(-_NEAR), side(_NEAR), (side(-_FAR) + side(_FAR)) / 2], axis=0)
    reached = (squared <= tail**2) & (count * tail >= _LEAST_BEYOND)
    return value, np.where(reached, stderr, np.inf)


def _normal_density(score: float) -> float:
    return np.exp(-0.5 * score**2) / np.sqrt(2 * np.pi)


def _by_probability(found: list[tuple[Array, Array]]) -> tuple[Array, Array]:
    return np.array([value for value, _ in found]), np.array([error for _, error in found])


def _flat(parts: Sequence[Array]) -> Array:
    return np.concatenate([one.reshape(-1, one.shape[-1]) for one in parts])
