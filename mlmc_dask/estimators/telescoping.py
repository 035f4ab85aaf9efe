"""The telescoping sum over chains that feed each other, and its error bars."""

from __future__ import annotations

import itertools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ..checks import Array
from ..levels.traits import Traits
from ..mcmc.tally import COARSE, FINE, TERM, largest, pooled
from .base import Estimator
from .collector import Collector, Totals
from .diagnostics import tail_index, third_cumulant
from .mixing import Source, judge_by_offers, sources_of
from .terms import Estimate, Term, Variance
from .unseen import WIDE_QOI, Jump, typical_jump
from .variance import variance_with_error


class Telescoping(Estimator):
    name = "telescoping"

    def below(self, level: int) -> int | None:
        skipped = self.choices.skipped
        coarser = (k for k in range(level - 1, -1, -1) if k not in skipped)
        return None if level in skipped else next(coarser, None)

    def check(self, names: Sequence[Any], traits: Sequence[Traits]) -> None:
        dimensions = self.choices.dimensions
        if (np.diff(dimensions) < 0).any():
            raise ValueError(
                f"levels have {dimensions} parameters, but the number may only grow: "
                "list the levels from coarse to fine"
            )

    def settle_qoi(self, has_qoi: bool, values: Sequence[Array | None]) -> int:
        self.choices.qoi_is_theta = not has_qoi
        return self.choices.qoi_size or 0

    def _sum(
        self, families: list[Collector], terms: list[Term], components: slice
    ) -> tuple[Array, Array, Array, Array]:
        """Families are independent, but the terms of one share samples.

        So a family's error comes from the series of the weighted sum of its terms.
        """
        zeros = np.zeros(terms[0].mean.size)
        squared = third = zeros
        for level, term in enumerate(terms):
            parts = [total for _, total in sources_of(level, families)]
            if parts:
                _fill(term, parts, components, correction=self.below(level) is not None)
                squared = squared + term.squared_error
        for family in families:
            means = np.stack([batch[..., components] for batch in family.means], axis=1)
            own = [terms[level] for level in family.levels]
            counts = [total.count for total in family.with_tails()]
            shares = np.array(counts) / [term.samples for term in own]
            errors = [family.squared_error(means[:, :, k]) * s**2 for k, s in enumerate(shares)]
            for k, (term, error) in enumerate(zip(own, errors, strict=True)):
                term.squared_error = term.squared_error + error
                term.third_cumulant += third_cumulant(means[:, :, k] * shares[k], error)
            summed = np.einsum("cbkq,k->cbq", means, shares)
            error = family.squared_error(summed) if len(own) > 1 else errors[0]
            squared, third = squared + error, third + third_cumulant(summed, error)
        mean = sum((term.mean for term in terms), zeros)
        return mean, sum((term.variance_change for term in terms), zeros), squared, third

    def _variance(self, families: list[Collector], found: Estimate) -> Variance | None:
        return variance_with_error(families, self.choices.in_use, found.mean)

    def _jump(self, families: list[Collector], terms: list[Term], components: slice) -> Jump:
        first, family = terms[0], max(families, key=lambda one: one.totals[0].count)
        if family.second_moments is None:
            return Jump(np.sqrt(3 * first.variance))
        powers = family.second_moments.series(first.mean, components, only_first=True)
        # Any other QoI may have thresholds, at which close levels differ by all of a jump.
        smooth = self.choices.qoi_is_theta or (self.choices.qoi_size or 0) > WIDE_QOI
        return typical_jump(first, *powers, smooth=smooth)

    def _judge_memories(self, terms: list[Term], families: list[Collector]) -> None:
        for coarse, fine in itertools.pairwise(self.choices.in_use):
            if self.terms_stand_alone and fine in self.choices.acceptances and terms[fine].samples:
                same = self.choices.dimensions[coarse] == self.choices.dimensions[fine]
                steps = self.choices.subsampling[coarse] if same else 0
                judge_by_offers(terms[fine], terms[coarse], steps, sources_of(fine, families))

    def _judge(self, term: Term, level: int, sources: list[Source], diagnose: bool) -> None:
        super()._judge(term, level, sources, diagnose)
        if self.terms_stand_alone:  # else the offers do not follow the coarse posterior
            weights = largest([weight for _, total in sources for weight in total.log_weights])
            term.tail_index = tail_index(weights, term.samples)


class Subchains(Telescoping):
    """For coarse chains that follow the fine one: their terms cancel only within one family."""

    name = "subchains"
    terms_stand_alone = False

    def from_own_families(self, wanted: Array) -> Array:
        ladder = self.ladder(self.choices.finest)
        rates = [self.choices.subsampling[level] for level in ladder[:-1]]
        behind = np.cumprod([1.0, *rates[::-1]])[::-1]
        return np.r_[np.zeros(len(wanted) - 1), (wanted[ladder] / behind).max()]

    def counted(self, collectors: Mapping[int, Collector]) -> list[Collector]:
        return [one for one in super().counted(collectors) if one.level == self.choices.finest]


def _fill(term: Term, parts: list[Totals], components: slice, correction: bool) -> None:
    moments = None
    for part in parts:
        moments = pooled(moments, part.moments)
    assert moments is not None
    variance = moments.variance[:, components]
    term.samples, term.mean = moments.count, moments.mean[TERM, components]
    term.variance = term.variance_change = variance[TERM]
    term.squared_error = np.zeros(term.mean.size)
    if correction:
        term.variance_change = variance[FINE] - variance[COARSE]
        spread = np.nan_to_num(variance[FINE] + variance[COARSE])
        term.squared_error = _unseen_squares(parts, spread, components) / moments.count**2
        term.spread, term.fine_mean = variance[FINE], moments.mean[FINE, components]
        term.first_order = any(part.expected_rejections for part in parts)


def _unseen_squares(parts: list[Totals], spread: Array, components: slice) -> Array:
    """A correction is often nought except after a rejection, so a lucky run looks too precise.

    The acceptance ratios tell what rejections were to be expected. This is what those would have
    added to the sum of squares, beyond the ones that happened, and one typical rejection more.
    """
    missed = sum(part.missed_squares for part in parts)
    missed = missed[components] if isinstance(missed, np.ndarray) else missed
    one_more = min(1.0, sum(part.expected_rejections for part in parts)) * spread
    return 2 * np.maximum(missed, 0) + one_more  # twice, as rejections come in runs
