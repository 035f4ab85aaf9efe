"""The levels' dimensions, and where the chains begin."""

from __future__ import annotations

from collections.abc import Generator

import numpy as np

from ..checks import Array
from ..levels.model import ZERO, Traits, printed
from ..levels.questions import Answer, Question
from ..mcmc.random_stream import STARTS, generator
from .plan import RunState
from .record import Record
from .settings import Settings
from .widths import by_level

_START_ROUNDS = 200


def dimensions_and_starts(
    settings: Settings, traits: list[Traits], chains: int
) -> tuple[list[int], Array | None]:
    """Of each level, and the user's starts as one row for each chain."""
    start, known = settings.start, [one.dimension for one in traits]
    if start is None:
        if traits[0].prior is None:
            raise ValueError("start is needed where there is no prior: pass start=[...]")
    elif by_level(start) or len(start) not in (1, chains):
        if len(start) != len(traits) or not by_level(start):
            raise ValueError(
                f"start has {len(start)} rows: give one vector, one for each of the {chains} "
                f"chains, or, if their lengths grow, one for each of the {len(traits)} levels"
            )
        for level, row in enumerate(start):
            if known[level] not in (None, row.size):
                raise ValueError(f"start[{level}] must have {known[level]} entries, not {row.size}")
        known, joined = [row.size for row in start], start[-1].copy()
        for row in reversed(start):
            joined[: row.size] = row[: joined.size]
        start = [joined]
    if start is not None:
        if start[0].size == 1 and known[0]:
            start = [np.full(known[0], row.item()) for row in start]
        if not any(known) or (known[-1] is None and start[0].size > max(d or 0 for d in known)):
            known[-1] = start[0].size
    dimensions, last = [], next(d for d in known if d)
    for dimension in known:
        dimensions.append(last := dimension or last)
    if start is None:
        return dimensions, None
    if start[0].size not in dimensions:
        raise ValueError(
            f"start has {start[0].size} entries, but the levels have {dimensions} parameters: "
            f"give {dimensions[0]}"
        )
    order = traits[dimensions.index(start[0].size)].parameters
    rows = np.array(start)
    if order and settings.start_names and set(order) == set(settings.start_names):
        rows = rows[:, [settings.start_names.index(name) for name in order]]
    return dimensions, np.broadcast_to(rows, (chains, rows.shape[1]))


def find_starts(
    run: RunState, given: Array | None
) -> Generator[list[Question], list[Answer], None]:
    record, plan, dimensions, chains = (
        run.record,
        run.plan,
        run.choices.dimensions,
        run.choices.chains,
    )
    rng = generator(record.choices.seed, (STARTS,))
    plan.fine_starts = [np.empty((chains, 0))]
    for level in run.levels[1:]:
        low, high = dimensions[level - 1 : level + 1]
        prior = plan.traits[level].prior
        if given is not None and given.shape[1] >= high:
            part = given[:, low:high]
        else:
            part = np.tile(np.zeros(high) if prior is None else prior.mean, (chains, 1))[:, low:]
        plan.fine_starts.append(np.array(part))

    first = run.settings.models.first_real
    if given is not None:
        plan.starts = np.array(given[:, : dimensions[0]])
        distinct = np.unique(plan.starts, axis=0)
        if first and len(distinct) == 1:  # the probe will evaluate it
            return
        replies = yield [Question(first, point[None], with_qoi=True) for point in distinct]
        for point, reply in zip(distinct, replies, strict=True):
            if reply.log_densities[0] == ZERO:
                raise zero_start(record, first, point)
        return
    found: list[Array] = []
    wanted = 1 if first else chains  # learning finds better ones
    for _ in range(_START_ROUNDS):
        found += yield from _drawn_starts(first, wanted - len(found), int(rng.integers(2**62)))
        if len(found) == wanted:
            break
    if not found:
        meter = record.meters[first]
        raise ValueError(
            f"Level {record.names[first]} {meter.failure} at all of {_START_ROUNDS * wanted} draws "
            f"from the prior: check the model, or pass start=[...]{meter.evidence}"
        )
    plan.starts = np.array([found[chain % len(found)] for chain in range(chains)])


def _drawn_starts(
    level: int, count: int, seed: int
) -> Generator[list[Question], list[Answer], list[Array]]:
    points = (yield [Question(level, prior_draws=count, seed=seed)])[0].prior_draws
    assert points is not None
    replies = yield [Question(level, point[None], with_qoi=True) for point in points]
    return [p for p, reply in zip(points, replies, strict=True) if reply.log_densities[0] > ZERO]


def zero_start(record: Record, level: int, theta: Array) -> ValueError:
    meter = record.meters[level]
    return ValueError(
        f"start = {printed(theta)} {meter.failure} on level {record.names[level]}: "
        f"give a start where the density is positive on every level{meter.evidence}"
    )
