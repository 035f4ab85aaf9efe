"""Evaluating every level at the same draws of the coarsest, to learn how the levels differ."""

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


@dataclass
class Survey:
    """By level, then by point. It holds the points at which no level has zero density."""

    points: list[Array]
    answers: list[list[Answer]]

    @property
    def log_densities(self) -> Array:
        return np.array([[answer.log_densities[0] for answer in row] for row in self.answers])

    @property
    def predictions(self) -> Array:
        return np.array([[answer.predictions for answer in row] for row in self.answers])[:, :, 0]


def survey(
    run: RunState, count: int, with_qoi: bool = False
) -> Generator[list[Question], list[Answer], Survey | None]:
    """At so many draws of the scouting chains. None, with a caveat, if too few can be used."""
    states = run.record.collectors[0].end_states_of(0)[..., :-1]
    draws = states.reshape(-1, states.shape[-1])
    draws = draws[np.linspace(0, len(draws) - 1, count).astype(int)]
    points = [families.lifted(run, draws, level) for level in run.levels]
    flat = yield [Question(k, point[None], with_qoi) for k in run.levels for point in points[k]]
    rows = [flat[level * count : (level + 1) * count] for level in run.levels]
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
    run.plan.starts = run.record.collectors[0].end_states_of(0)[:, -1, :-1].copy()
    families.dissolve(run, 0)
