"""The integral of prior times likelihood on the finest level.

It is a product of bridges. The first is from a fitted mixture to one level, as coarse as can be,
and takes fresh solves of that level. Each further one is from a level to the next, and takes only
the densities that the finer chain's steps have computed.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..checks import Array
from ..control.record import Record
from ..estimators.bridge import bridge
from ..estimators.diagnostics import effective_size
from ..estimators.influence import Influence
from ..estimators.reference import fit_reference, log_reference
from ..levels.gaussian import Gaussian
from ..levels.questions import Answer, Question
from ..levels.support import Support
from ..levels.traits import Traits
from ..mcmc.mixture import Mixture
from ..mcmc.random_stream import EVIDENCE, generator
from .kept import Kept

Solve = Callable[[list[Question]], list[Answer]]

_NORMALISED = ("inverse", "posterior")
_MOST_PARAMETERS = 2000  # for which dense covariances are fitted
_MOST_DRAWS, _MOST_NUMBERS, _MOST_EXCHANGES = 16_000, 1 << 21, 200_000
_LEAST_DRAWS = 6  # of each chain
_TRAINING = 1 / 3  # of the draws, which shape the mixture and so stay out of the bridge
_LEAST_SOLVES, _MOST_SOLVES, _SHARE_OF_FINE_SOLVES = 64, 4000, 0.1
_QUESTIONS = 64
_LEAST_SHARED = 3.0  # draws, below which a bridge's spread says nothing of its error


class Evidence(NamedTuple):
    """A natural logarithm, and its standard error."""

    value: float
    stderr: float


class _Link(NamedTuple):
    log_ratio: float
    influence: Influence
    own_squares: float  # of fresh draws, and of one draw on each side unlike any seen
    shared: float


def refuse_without_evidence(record: Record, traits: list[Traits]) -> None:
    if traits and traits[-1].kind == "forward":
        raise ValueError("An ml.ForwardProblem has no data, and so no evidence")
    if traits and traits[-1].kind not in _NORMALISED:
        raise ValueError(
            "The evidence needs the density's constant, which is unknown for an ml.Density or a "
            "log_density of your own: make the finest level an ml.InverseProblem, or "
            "ml.Posterior(log_likelihood, prior)"
        )
    finest = record.collectors.get(record.choices.finest)
    if finest is None or not finest.means or finest.steps < _LEAST_DRAWS:
        raise ValueError("The finest level has too few draws for the evidence: sample more")


def log_evidence(folder: Path, record: Record, traits: list[Traits], solve: Solve) -> Evidence:
    """The error is infinite if two ends of a bridge have hardly a draw in common."""
    base = _base_level(folder, record)
    links = [_from_mixture(folder, record, base, traits[base], solve)]
    links += [_from_below(folder, record, k) for k in record.choices.in_use if k > base]
    value = sum(link.log_ratio for link in links)
    if min(link.shared for link in links) < _LEAST_SHARED:
        return Evidence(value, math.inf)
    shared = sum((link.influence for link in links), Influence()).squared_error().item()
    return Evidence(value, math.sqrt(shared + sum(link.own_squares for link in links)))


def _base_level(folder: Path, record: Record) -> int:
    """The coarsest with draws of its own posterior, from which exchanges lead to the finest."""
    choices, base = record.choices, record.choices.finest
    for level in reversed(choices.in_use[:-1] if choices.exchanges else []):
        enough = _draws_of(folder, record, level).has_for_each_chain(_LEAST_DRAWS)
        if choices.dimensions[level] != choices.dimensions[base] or not enough:
            break
        base = level
    if choices.dimensions[base] > _MOST_PARAMETERS:
        raise ValueError(
            f"The evidence needs a Gaussian fit to {choices.dimensions[base]:,} parameters, and "
            f"the limit is {_MOST_PARAMETERS:,}"
        )
    return base


def _from_below(folder: Path, record: Record, level: int) -> _Link:
    kept = Kept(folder, record, level, _MOST_EXCHANGES)
    ratios = kept.read("log_ratios")
    found = bridge([one[..., :1] for one in ratios], [one[..., 1:2] for one in ratios])
    influences = [up + low for up, low in zip(found.upper, found.lower, strict=True)]
    influence = Influence.of(kept.stretches, influences)
    return _Link(found.log_ratio, influence, kept.count**-2.0, found.shared)


def _from_mixture(folder: Path, record: Record, level: int, traits: Traits, solve: Solve) -> _Link:
    frame, kept = _Frame(record, traits), _draws_of(folder, record, level)
    thetas, densities = kept.read("theta"), _log_densities(record, kept)
    mixture = _mixture(folder, record, level, frame)
    stretches, upper = [], []
    for stretch, theta, density in zip(kept.stretches, thetas, densities, strict=True):
        first = int(_TRAINING * theta.shape[1])
        stretches.append(stretch.after(first / theta.shape[1]))
        upper.append(frame.log_ratios(density[:, first:], frame.free(theta[:, first:]), mixture))

    rng = generator(record.choices.seed, (EVIDENCE,))
    fresh = mixture.draw(_solves_to_pay(record, level), rng)
    known = thetas[-1][0, -1], densities[-1][0, -1, 0]
    solved = _solved(record, level, frame.bounded(fresh), known, solve)
    lower = frame.log_ratios(solved[:, None], fresh, mixture)

    worth = sum(effective_size(one).item() for one in upper)
    found = bridge(upper, [lower], worth / len(fresh))
    squares = float((found.lower[0] ** 2).sum()) + worth**-2 + len(fresh) ** -2
    return _Link(found.log_ratio, Influence.of(stretches, found.upper), squares, found.shared)


def _draws_of(folder: Path, record: Record, level: int) -> Kept:
    most = min(_MOST_DRAWS, _MOST_NUMBERS // record.choices.dimensions[level])
    chains = sum(family.chains for family in record.counted() if level in family.levels)
    return Kept(folder, record, level, max(most, 4 * _LEAST_DRAWS * chains))


def _log_densities(record: Record, kept: Kept) -> list[Array]:
    stored, masses = kept.read("log_density"), record.choices.log_masses
    if not record.estimator.reweights:
        return stored
    # Such a chain's density is a sum of levels', and the weight is this one's share of it.
    mass = masses[-1] if masses else 0.0
    return [one + np.log(w) + mass for one, w in zip(stored, kept.read("weight"), strict=True)]


def _mixture(folder: Path, record: Record, level: int, frame: _Frame) -> Mixture:
    training = []
    for rung in record.estimator.ladder(level):
        kept = _draws_of(folder, record, rung)
        if kept.has_for_each_chain(_LEAST_DRAWS) or rung == level:
            theta = max(kept.read("theta"), key=np.size)
            training.append(frame.free(theta[:, : max(2, int(_TRAINING * theta.shape[1]))]))
    choices = record.choices
    fitted = [one for one in choices.fitted.values() if isinstance(one, Gaussian)]
    first = [Mixture.of(np.ones(1), [one], 1, False) for one in fitted]
    first += [choices.mixture] if choices.mixture else []
    return fit_reference(first, frame.prior, training)


def _solves_to_pay(record: Record, level: int) -> int:
    cheap = level == record.choices.coarsest < record.choices.finest
    count = record.meters[level].evaluations * (1 if cheap else _SHARE_OF_FINE_SOLVES)
    return int(min(max(count, _LEAST_SOLVES), _MOST_SOLVES))


def _solved(
    record: Record, level: int, points: Array, known: tuple[Array, float], solve: Solve
) -> Array:
    """Log densities, from a model that still gives a known one."""
    meter, like = record.meters[level], Question(level, with_predictions=False)
    # Chains take a point without a QoI for one of zero density.
    far = replace(like, exploring=True, with_qoi=bool(meter.nans or meter.errors))
    pieces = np.array_split(points, _QUESTIONS)
    again, *answers = solve(
        [replace(like, points=known[0][None]), *(replace(far, points=one) for one in pieces)]
    )
    if not np.isclose(again.log_densities[0], known[1], rtol=1e-6, atol=0.01):
        raise ValueError(
            f"The evidence needs more solves of level {record.names[level]}, but its model has "
            f"changed since the run, or is random: a log density that was {known[1]:.9g} is now "
            f"{again.log_densities[0]:.9g}"
        )
    return np.concatenate([answer.log_densities for answer in answers])


class _Frame:
    """A level's coordinates without bounds, with the seams of angles where the run put them."""

    def __init__(self, record: Record, traits: Traits) -> None:
        self._support: Support | None = traits.support
        self.prior = traits.support.outline if traits.support else traits.prior
        if traits.support and record.choices.support:
            turn, size = record.choices.support.turn, traits.support.turn.size
            turn = np.r_[turn, np.zeros(size)][:size] * traits.support.periodic
            self._support = replace(traits.support, turn=turn)

    def free(self, theta: Array) -> Array:
        """Also of a coarser level's parameters, which are taken for the leading ones."""
        if self._support is None:
            return theta
        size = theta.shape[-1]
        rest = np.zeros((*theta.shape[:-1], self._support.low.size - size))
        return self._support.free(np.concatenate([theta, rest], axis=-1))[..., :size]

    def bounded(self, free: Array) -> Array:
        return free if self._support is None else self._support.bounded(free)

    def log_ratios(self, log_densities: Array, free: Array, mixture: Mixture) -> Array:
        """Of the level's density over the mixture's."""
        reference = log_reference(mixture, free)
        if self._support is not None:
            widths = self._support.high - self._support.low
            constant = np.log(widths[np.isfinite(widths)] / math.sqrt(math.tau)).sum()
            reference = reference - self._support.log_jacobian(free) - constant
        return log_densities - reference[..., None]
