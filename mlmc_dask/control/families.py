"""Beginning and ending families of chains."""

from __future__ import annotations

import math

import numpy as np

from ..checks import Array
from ..estimators.collector import Collector
from ..mcmc.chain import Chain
from ..mcmc.moves import combined
from ..mcmc.random_stream import CHAINS, Path
from .plan import Family, RunState


def width(run: RunState, level: int) -> int:
    """A coarser family has as many roots as the finest one has chains on that level."""
    return run.choices.chains * math.prod(run.choices.coarse_chains[level:])


def new_stream(run: RunState, level: int) -> Path:
    run.plan.streams += 1
    return (CHAINS, run.plan.streams, level)


def new_family(
    run: RunState, level: int, path: Path, roots: int, burn_in: int | None = None
) -> Family:
    """Chains that begin at the starts, with all their feeders. It has no target yet."""
    rows = [root * run.choices.chains // roots for root in range(roots)]
    chains = [_new_chain(run, level, (*path, c), row, burn_in) for c, row in enumerate(rows)]
    return install(run, Family(level, chains, 0))


def _new_chain(run: RunState, level: int, path: Path, row: int, burn_in: int | None) -> Chain:
    plan, below = run.plan, run.estimator.below(level)
    assert plan.starts is not None
    if burn_in is None:
        burn_in = run.settings.burn_in[level] if run.settings.burn_in else 0
    if below is None:
        return Chain(level, path, lifted(run, plan.starts[row][None], level)[0], burn_in)
    feeders: list[Chain | None] = [
        _new_chain(run, below, (*path, k), row, None).as_feeder(run.choices)
        for k in range(run.choices.coarse_chains[below])
    ]
    return Chain(level, path, fine_start(run, level, row), burn_in, feeders)


def renewed(run: RunState, chain: Chain, path: Path, burn_in: int) -> Chain:
    chain = chain.renewed(path, burn_in, run.choices)
    run.settings.models.moves.coupling.align(chain)
    return chain


def install(run: RunState, family: Family) -> Family:
    """Make it the family of its level, with no samples yet."""
    choices, ladder, cycle, steps = run.choices, run.estimator.ladder(family.level), 1, 1
    for coarse in reversed(ladder[:-1]):
        cycle *= math.ceil(choices.coarse_chains[coarse] / steps)
        steps = choices.subsampling[coarse]
    run.forget_draws(family.level)
    run.plan.families[family.level] = family
    collector = Collector(ladder, len(family.chains), 2 * choices.batches, cycle)
    run.record.collectors[family.level] = collector
    return family


def dissolve(run: RunState, level: int) -> None:
    run.forget_draws(level)
    del run.plan.families[level], run.record.collectors[level]


def lifted(run: RunState, points: Array, level: int) -> Array:
    """Points of the coarsest level, with the starts of the parameters that `level` has beyond."""
    below = run.estimator.below(level)
    if below is None:
        prior = run.plan.traits[level].prior
        rest = np.empty(0) if prior is None else prior.mean[points.shape[1] :]
        return np.hstack([points, np.tile(rest, (len(points), 1))])
    return with_fine_parts(run, lifted(run, points, below), level)


def with_fine_parts(run: RunState, points: Array, level: int, first_only: bool = False) -> Array:
    """From points of the level that feeds this one, with each chain's start in turn."""
    combine = run.settings.models.moves.combine[level - 1]
    rows = [0] * len(points) if first_only else range(len(points))
    parts = (fine_start(run, level, row) for row in rows)
    return np.array([combined(combine, *pair) for pair in zip(points, parts, strict=True)])


def fine_start(run: RunState, level: int, row: int) -> Array:
    """Of the parameters that a level has beyond its feeders', those of skipped levels included."""
    below = run.estimator.below(level)
    parts = run.plan.fine_starts[level if below is None else below + 1 : level + 1]
    return np.concatenate([part[row % len(part)] for part in parts])
