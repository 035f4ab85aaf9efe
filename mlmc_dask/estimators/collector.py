"""The paper's collector: the statistics of one family of chains, in bounded memory.

A family is the root chains of one level with all the chains that feed them, and it yields samples
of every term up to that level. Only steps that all its root chains have taken count, because a
chain that is ahead is likely to be where the model solves quickly.
"""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from ..checks import Array
from ..mcmc.output import ChainOutput
from ..mcmc.tally import TERM, Moments, Tally, largest, pooled
from .diagnostics import squared_error
from .second_moments import SecondMoments


@dataclass(eq=False)
class Totals:
    """One term's sums over a family."""

    moves: np.ndarray  # by root chain
    moments: Moments | None = None
    expected_rejections: float = 0.0
    log_weights: list[float] = field(default_factory=list)
    missed_squares: Array | float = 0.0

    @property
    def count(self) -> int:
        return self.moments.count if self.moments else 0

    def plus(self, tallies: list[Tally]) -> Totals:
        moments = self.moments
        for tally in tallies:
            moments = pooled(moments, tally.moments)
        return Totals(
            self.moves + [tally.moves for tally in tallies],
            moments,
            self.expected_rejections + sum(tally.expected_rejections for tally in tallies),
            largest([*self.log_weights, *(w for tally in tallies for w in tally.log_weights)]),
            sum((tally.missed_squares for tally in tallies), self.missed_squares),
        )


@dataclass(eq=False)
class Collector:
    levels: list[int]  # of its terms, coarse to fine
    chains: int
    most_batches: int
    cycle: int  # root steps after which the same coarse chains are taken again
    batch_size: int = 1
    means: list[Array] = field(default_factory=list)  # by batch: (chain, term, component)
    end_states: list[list[Array]] = field(default_factory=list)  # by batch, term: (chain, entry)
    totals: list[Totals] = field(default_factory=list)
    ahead: list[list[list[Tally]]] = field(default_factory=list)  # by chain
    tails: list[list[Tally] | None] = field(default_factory=list)
    second_moments: SecondMoments | None = None  # format 1 kept none

    def __post_init__(self) -> None:
        if not self.totals:
            self.totals = [Totals(np.zeros(self.chains, int)) for _ in self.levels]
            self.ahead = [[] for _ in range(self.chains)]
            self.tails = [None] * self.chains

    @property
    def level(self) -> int:
        return self.levels[-1]

    def add(self, chain: int, output: ChainOutput) -> None:
        if output.batches or output.tail:
            self.tails[chain] = output.tail
        self.ahead[chain] += output.batches
        if all(self.ahead):
            common = min(map(len, self.ahead))
            for batch in range(common):
                self._close([ahead[batch] for ahead in self.ahead])
            self.ahead = [ahead[common:] for ahead in self.ahead]

    def _close(self, by_chain: list[list[Tally]]) -> None:
        if len(self.means) == self.most_batches:
            self.means = [
                (a + b) / 2 for a, b in zip(self.means[::2], self.means[1::2], strict=True)
            ]
            self.end_states = self.end_states[1::2]
            self.batch_size *= 2
        moments = [[_moments(tally) for tally in tallies] for tallies in by_chain]
        if not self.means:
            self.second_moments = SecondMoments.about(moments[0][0].mean[TERM], self.most_batches)
        if self.second_moments is not None:
            self.second_moments.add(moments, self.batch_size)
        by_term = [list(tallies) for tallies in zip(*by_chain, strict=True)]
        self.totals = [t.plus(tallies) for t, tallies in zip(self.totals, by_term, strict=True)]
        self.means.append(np.array([[one.mean[TERM] for one in row] for row in moments]))
        self.end_states.append([_end_states(tallies) for tallies in by_term])

    def with_tails(self) -> list[Totals]:
        tails = [tail for tail in self.tails if tail is not None]
        lengths = {_moments(tail[-1]).count for tail in tails}
        if len(tails) < self.chains or len(lengths) > 1 or any(self.ahead):
            return self.totals
        return [t.plus([tail[term] for tail in tails]) for term, t in enumerate(self.totals)]

    @property
    def steps(self) -> int:
        """The steps of each root chain that count."""
        return self.with_tails()[-1].count // self.chains

    def end_states_of(self, level: int) -> Array:
        """Parameter and log density at the end of each batch, as (chain, batch, entry)."""
        term = self.levels.index(level)
        return np.stack([states[term] for states in self.end_states], axis=1)

    def squared_error(self, batch_means: Array) -> Array:
        """Of the mean over all steps, from a series by (chain, batch, component)."""
        cycle = -(-self.cycle // self.batch_size)
        in_batches = len(self.means) * self.batch_size
        return squared_error(batch_means, cycle) * in_batches / self.steps


def _moments(tally: Tally) -> Moments:
    assert tally.moments is not None
    return tally.moments


def _end_states(tallies: list[Tally]) -> Array:
    thetas, log_densities = zip(*(tally.last for tally in tallies if tally.last), strict=True)
    return np.concatenate([np.array(thetas), np.array(log_densities)[:, None]], axis=1)
