"""Whether the chains of a level have mixed."""

from __future__ import annotations

import numpy as np

from .. import thresholds
from .collector import Collector, Totals
from .diagnostics import effective_size, r_hat
from .terms import Term
from .thin_axes import r_hat_across

Source = tuple[Collector, Totals]


def sources_of(level: int, families: list[Collector]) -> list[Source]:
    """The families with samples of a level's term, and their sums of it."""
    return [(f, f.with_tails()[f.levels.index(level)]) for f in families if level in f.levels]


def judge_moves(term: Term, sources: list[Source]) -> None:
    moves = sum(int(total.moves.sum()) for _, total in sources)
    term.acceptance = moves / term.samples
    # Where the others move well, one of many short chains may just be unlucky.
    chance = term.acceptance if term.acceptance > thresholds.RARE_MOVES else 1
    term.stuck = not moves or any(
        not total.moves.all()
        and total.count / family.chains >= thresholds.EXPECTED_MOVES_IF_STUCK / chance
        for family, total in sources
    )


def judge_agreement(term: Term, level: int, sources: list[Source]) -> None:
    family, total = max(sources, key=lambda source: source[1].count)
    states = family.end_states_of(level)
    term.r_hat = float(r_hat(states).max())
    sizes = effective_size(states[..., :-1])
    term.memory = total.count / float(np.quantile(sizes, 0.25))
    if family.batch_size > 1:
        # A wide QoI or many chains leave each few states, however long it runs. Independent
        # ones then reach about this by chance, in the worst of a hundred parameters.
        by_chance = 1 + 10 / family.chains**0.5 / states.shape[1]
        term.r_hat_limit = max(thresholds.MIXED_R_HAT, by_chance)
    if family.steps >= thresholds.STEPS_TO_DESPAIR:
        term.stuck |= bool((np.ptp(states[..., :-1], axis=1) == 0).all(axis=0).any())
        across = r_hat_across(states[..., :-1])
        if across > term.r_hat_limit + thresholds.EXCESS_IF_THIN:
            term.r_hat = max(term.r_hat, across)
        term.hopeless = not term.r_hat < term.r_hat_limit + thresholds.HOPELESS_EXCESS


def judge_by_offers(term: Term, below: Term, steps: int, sources: list[Source]) -> None:
    """A chain that takes nearly all of its offers, `steps` apart, forgets as fast as they do.

    A hundred draws show that only roughly, and their R-hat passes the usual limit by chance.
    """
    if not (term.acceptance > thresholds.NEARLY_ALWAYS and steps):
        return
    correlation = max((below.memory - 1) / (below.memory + 1), 0) ** steps
    memory = (2 / term.acceptance - 1) * (1 + correlation) / (1 - correlation)
    if memory < 2:
        family = max(sources, key=lambda source: source[1].count)[0]
        term.memory = min(term.memory, memory)
        term.r_hat_limit = max(term.r_hat_limit, 1 + 6 / family.chains**0.5 / len(family.means))
