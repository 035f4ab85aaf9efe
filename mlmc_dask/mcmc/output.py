"""What a root chain yields: batches of tallies for the estimate, and draws for the store."""

from __future__ import annotations

import itertools
import operator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .chain import Chain
from .exchanges import exchange_columns
from .fit_columns import fit_columns
from .lockstep import Steps
from .runner import ChainRunner
from .tally import Draw, Tally, as_rows, batch_size

Columns = dict[str, np.ndarray]


@dataclass(eq=False)
class ChainOutput:
    batches: list[list[Tally]] = field(default_factory=list)
    tail: list[Tally] | None = None  # the unfinished batch, once the chain is at its target
    draws: list[Columns] = field(default_factory=list)  # by term


def advance_root(
    runner: ChainRunner, chain: Chain, stop: int, target: int, output: ChainOutput
) -> Steps:
    """Advance a root chain to step `stop`. `output` is complete however that ends."""
    choices = runner.choices
    draws: list[list[Draw]] = [[] for _ in chain.tallies]

    def take_draws() -> list[Tally]:
        assert chain.state is not None
        chain.tallies[-1].last = (chain.state.theta, chain.state.log_density)
        for kept, tally in zip(draws, chain.tallies, strict=True):
            kept += tally.draws
            tally.draws.clear()
        return chain.tallies

    def close_batch() -> None:
        for tally in take_draws():
            tally.fold()
        output.batches.append(chain.take_tallies())

    try:
        while chain.step < stop:
            size = batch_size(chain.recorded, choices.batches)
            boundary = chain.burn_in + (chain.recorded // size + 1) * size
            end = min(stop, boundary)
            try:
                yield from runner.advance(chain, end - chain.step, target - end)
            finally:
                if chain.step == boundary:
                    close_batch()
            if chain.step < end or (runner.out_of_time() and not runner.batching):
                return
    finally:
        if chain.recorded and (chain.tallies[-1].values or chain.tallies[-1].moments):
            tallies = take_draws()
            if chain.step == target:
                output.tail = [tally.summary() for tally in tallies]
        output.draws = [_columns(kept) for kept in draws]
        if draws[-1] and draws[-1][0][5] is not None:
            likelihood = runner.target(chain.level).likelihood  # type: ignore[attr-defined]
            output.draws[-1] |= fit_columns(_entries(draws[-1], 5), likelihood, chain, choices)


def _columns(draws: list[Draw]) -> Columns:
    if not draws:
        return {}
    # A chain that stays where it is repeats the very same draw.
    firsts = [0, *itertools.compress(itertools.count(1), map(operator.is_not, draws[1:], draws))]
    if len(firsts) < len(draws):
        repeats, columns = np.diff([*firsts, len(draws)]), _columns([draws[at] for at in firsts])
        return {name: values.repeat(repeats, axis=0) for name, values in columns.items()}
    # Not zip(*draws), whose iterator for each draw sets off the garbage collector.
    columns = {"theta": _stacked(draws, 0), "log_density": np.array([draw[1] for draw in draws])}
    if draws[0][2] is not None:
        columns["coarse_theta"] = _stacked(draws, 2)
    if draws[0][3] is not None:
        columns["qoi"] = _stacked(draws, 3)
    if draws[0][4] is not None:
        columns |= exchange_columns(_entries(draws, 4))
    return columns


def _entries(draws: list[Draw], entry: int) -> list[Any]:
    return [draw[entry] for draw in draws]


def _stacked(draws: list[Draw], entry: int) -> np.ndarray:
    return as_rows(_entries(draws, entry))
