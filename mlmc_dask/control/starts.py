"""The levels' dimensions, and where the chains begin."""

from __future__ import annotations

from collections.abc import Generator

import numpy as np

from ..checks import Array, shown
from ..levels.messages import printed
from ..levels.model import ZERO
from ..levels.questions import Answer, Question
from ..levels.traits import Traits
from ..mcmc.random_stream import STARTS, generator
from .by_name import placed
from .plan import RunState
from .record import Record
from .settings import Settings
from .widths import by_level

_START_ROUNDS = 200


def dimensions_and_starts(
    settings: Settings, traits: list[Traits], chains: int
) -> tuple[list[int], Array | None]:
    """Of each level, and the user's starts as one row for each chain, with NaN where left out."""
    named = _named_starts(settings, traits)
    start, known = named or settings.start, [one.dimension for one in traits]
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
    if not named and order and settings.start_names and set(order) == set(settings.start_names):
        rows = rows[:, [settings.start_names.index(name) for name in order]]
    return dimensions, np.broadcast_to(rows, (chains, rows.shape[1]))


def _named_starts(settings: Settings, traits: list[Traits]) -> list[Array] | None:
    """None if the start has no names, or if the levels have none, and so take the start's."""
    rows = settings.start_by_name
    if rows is None and settings.start_names and any(one.layout for one in traits):
        rows = [dict(zip(settings.start_names, row, strict=True)) for row in settings.start or []]
    if rows is None:
        return None
    names = max((one.parameters or [] for one in traits), key=len)
    if not names:
        sizes = {one.dimension for one in traits if one.dimension}
        if sizes and len(settings.start_names or []) not in sizes:
            raise ValueError(
                f"start names {shown(settings.start_names)}, but the levels' {max(sizes)} "
                "parameters have no names: give prior as a dict, or a start for each parameter"
            )
        return None
    starts = [placed(row, names, "start", "the parameters") for row in rows]
    left_out = [name for name, value in zip(names, starts[0], strict=True) if np.isnan(value)]
    if left_out and any(one.prior is None for one in traits):
        raise ValueError(f"start lacks {shown(left_out)}, and there is no prior to draw them from")
    return starts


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
        part = np.tile(np.zeros(high) if prior is None else prior.mean, (chains, 1))[:, low:]
        if given is not None and given.shape[1] >= high:
            part = _filled(given[:, low:high], part)
        plan.fine_starts.append(np.array(part))

    first = run.settings.models.first_real
    given = np.full((chains, dimensions[0]), np.nan) if given is None else given[:, : dimensions[0]]
    if not np.isnan(given).any():
        plan.starts = np.array(given)
        distinct = np.unique(plan.starts, axis=0)
        if first and len(distinct) == 1:  # the probe will evaluate it
            return
        replies = yield [Question(first, point[None], with_qoi=True) for point in distinct]
        for point, reply in zip(distinct, replies, strict=True):
            if reply.log_densities[0] == ZERO:
                raise zero_start(record, first, point)
        return
    found: dict[int, Array] = {}
    alike = bool((np.isnan(given) | (given == given[0])).all())
    wanted = 1 if first and alike else chains  # learning finds better ones
    for _ in range(_START_ROUNDS):
        waiting = [chain for chain in range(wanted) if chain not in found]
        drawn = yield from _drawn_starts(first, given[waiting], int(rng.integers(2**62)))
        found |= {waiting[row]: point for row, point in drawn.items()}
        if len(found) == wanted:
            break
    if len(found) < (1 if alike else wanted):
        meter = record.meters[first]
        cure = "pass start=[...]" if np.isnan(given).all() else "the values that start gives"
        raise ValueError(
            f"Level {record.names[first]} {meter.failure} at all of {_START_ROUNDS * wanted} draws "
            f"from the prior: check the model, or {cure}{meter.evidence}"
        )
    points = list(found.values()) if alike else [found[chain] for chain in range(chains)]
    plan.starts = np.array([points[chain % len(points)] for chain in range(chains)])


def _filled(given: Array, others: Array) -> Array:
    return np.where(np.isnan(given), others, given)


def _drawn_starts(
    level: int, given: Array, seed: int
) -> Generator[list[Question], list[Answer], dict[int, Array]]:
    """By row: those that have a density, once the prior has supplied what they lack."""
    draws = (yield [Question(level, prior_draws=len(given), seed=seed)])[0].prior_draws
    assert draws is not None
    points = _filled(given, draws)
    replies = yield [Question(level, point[None], with_qoi=True) for point in points]
    return {row: points[row] for row, reply in enumerate(replies) if reply.log_densities[0] > ZERO}


def zero_start(record: Record, level: int, theta: Array) -> ValueError:
    meter = record.meters[level]
    return ValueError(
        f"start = {printed(theta)} {meter.failure} on level {record.names[level]}: "
        f"give a start where the density is positive on every level{meter.evidence}"
    )
