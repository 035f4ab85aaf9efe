"""The telescoping sum and its error bars, from the collectors."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from ..checks import Array
from ..mcmc.chain import Rules
from ..mcmc.corners import split
from ..mcmc.tally import COARSE, FINE, TERM, Moments, largest, pooled
from .collector import Collector, Totals
from .diagnostics import r_hat, squared_error, tail_index, third_cumulant

MIXED_R_HAT = 1.05
_HOPELESS_EXCESS = 0.25
_STEPS_TO_DESPAIR = 64
_HEAVY_TAIL = 0.6
_STEPS_TO_BE_STUCK = 15
_RARE_MOVES = 0.05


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
    r_hat_limit: float = MIXED_R_HAT
    tail_index: float = np.nan  # of this level's density over the coarser one's
    stuck: bool = False
    hopeless: bool = False  # so far from mixed that the spread seen says nothing
    least_weight: float = 1.0  # multi-index: the lightest corner's share, times the corners

    @property
    def too_narrow_below(self) -> bool:
        return self.tail_index > _HEAVY_TAIL

    @property
    def unmixed(self) -> bool:
        return self.stuck or self.hopeless or self.too_narrow_below or self.r_hat > self.r_hat_limit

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
    skewness: Array  # of the estimate: its intervals hold only while that is small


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
    rough: bool = False,
) -> Estimate:
    size = len(range(rules.qoi_size or 1)[components])
    blank = np.full(size, np.nan)
    terms = [Term(0, blank, blank, blank, blank) for _ in rules.thin]
    families = counted(collectors, rules)
    if rules.corners is None:
        squared, third = _nested_terms(families, terms, components, rough)
        variance = sum((term.variance_change for term in terms), np.zeros(size))
        mean = sum((term.mean for term in terms), np.zeros(size))
    else:
        third = np.zeros(size)
        for family in families:
            term, cumulant = _corner_term(family, rules, components, rough)
            if family.level:  # as for a coupled correction that has seen no rejection
                term.squared_error += (term.variance == 0) * 2 * terms[0].variance / term.samples**2
            terms[family.level], third = term, third + cumulant
        assert rules.qoi_origin is not None or not families
        origin = blank if rules.qoi_origin is None else rules.qoi_origin[components]
        shifted = sum((term.mean for term in terms), np.zeros(size))
        variance = sum((term.variance_change for term in terms), np.zeros(size)) - shifted**2
        squared = sum((term.squared_error for term in terms), np.zeros(size))
        terms[0].mean, mean = terms[0].mean + origin, shifted + origin
    for level, term in enumerate(terms):
        if term.samples:
            _judge(term, level, families, rules, diagnose and not rules.forward)
    if any(term.stuck or term.hopeless for term in terms):
        squared = np.full(size, np.inf)
    stderr = np.where(np.isnan(mean), np.nan, np.sqrt(squared))
    with np.errstate(all="ignore"):
        return Estimate(terms, mean, stderr, variance, np.nan_to_num(third / stderr**3))


def _nested_terms(
    families: list[Collector], terms: list[Term], components: slice, rough: bool
) -> tuple[Array, Array]:
    """Fill in the terms, and return the squared error and the third cumulant of their sum.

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
            spread = np.nan_to_num(variance[FINE] + variance[COARSE])
            term.squared_error = _unseen_squares(parts, spread, components) / moments.count**2
            unseen += term.squared_error

    squared, third = unseen, np.zeros(unseen.size)
    for family, total in zip(families, totals, strict=True):
        means = np.stack([batch[..., components] for batch in family.means], axis=1)
        shares = np.array([_moments(t).count / terms[k].samples for k, t in enumerate(total)])
        errors = [
            _squared_error(family, means[:, :, k], rough) * s**2 for k, s in enumerate(shares)
        ]
        for term, error in zip(terms, errors, strict=False):
            term.squared_error = term.squared_error + error
        summed = np.einsum("cbkq,k->cbq", means, shares)
        error = _squared_error(family, summed, rough) if family.terms > 1 else errors[0]
        squared, third = squared + error, third + third_cumulant(summed, error)
    return squared, third


def _unseen_squares(parts: list[Totals], spread: Array, components: slice) -> Array:
    """A correction is often nought except after a rejection, so a lucky run looks too precise.

    The acceptance ratios tell what rejections were to be expected. This is what those would have
    added to the sum of squares, beyond the ones that happened, and one typical rejection more.
    """
    missed = sum(part.missed_squares for part in parts)
    missed = missed[components] if isinstance(missed, np.ndarray) else missed
    one_more = min(1.0, sum(part.expected_rejections for part in parts)) * spread
    return 2 * np.maximum(missed, 0) + one_more  # twice, as rejections come in runs


def _corner_term(
    family: Collector, rules: Rules, components: slice, rough: bool
) -> tuple[Term, Array]:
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
        error = _squared_error(family, np.nan_to_num(linear), rough)
        variance = plain_variance
        if not rules.forward:  # no single sample is a term: take the chain's own memory for it
            memory = _squared_error(family, firsts[:, :, 0], rough) / variances[0]
            variance = np.nan_to_num(error / memory)
        change = (signs * second / weight).sum(axis=0)
    term = Term(moments.count, (signs * ratios).sum(axis=0), variance, error, change)
    term.least_weight = min(1.0, float(weight.min()) * len(signs))
    return term, third_cumulant(linear, error)


def _squared_error(family: Collector, batch_means: Array, rough: bool) -> Array:
    cycle = -(-family.cycle // family.batch_size)
    in_batches = len(family.means) * family.batch_size
    return squared_error(batch_means, cycle, rough) * in_batches / family.steps


def _judge(term: Term, level: int, families: list[Collector], rules: Rules, diagnose: bool) -> None:
    sources = []
    for family in families:
        position = level - (family.level + 1 - family.terms)
        if 0 <= position < family.terms:
            sources.append((family, position, family.with_tails()[position]))
    moves = sum(int(total.moves.sum()) for _, _, total in sources)
    term.acceptance = moves / term.samples
    term.stuck = not moves or any(
        not total.moves.all()
        and _moments(total).count / family.chains >= _steps_to_be_stuck(term.acceptance)
        for family, _, total in sources
    )
    if rules.coupling != "mlda":  # whose proposals do not follow the coarse posterior
        weights = largest([weight for _, _, total in sources for weight in total.log_weights])
        term.tail_index = tail_index(weights, term.samples)
    if diagnose:
        family, position, _ = max(sources, key=lambda source: _moments(source[2]).count)
        marks = family.marked(position)
        term.r_hat = float(r_hat(marks).max())
        if family.batch_size > 1:
            # A wide QoI or many chains leave each few marks, however long it runs. Independent
            # ones then reach about this by chance, in the worst of a hundred parameters.
            term.r_hat_limit = max(MIXED_R_HAT, 1 + 10 / family.chains**0.5 / marks.shape[1])
        if family.steps >= _STEPS_TO_DESPAIR:
            term.stuck |= bool((np.ptp(marks[..., :-1], axis=1) == 0).all(axis=0).any())
            term.hopeless = not term.r_hat < term.r_hat_limit + _HOPELESS_EXCESS


def _steps_to_be_stuck(acceptance: float) -> float:
    """Without a move. Where the others move well, one of many short chains may just be unlucky."""
    return _STEPS_TO_BE_STUCK / (acceptance if acceptance > _RARE_MOVES else 1)


def _moments(totals: Totals) -> Moments:
    assert totals.moments is not None
    return totals.moments
