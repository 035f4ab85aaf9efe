"""Multi-index MCMC: a sum of mixed differences, each from chains of its own."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ..checks import Array
from ..levels.model import Model
from ..levels.traits import Traits
from ..mcmc.output import Columns
from ..mcmc.tally import TERM
from ..mcmc.target import Target
from .base import Estimator
from .collector import Collector
from .corners import Corners, corners_of, split
from .diagnostics import third_cumulant
from .terms import Estimate, Term, Variance
from .unseen import Jump, typical_jump

COUPLING_OPTIONS = (
    "subsampling",
    "coarse_chains",
    "coupling",
    "error_model",
    "combine",
    "fine_proposal",
)


class MultiIndex(Estimator):
    name = "multi-index"
    reweights = True
    refuses = dict.fromkeys(COUPLING_OPTIONS, "Multi-index levels share one reweighted chain")

    def models(self, level: int) -> list[int]:
        corners = self.choices.corners
        return [corner for corner, _ in corners[level]] if corners else [level]

    def check(self, names: Sequence[Any], traits: Sequence[Traits]) -> None:
        self.choices.corners = corners_of([n if isinstance(n, tuple) else (n,) for n in names])
        for level in range(len(names)):
            for corner in self.models(level):
                self._check_corner(corner, level, names, traits)

    def _check_corner(
        self, corner: int, level: int, names: Sequence[Any], traits: Sequence[Traits]
    ) -> None:
        dimensions = self.choices.dimensions
        if dimensions[corner] != dimensions[level]:
            raise ValueError(f"levels have {dimensions} parameters, but each needs the same number")

    def settle_qoi(self, has_qoi: bool, values: Sequence[Array | None]) -> int:
        choices, size = self.choices, self.choices.qoi_size or 0
        choices.qoi_origin = next(qoi for qoi in values if qoi is not None and qoi.size == size)
        return size * (1 + 3 * max(map(len, choices.corners)))

    def target(self, level: int, model: Callable[[int], Model]) -> Target:
        return Corners([model(corner) for corner in self.models(level)], level, self.choices)

    def stored_draws(self, columns: Columns) -> Columns:
        """The QoI of the level itself, with the weight that makes a draw follow its posterior."""
        origin = self.choices.qoi_origin
        if "qoi" not in columns or origin is None:
            return columns
        _, weights, weighted, _ = split(columns["qoi"], origin.size)
        with np.errstate(invalid="ignore"):
            qoi = weighted[:, 0] / weights[:, 0] + origin
        return columns | {"qoi": qoi, "weight": weights[:, 0, 0].copy()}

    def _sum(
        self, families: list[Collector], terms: list[Term], components: slice
    ) -> tuple[Array, Array, Array, Array]:
        third = zeros = np.zeros(terms[0].mean.size)
        for family in families:
            term, cumulant = self._term(family, components)
            term.third_cumulant = cumulant
            terms[family.level], third = term, third + cumulant
        origin = np.nan if self.choices.qoi_origin is None else self.choices.qoi_origin[components]
        shifted = sum((term.mean for term in terms), zeros)
        variance = sum((term.variance_change for term in terms), zeros) - shifted**2
        terms[0].mean = terms[0].mean + origin
        return shifted + origin, variance, sum((t.squared_error for t in terms), zeros), third

    def _squares(self, family: Collector, centre: Array, components: slice) -> list[Array]:
        """Batch means of the weight, times Q - centre, and times its square, by corner."""
        assert self.choices.qoi_origin is not None
        origin = self.choices.qoi_origin
        rows = split(np.stack(family.means, axis=1)[:, :, 0], origin.size)
        _, weights, firsts, seconds = (part[..., components] for part in rows)
        shift = centre - origin[components]
        return [weights, firsts - shift * weights, seconds - shift * (2 * firsts - shift * weights)]

    def _jump(self, families: list[Collector], terms: list[Term], components: slice) -> Jump:
        _, firsts, seconds = self._squares(families[0], terms[0].mean, components)
        return typical_jump(terms[0], firsts[:, :, 0], seconds[:, :, 0])

    def _variance(self, families: list[Collector], found: Estimate) -> Variance | None:
        squared = np.zeros(found.mean.size)
        for family in families:
            weights, _, seconds = self._squares(family, found.mean, slice(None))
            signs = np.array([sign for _, sign in self.choices.corners[family.level]])[:, None]
            weight = weights.mean(axis=(0, 1))
            with np.errstate(all="ignore"):
                linear = signs * (seconds - seconds.mean(axis=(0, 1)) / weight * weights) / weight
            squared += family.squared_error(np.nan_to_num(linear.sum(axis=2)))
        return Variance(found.variance, np.sqrt(squared))

    def _term(self, family: Collector, components: slice) -> tuple[Term, Array]:
        """A signed sum of ratios of means; its error is that of its linearisation."""
        size, moments = self.choices.qoi_size, family.with_tails()[0].moments
        assert size is not None and moments is not None
        signs = np.array([sign for _, sign in self.choices.corners[family.level]])[:, None]

        def parts(values: Array) -> list[Array]:
            return [part[..., components] for part in split(values, size)]

        _, weight, first, second = parts(moments.mean[TERM])
        _, weights, firsts, _ = parts(np.stack(family.means, axis=1)[:, :, 0])
        variance, _, variances, _ = parts(moments.variance[TERM])
        with np.errstate(divide="ignore", invalid="ignore"):
            ratios = first / weight
            linear = (signs * (firsts - ratios * weights) / weight).sum(axis=2)
            error = family.squared_error(np.nan_to_num(linear))
            if not self.markov and weight.min() < 1:  # draws were left out
                variance = error * moments.count
            elif self.markov:  # no single sample is a term: take the chain's own memory for it
                memory = family.squared_error(firsts[:, :, 0]) / variances[0]
                variance = np.nan_to_num(error / memory)
            change = (signs * second / weight).sum(axis=0)
        term = Term(moments.count, (signs * ratios).sum(axis=0), variance, error, change)
        term.least_weight = min(1.0, float(weight.min()) * len(signs))
        return term, third_cumulant(linear, error)
