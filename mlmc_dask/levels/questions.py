"""Evaluations at chosen points, for what is settled before the chains run."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Generator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

import numpy as np

from ..checks import Array
from ..errors import ModelError
from .labels import Labels
from .model import ZERO, Evaluation, Model, bare
from .support import Support
from .traits import Traits

# As from `np.nan_to_num(-inf)`. A chain may start there, but fits of such values would overflow.
_FORBIDDEN = -1e100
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
    counted: bool = True  # among the evaluations and costs that steer the run
    with_gradient: bool = False
    uncorrected: bool = False  # predictions without the error model's trend
    errand: Errand | None = None  # work with the points, in place of evaluating them


@dataclass(eq=False)
class Answer:
    log_densities: Array
    predictions: Array | None = None  # a row of NaN where there are none
    qoi: Array | None = None  # at the first point of positive density
    labels: Labels | None = None
    traits: Traits | None = None
    prior_draws: Array | None = None
    gradients: Array | None = None  # a row of NaN where there is none
    findings: dict[str, Array] = field(default_factory=dict)  # of an errand


Errand = Callable[[Any, Question], dict[str, Array]]
"""It gets the level's model, and must be a value that can be sent to a worker."""

T = TypeVar("T")
Asking = Generator[list[Question], list[Answer], T]


def answer(model: Model, question: Question) -> Answer:
    if question.points is None:
        reply = Answer(np.empty(0), traits=model.traits())
        if model.guide is not None:
            rng = np.random.default_rng(question.seed)
            reply.prior_draws = np.array(
                [model.guide.draw(rng) for _ in range(question.prior_draws)]
            )
        return reply
    if question.errand is not None:
        return Answer(np.empty(0), findings=question.errand(model, question))
    with contextlib.nullcontext() if question.counted else model.unmetered():
        return _explored(model, question) if question.exploring else _evaluated(model, question)


def _explored(model: Model, question: Question) -> Answer:
    assert question.points is not None
    meter = model.meter
    before = meter.nans, meter.errors, meter.first_error
    try:
        with np.errstate(all="ignore"):
            return _evaluated(model, question)
    finally:
        meter.nans, meter.errors, meter.first_error = before


def _evaluated(model: Model, question: Question) -> Answer:
    assert question.points is not None
    points = list(question.points)
    reply = Answer(np.full(len(points), ZERO))
    if model.inverse is not None and question.with_predictions:
        data = model.inverse.likelihood.outline.mean
        reply.predictions = np.full((len(points), data.size), np.nan)
    if question.with_gradient:
        reply.gradients = np.full(question.points.shape, np.nan)
    evaluations: list[Evaluation] = []
    failures = (ModelError,) if question.exploring else ()
    floor = _FORBIDDEN if question.exploring or not question.with_qoi else ZERO
    if model.batched and not (question.with_qoi or question.with_gradient):
        with contextlib.suppress(*failures):
            evaluations = model.evaluate_many(points)
    for row, point in enumerate(points):
        with contextlib.suppress(*failures):
            log_density, solution = evaluations[row] if evaluations else model.evaluate(point)
            if log_density <= floor:
                continue
            if reply.predictions is not None:
                reply.predictions[row] = (
                    model.problem.predictions(bare(solution))
                    if question.uncorrected
                    else model.predictions(point, solution)
                )
            if question.with_qoi:
                qoi, labels = model.labelled_qoi(point, solution)
                if qoi is None:
                    continue
                if reply.qoi is None:
                    reply.qoi, reply.labels = qoi, labels
            reply.log_densities[row] = log_density
            if reply.gradients is not None:
                reply.gradients[row] = model.gradient(point, solution)
    return reply


def ask(
    level: int, points: Array, with_predictions: bool = True, with_gradient: bool = False
) -> Generator[list[Question], list[Answer], Answer]:
    """Evaluate a level at many points, in pieces that different workers can take."""
    pieces = range(0, len(points), _POINTS_PER_QUESTION)
    like = Question(level, with_predictions=with_predictions, with_gradient=with_gradient)
    replies = yield [replace(like, points=points[i : i + _POINTS_PER_QUESTION]) for i in pieces]
    gradients = [reply.gradients for reply in replies if reply.gradients is not None]
    predictions = [reply.predictions for reply in replies if reply.predictions is not None]
    return Answer(
        np.concatenate([reply.log_densities for reply in replies]),
        np.concatenate(predictions) if predictions else None,
        gradients=np.concatenate(gradients) if gradients else None,
    )


def side_by_side(members: Sequence[Asking[T]]) -> Asking[list[T]]:
    """Put the questions of several generators into common rounds."""
    results: dict[int, T] = {}
    waiting: dict[int, list[Question]] = {}

    def resume(at: int, answers: list[Answer] | None) -> None:
        try:
            waiting[at] = next(members[at]) if answers is None else members[at].send(answers)
        except StopIteration as end:
            results[at] = end.value
            waiting.pop(at, None)

    for at in range(len(members)):
        resume(at, None)
    while waiting:
        answers = iter((yield [question for asked in waiting.values() for question in asked]))
        for at, asked in list(waiting.items()):
            resume(at, [next(answers) for _ in asked])
    return [results[at] for at in range(len(members))]


def redirected(
    asking: Asking[T], level: int | None = None, support: Support | None = None, **changes: bool
) -> Asking[T]:
    """Put its questions to another level, or let it ask in the free coordinates of a support."""

    def outward(one: Question) -> Question:
        points = (
            one.points if support is None or one.points is None else support.bounded(one.points)
        )
        one = replace(one, level=one.level if level is None else level, points=points)
        return replace(one, **changes)  # type: ignore[arg-type]

    def inward(one: Question, reply: Answer) -> Answer:
        if support is None or one.points is None:
            return reply
        if reply.gradients is not None:
            pulled = map(support.pulled_back, one.points, reply.gradients)
            reply = replace(reply, gradients=np.array(list(pulled)))
        return replace(reply, log_densities=reply.log_densities + support.log_jacobian(one.points))

    try:
        questions = next(asking)
        while True:
            replies = yield [outward(question) for question in questions]
            questions = asking.send(list(map(inward, questions, replies)))
    except StopIteration as end:
        return end.value
