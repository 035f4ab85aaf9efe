"""Evaluations at chosen points, for what is settled before the chains run."""

from __future__ import annotations

import contextlib
from collections.abc import Generator
from dataclasses import dataclass

import numpy as np

from ..checks import Array
from ..errors import ModelError
from .labels import Labels
from .model import ZERO, Evaluation, Model, Traits

_POINTS_PER_QUESTION = 16


@dataclass(frozen=True, eq=False)
class Question:
    """Without points it asks for the level's traits, and for so many draws from its prior."""

    level: int
    points: Array | None = None
    with_qoi: bool = False
    with_predictions: bool = True  # answers are kept until their phase ends
    prior_draws: int = 0
    seed: int = 0
    exploring: bool = False  # where no chain may ever go, so a failure is just zero density


@dataclass(eq=False)
class Answer:
    log_densities: Array
    predictions: Array | None = None  # a row of NaN where there are none
    qoi: Array | None = None  # at the first point of positive density
    labels: Labels | None = None
    traits: Traits | None = None
    prior_draws: Array | None = None


def answer(model: Model, question: Question) -> Answer:
    if question.points is None:
        reply = Answer(np.empty(0), traits=model.traits())
        if model.guide is not None:
            rng = np.random.default_rng(question.seed)
            reply.prior_draws = np.array(
                [model.guide.draw(rng) for _ in range(question.prior_draws)]
            )
        return reply
    return _explored(model, question) if question.exploring else _evaluated(model, question)


def _explored(model: Model, question: Question) -> Answer:
    assert question.points is not None
    nans, errors = model.meter.nans, model.meter.errors
    try:
        with np.errstate(all="ignore"):
            return _evaluated(model, question)
    finally:
        model.meter.nans, model.meter.errors = nans, errors


def _evaluated(model: Model, question: Question) -> Answer:
    assert question.points is not None
    points = list(question.points)
    reply = Answer(np.full(len(points), ZERO))
    if model.inverse is not None and question.with_predictions:
        data = model.inverse.likelihood.outline.mean
        reply.predictions = np.full((len(points), data.size), np.nan)
    evaluations: list[Evaluation] = []
    failures = (ModelError,) if question.exploring else ()
    if model.batched and not question.with_qoi:
        with contextlib.suppress(*failures):
            evaluations = model.evaluate_many(points)
    for row, point in enumerate(points):
        with contextlib.suppress(*failures):
            log_density, solution = evaluations[row] if evaluations else model.evaluate(point)
            if log_density == ZERO:
                continue
            if reply.predictions is not None:
                reply.predictions[row] = model.problem.predictions(solution)
            if question.with_qoi:
                qoi, labels = model.labelled_qoi(point, solution)
                if qoi is None:
                    continue
                if reply.qoi is None:
                    reply.qoi, reply.labels = qoi, labels
            reply.log_densities[row] = log_density
    return reply


def ask(
    level: int, points: Array, with_predictions: bool = True
) -> Generator[list[Question], list[Answer], Answer]:
    """Evaluate a level at many points, in pieces that different workers can take."""
    pieces = range(0, len(points), _POINTS_PER_QUESTION)
    replies = yield [
        Question(level, points[i : i + _POINTS_PER_QUESTION], with_predictions=with_predictions)
        for i in pieces
    ]
    predictions = [reply.predictions for reply in replies if reply.predictions is not None]
    return Answer(
        np.concatenate([reply.log_densities for reply in replies]),
        np.concatenate(predictions) if predictions else None,
    )
