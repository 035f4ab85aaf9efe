"""What an estimator must say: which chains it needs, what they sample, and how it sums."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any, ClassVar

import numpy as np

from ..checks import Array
from ..levels.model import Model
from ..levels.traits import Traits
from ..mcmc.choices import Choices
from ..mcmc.output import Columns
from ..mcmc.proposals.base import Proposal
from ..mcmc.target import Target
from .collector import Collector
from .mixing import Source, judge_agreement, judge_moves, sources_of
from .terms import Estimate, Term, Variance
from .unseen import Jump, charge_for_unseen, varied_only_below


class Estimator:
    """It has no state but the run's choices, so it is made wherever one is needed."""

    name: ClassVar[str]
    markov: ClassVar[bool] = True  # its samples come from chains that need tuning and burn-in
    reweights: ClassVar[bool] = False  # a chain's target is no single level's posterior
    terms_stand_alone: ClassVar[bool] = True  # each running sum estimates its level's mean
    refuses: ClassVar[dict[str, str]] = {}  # arguments of `sample` that mean nothing to it, and why

    def __init__(self, choices: Choices) -> None:
        self.choices = choices

    def below(self, level: int) -> int | None:
        """The level whose chains feed those on this one."""
        return None

    def ladder(self, level: int) -> list[int]:
        """The levels of a chain and of all its feeders, coarse to fine."""
        below = self.below(level)
        return [level] if below is None else [*self.ladder(below), level]

    def models(self, level: int) -> list[int]:
        """The levels that one step evaluates."""
        return [level]

    def with_feeders(self, evaluations: Sequence[float]) -> list[float]:
        """By level, the cost of a step with the coarse ones behind it, from that of evaluations."""
        costs: list[float] = []
        for level in range(len(evaluations)):
            below = self.below(level)
            behind = 0.0 if below is None else (self.choices.subsampling[below] or 1) * costs[below]
            if below is not None and (own := self.choices.own_steps) is not None:
                behind += sum(evaluations[k] for k in self.ladder(level)) / own.every[level]
            costs.append(self.step_cost(level, evaluations) + behind)
        return costs

    def step_cost(self, level: int, evaluations: Sequence[float]) -> float:
        """Without the coarse steps behind it."""
        count = self.choices.step_evaluations if level == self.choices.coarsest else 1
        return count * sum(evaluations[model] for model in self.models(level))

    def check(self, names: Sequence[Any], traits: Sequence[Traits]) -> None:
        """Refuse levels that it cannot sum, once their dimensions are known."""

    def settle_qoi(self, has_qoi: bool, values: Sequence[Array | None]) -> int:
        """Note what the levels gave at the start. Returns the numbers in one sample."""
        raise NotImplementedError

    def target(self, level: int, model: Callable[[int], Model]) -> Target:
        return model(level)

    def proposal(self, given: Proposal) -> Proposal:
        return given

    def stored_draws(self, columns: Columns) -> Columns:
        return columns

    def from_own_families(self, wanted: Array) -> Array:
        """The samples to ask of each level's family, so that the terms get those `wanted`."""
        return wanted

    def counted(self, collectors: Mapping[int, Collector]) -> list[Collector]:
        return [collector for _, collector in sorted(collectors.items()) if collector.means]

    def estimate(
        self,
        collectors: Mapping[int, Collector],
        components: slice = slice(None),
        diagnose: bool = True,
    ) -> Estimate:
        zeros = np.zeros(len(range(self.choices.qoi_size or 1)[components]))
        blank = zeros + np.nan
        terms = [Term(0, blank, blank, blank, blank) for _ in self.choices.thin]
        for level in self.choices.skipped:
            terms[level] = Term(0, zeros, zeros, zeros, zeros, skipped=True)
        families = self.counted(collectors)
        mean, variance, squared, third = self._sum(families, terms, components)
        for level, term in enumerate(terms):
            if term.samples:
                self._judge(term, level, sources_of(level, families), diagnose and self.markov)
        used = [terms[level] for level in self.choices.in_use]
        # States that are kept far apart cannot show how short the memory is.
        used[0].memory = min(used[0].memory, self.choices.memory or np.inf)
        self._judge_memories(terms, families)
        constant = np.logical_and.reduce([term.variance == 0 for term in used])
        constant |= varied_only_below(used)
        if all(term.samples for term in used):
            jump, size = self._jump(families, used, components), self.choices.qoi_size or 1
            squared = squared + charge_for_unseen(used, jump, size, not self.reweights)
        if any(term.stuck or term.hopeless for term in terms):
            squared = zeros + np.inf
        stderr = np.where(np.isnan(mean), np.nan, np.sqrt(squared))
        with np.errstate(all="ignore"):
            skewness = np.nan_to_num(third / stderr**3)
        return Estimate(terms, mean, stderr, variance, skewness, constant)

    def variance(self, collectors: Mapping[int, Collector], found: Estimate) -> Variance:
        """The posterior variance of the QoI."""
        known = (
            None if np.isnan(found.mean).any() else self._variance(self.counted(collectors), found)
        )
        known = known or Variance(found.variance, found.variance * np.nan)
        return known._replace(
            error=np.where(np.isinf(found.stderr), np.inf, known.error),
            unseen=sum(term.unseen_variance for term in found.terms),
        )

    def _variance(self, families: list[Collector], found: Estimate) -> Variance | None:
        raise NotImplementedError

    def _judge_memories(self, terms: list[Term], families: list[Collector]) -> None:
        """Correct what short chains show of their memory by what else is known of it."""

    def _jump(self, families: list[Collector], terms: list[Term], components: slice) -> Jump:
        """A rare event, as the coarsest level's many samples suggest it."""
        raise NotImplementedError

    def _sum(
        self, families: list[Collector], terms: list[Term], components: slice
    ) -> tuple[Array, Array, Array, Array]:
        """Fill in `terms`. Gives the mean, variance, and the mean's second and third cumulants."""
        raise NotImplementedError

    def _judge(self, term: Term, level: int, sources: list[Source], diagnose: bool) -> None:
        judge_moves(term, sources)
        if diagnose:
            judge_agreement(term, level, sources)
