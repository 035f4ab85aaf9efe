"""Evaluating the levels at the same draws of the coarsest, to learn how they differ."""

from __future__ import annotations

from collections.abc import Generator
from dataclasses import dataclass

import numpy as np

from ..checks import Array
from ..levels.model import ZERO
from ..levels.questions import Answer, Question
from . import families
from .plan import RunState

FIRST_SURVEY = 8
_GOLDEN = (5**0.5 - 1) / 2  # its multiples spread evenly, however many are taken


@dataclass
class Survey:
    """By level in use, then by point. It holds the points at which no level has zero density."""

    points: list[Array]
    answers: list[list[Answer]]

    @property
    def log_densities(self) -> Array:
        return np.array([[answer.log_densities[0] for answer in row] for row in self.answers])

    @property
    def predictions(self) -> Array:
        return np.array([[answer.predictions for answer in row] for row in self.answers])[:, :, 0]


def survey(
    run: RunState,
    count: int,
    with_qoi: bool = False,
    levels: list[int] | None = None,
    skip: int = 0,
) -> Generator[list[Question], list[Answer], Survey | None]:
    """At so many draws of the scouting chains. None, with a caveat, if too few can be used.

    A later survey of the same chains gets other draws if it says how many to `skip`.
    """
    levels, coarsest = levels or run.choices.in_use, run.choices.coarsest
    states = run.record.collectors[coarsest].end_states_of(coarsest)[..., :-1]
    draws = states.reshape(-1, states.shape[-1])
    draws = draws[(np.arange(skip, skip + count) * _GOLDEN % 1 * len(draws)).astype(int)]
    points = [families.lifted(run, draws, level) for level in levels]
    flat = yield [
        Question(k, point[None], with_qoi, uncorrected=True)
        for k, at in zip(levels, points, strict=True)
        for point in at
    ]
    rows = [flat[k * count : (k + 1) * count] for k in range(len(levels))]
    usable = np.flatnonzero((Survey(points, rows).log_densities > ZERO).all(axis=0))
    if usable.size < 2:
        run.record.caveats.append(
            "The levels could not be compared: the finer ones have zero density at nearly "
            "all draws of the coarsest."
        )
        return None
    return Survey([at[usable] for at in points], [[row[i] for i in usable] for row in rows])


def end_scouting(run: RunState) -> None:
    """Later chains start where the scouts have got to."""
    level = run.choices.coarsest
    places = run.record.collectors[level].end_states_of(level)[:, -1, :-1]
    run.plan.starts = places[np.arange(run.choices.chains) * len(places) // run.choices.chains]
    families.dissolve(run, level)
