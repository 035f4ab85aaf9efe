"""What a root chain yields: batches of tallies for the estimate, and draws for the store."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .chain import Chain, Rules
from .corners import split
from .stepper import Stepper, Steps
from .tally import Draw, Tally, batch_size

Columns = dict[str, np.ndarray]


@dataclass(eq=False)
class Harvest:
    batches: list[list[Tally]] = field(default_factory=list)
    tail: list[Tally] | None = None  # the unfinished batch, once the chain is at its target
    draws: dict[int, Columns] = field(default_factory=dict)


def grow(stepper: Stepper, chain: Chain, stop: int, target: int, harvest: Harvest) -> Steps:
    """Advance a root chain to step `stop`. `harvest` is complete however that ends."""
    rules = stepper.rules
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
        harvest.batches.append(chain.take_tallies())

    try:
        while chain.step < stop:
            size = batch_size(chain.recorded, rules.batches)
            boundary = chain.burn_in + (chain.recorded // size + 1) * size
            end = min(stop, boundary)
            try:
                yield from stepper.advance(chain, end - chain.step, target - end)
            finally:
                if chain.step == boundary:
                    close_batch()
            if chain.step < end or (stepper.out_of_time() and not stepper.batching):
                return
    finally:
        if chain.recorded and (chain.tallies[-1].values or chain.tallies[-1].moments):
            tallies = take_draws()
            if chain.step == target:
                harvest.tail = [tally.summary() for tally in tallies]
        first = chain.level + 1 - len(draws)
        harvest.draws = {first + i: _columns(kept, rules) for i, kept in enumerate(draws) if kept}


def _columns(draws: list[Draw], rules: Rules) -> Columns:
    # Not zip(*draws), whose iterator for each draw sets off the garbage collector.
    columns = {"theta": _stacked(draws, 0), "log_density": np.array([draw[1] for draw in draws])}
    if draws[0][2] is not None:
        columns["coarse_theta"] = _stacked(draws, 2)
    if draws[0][3] is None:
        return columns
    columns["qoi"] = _stacked(draws, 3)
    if rules.qoi_origin is not None:
        _, weights, weighted, _ = split(columns["qoi"], rules.qoi_origin.size)
        with np.errstate(invalid="ignore"):
            columns["qoi"] = weighted[:, 0] / weights[:, 0] + rules.qoi_origin
        if not rules.forward:
            columns["weight"] = weights[:, 0, 0].copy()
    return columns


def _stacked(draws: list[Any], entry: int) -> np.ndarray:
    return np.concatenate([draw[entry] for draw in draws]).reshape(len(draws), -1)
