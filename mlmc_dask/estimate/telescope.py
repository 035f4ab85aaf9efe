"""The telescoping sum and its error bars, from the collectors."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from ..checks import Array
from ..mcmc.chain import Rules
from ..mcmc.corners import split
from ..mcmc.tally import COARSE, FINE, TERM, Moments, pooled
from .collector import Collector, Totals
from .diagnostics import r_hat, squared_error

MIXED_R_HAT = 1.05
_HOPELESS_R_HAT = 1.3
_MARKS_TO_DESPAIR = 64
_STEPS_TO_BE_STUCK = 10


@dataclass(eq=False)
class Term:
    """Arrays have one entry for each component of the QoI."""

    samples: int
    mean: Array
    variance: Array  # of one sample
    squared_error: Array
    variance_change: Array  # what the term adds to the posterior variance
    acceptance: float = np.nan
    r_hat: float = np.nan
    stuck: bool = False
    hopeless: bool = False  # so far from mixed that the spread seen says nothing
    least_weight: float = 1.0  # multi-index: the lightest corner's share, times the corners

    @property
    def autocorrelation_time(self) -> Array:
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.where(
                self.variance > 0, self.squared_error * self.samples / self.variance, np.nan
            )


@dataclass(eq=False)
class Estimate:
    terms: list[Term]
    mean: Array
    stderr: Array
    variance: Array


def counted(collectors: Mapping[int, Collector], rules: Rules) -> list[Collector]:
    """Under MLDA the coarse terms cancel only within the subchains of the finest family."""
    finest = len(rules.thin) - 1
    return [
        collector
        for level, collector in sorted(collectors.items())
        if collector.means and (rules.coupling != "mlda" or level == finest)
    ]


def estimate(
    collectors: Mapping[int, Collector],
    rules: Rules,
    components: slice = slice(None),
    diagnose: bool = True,
) -> Estimate:
    size = len(range(rules.qoi_size or 1)[components])
    blank = np.full(size, np.nan)
    terms = [Term(0, blank, blank, blank, blank) for _ in rules.thin]
    families = counted(collectors, rules)
    if rules.corners is None:
        squared = _nested_terms(families, terms, components)
        variance = sum((term.variance_change for term in terms), np.zeros(size))
        mean = sum((term.mean for term in terms), np.zeros(size))
    else:
        for family in families:
            terms[family.level] = _corner_term(family, rules, components)
        assert rules.qoi_origin is not None or not families
        origin = blank if rules.qoi_origin is None else rules.qoi_origin[components]
        shifted = sum((term.mean for term in terms), np.zeros(size))
        variance = sum((term.variance_change for term in terms), np.zeros(size)) - shifted**2
        squared = sum((term.squared_error for term in terms), np.zeros(size))
        terms[0].mean, mean = terms[0].mean + origin, shifted + origin
    for level, term in enumerate(terms):
        if term.samples:
            _judge(term, level, families, diagnose and not rules.forward)
    if any(term.stuck or term.hopeless for term in terms):
        squared = np.full(size, np.inf)
    return Estimate(terms, mean, np.where(np.isnan(mean), np.nan, np.sqrt(squared)), variance)


def _nested_terms(families: list[Collector], terms: list[Term], components: slice) -> Array:
    """Fill in the terms, and return the squared error of their sum.

    Families are independent. Within one, the terms share samples and so are correlated: the error
    comes from the series of their weighted sum.
    """
    totals = [family.with_tails() for family in families]
    unseen = np.zeros(terms[0].mean.size)
    for level, term in enumerate(terms):
        parts = [total[level] for total in totals if level < len(total)]
        moments = None
        for part in parts:
            moments = pooled(moments, part.moments)
        if moments is None:
            continue
        variance = moments.variance[:, components]
        term.samples, term.mean = moments.count, moments.mean[TERM, components]
        term.variance = term.variance_change = variance[TERM]
        term.squared_error = np.zeros(term.mean.size)
        if level:
            term.variance_change = variance[FINE] - variance[COARSE]
            # A correction is often nought except after a rejection. A short run may have seen
            # none of those, so allow for one more, as far as the acceptance ratios expect any.
            rejections = min(1.0, sum(part.expected_rejections for part in parts))
            spread = np.nan_to_num(variance[FINE] + variance[COARSE])
            term.squared_error = rejections * spread / moments.count**2
            unseen += term.squared_error

    squared = unseen
    for family, total in zip(families, totals, strict=True):
        means = np.stack([batch[..., components] for batch in family.means], axis=1)
        shares = np.array([_moments(t).count / terms[k].samples for k, t in enumerate(total)])
        errors = [_squared_error(family, means[:, :, k]) * s**2 for k, s in enumerate(shares)]
        for term, error in zip(terms, errors, strict=False):
            term.squared_error = term.squared_error + error
        summed = np.einsum("cbkq,k->cbq", means, shares)
        squared = squared + (_squared_error(family, summed) if family.terms > 1 else errors[0])
    return squared


def _corner_term(family: Collector, rules: Rules, components: slice) -> Term:
    """A signed sum of ratios of means; its error is that of its linearisation."""
    assert rules.corners is not None and rules.qoi_size is not None
    size, moments = rules.qoi_size, _moments(family.with_tails()[0])
    signs = np.array([sign for _, sign in rules.corners[family.level]])[:, None]

    def parts(values: Array) -> list[Array]:
        return [part[..., components] for part in split(values, size)]

    _, weight, first, second = parts(moments.mean[TERM])
    _, weights, firsts, _ = parts(np.stack(family.means, axis=1)[:, :, 0])
    plain_variance, _, variances, _ = parts(moments.variance[TERM])
    with np.errstate(divide="ignore", invalid="ignore"):
        ratios = first / weight
        linear = (signs * (firsts - ratios * weights) / weight).sum(axis=2)
        error = _squared_error(family, np.nan_to_num(linear))
        variance = plain_variance
        if not rules.forward:  # no single sample is a term: take the chain's own memory for it
            memory = _squared_error(family, firsts[:, :, 0]) / variances[0]
            variance = np.nan_to_num(error / memory)
        change = (signs * second / weight).sum(axis=0)
    term = Term(moments.count, (signs * ratios).sum(axis=0), variance, error, change)
    term.least_weight = min(1.0, float(weight.min()) * len(signs))
    return term


def _squared_error(family: Collector, batch_means: Array) -> Array:
    cycle = -(-family.cycle // family.batch_size)
    in_batches = len(family.means) * family.batch_size
    return squared_error(batch_means, cycle) * in_batches / family.steps


def _judge(term: Term, level: int, families: list[Collector], diagnose: bool) -> None:
    sources = []
    for family in families:
        position = level - (family.level + 1 - family.terms)
        if 0 <= position < family.terms:
            sources.append((family, position, family.with_tails()[position]))
    moves = sum(int(total.moves.sum()) for _, _, total in sources)
    term.acceptance = moves / term.samples
    term.stuck = not moves or any(
        not total.moves.all() and _moments(total).count >= _STEPS_TO_BE_STUCK * family.chains
        for family, _, total in sources
    )
    if diagnose:
        family, position, _ = max(sources, key=lambda source: _moments(source[2]).count)
        marks = family.marked(position)
        term.r_hat = float(r_hat(marks).max())
        if marks.shape[1] >= _MARKS_TO_DESPAIR:
            term.stuck |= bool((np.ptp(marks[..., :-1], axis=1) == 0).all(axis=0).any())
            term.hopeless = not term.r_hat < _HOPELESS_R_HAT


def _moments(totals: Totals) -> Moments:
    assert totals.moments is not None
    return totals.moments
