"""Quantiles of the QoI from a store, a block of components at a time."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from ..checks import Array, as_array, shown
from ..control.record import Record
from ..estimators.distribution import Masses, Moments, Rung, calibrated, telescoped
from ..mcmc.exchanges import RATIOS, SIDES, keeps_coarse_qoi
from .kept import Kept

MOST_DRAWS = 1 << 18  # of each level
_NUMBERS_READ = 1 << 22  # at once; each reading passes over all the files
_NUMBERS_SORTED = 1 << 18
_LEAST_DRAWS = 4  # of each chain on a coarse level, for it to be used

Blocks = Iterator[tuple[Array, Array]]


def as_probabilities(value: Any) -> Array:
    probabilities = as_array(value, "probabilities")
    if probabilities.ndim > 1 or not ((probabilities > 0) & (probabilities < 1)).all():
        raise ValueError(
            f"probabilities must be a number or a list of numbers between 0 and 1, such as "
            f"[0.05, 0.95], not {shown(value)}"
        )
    return probabilities


def quantiles_of(
    folder: Path,
    record: Record,
    moments: Callable[[], Moments],
    probabilities: Array,
    components: np.ndarray,
    most: int = MOST_DRAWS,
) -> tuple[Array, Array]:
    """Values and standard errors, by (probability, component)."""
    choices = record.choices
    ladder = {choices.finest: Kept(folder, record, choices.finest, most)}
    if not ladder[choices.finest].count:
        blank = np.full((probabilities.size, components.size), np.nan)
        return blank, blank.copy()
    for level in reversed(choices.in_use[:-1] if keeps_coarse_qoi(choices) else []):
        kept = Kept(folder, record, level, most)
        if not kept.has_for_each_chain(_LEAST_DRAWS):
            break
        ladder = {level: kept} | ladder
    if len(ladder) > 1:
        blocks = _from_exchanges(record, ladder, probabilities, components)
    else:
        known = moments() if _sums_are_of_the_finest(record) else None
        blocks = _from_the_finest(record, ladder[choices.finest], known, probabilities, components)
    with np.errstate(all="ignore"):  # very short chains have no error bar
        values, errors = zip(*blocks, strict=True)
    return np.hstack(values), np.hstack(errors)


def _sums_are_of_the_finest(record: Record) -> bool:
    """And owe something to others. Those of a multi-index set with a corner cut off are not."""
    whole = math.prod(index + 1 for index in np.ravel(record.names[-1])) == len(record.names)
    return whole and len(record.choices.in_use) > 1


def _from_the_finest(
    record: Record, kept: Kept, known: Moments | None, probabilities: Array, components: np.ndarray
) -> Blocks:
    for block in _pieces(components, _NUMBERS_READ // kept.count):
        (draws,) = kept.read("theta" if record.choices.qoi_is_theta else "qoi", block)
        for part in _pieces(np.arange(block.size), _NUMBERS_SORTED // kept.count):
            own = known and Moments(*(values[block[part]] for values in known))
            yield calibrated(kept.stretches[0], draws[..., part], own, probabilities)


def _from_exchanges(
    record: Record, ladder: dict[int, Kept], probabilities: Array, components: np.ndarray
) -> Blocks:
    points = len(SIDES) * sum(kept.count for kept in ladder.values())
    for block in _pieces(components, 4 * _NUMBERS_SORTED // points):
        rungs = [_rung(record, level, kept, block) for level, kept in ladder.items()]
        yield telescoped(rungs, probabilities)


def _rung(record: Record, level: int, kept: Kept, block: np.ndarray) -> Rung:
    choices = record.choices
    if level != choices.coarsest:
        entries = np.add.outer((choices.qoi_size or 0) * np.arange(len(SIDES)), block)
        flat = kept.read("exchange_qoi", entries.ravel())
        sides = [one.reshape(*one.shape[:2], *entries.shape) for one in flat]
        log_alphas = kept.read("log_ratios", np.array([RATIOS.index("acceptance")]))
        return Rung.of_swaps(kept.stretches, sides, log_alphas)
    if not choices.qoi_is_theta:
        return Rung(Masses.whole(kept.stretches, kept.read("qoi", block)))
    present = block < choices.dimensions[level]  # the parameters that it lacks count as nought
    values: list[Array] = [one * present for one in kept.read("theta", block * present)]
    return Rung(Masses.whole(kept.stretches, values))


def _pieces(positions: np.ndarray, size: int) -> list[np.ndarray]:
    return np.array_split(positions, math.ceil(positions.size / max(size, 1)))
