"""Work for the worker that has the learnt level, since only workers are sure to have the prior."""

from __future__ import annotations

import math
from dataclasses import dataclass
from time import perf_counter

import numpy as np

from ...checks import Array
from ...levels.gaussian import Gaussian, transform
from ...levels.learnt.model import LearntModel
from ...levels.questions import Question
from ...levels.support import Support

SNAPSHOTS = 6
_LEAST_STEPS = 72
_CROSSINGS = 4  # independent draws that the moves are worth along every axis, to end early
_LENGTHS = np.array([1.0, 0.3, 0.1])
_PULLS = np.array([1.0, 0.5, 0.15])
_QOI_POINTS = 48
_QUICK_SECONDS = 5e-4


@dataclass(frozen=True, eq=False)
class Wander:
    """Move walkers through the tempered learnt posterior, in free coordinates and all at once.

    The moves are by differences of walkers (ter Braak, 2006), and by pCN around `shape`.
    """

    shape: Gaussian
    support: Support | None
    temperature: float
    steps: int  # at most
    with_qoi: bool

    def __call__(self, model: LearntModel, question: Question) -> dict[str, Array]:
        assert question.points is not None
        rng, here = np.random.default_rng(question.seed), question.points.copy()
        heights, kept = self._heights(model, here), []
        travelled = np.zeros(here.shape[1])  # mean squares, in widths of the tempered shape
        for step in range(1, self.steps + 1):
            there, log_q_ratio = (self._pulled if step % 2 else _differences)(here, rng)
            new = self._heights(model, there)
            with np.errstate(invalid="ignore"):
                log_alpha = (new - heights) / self.temperature + log_q_ratio
            moved = log_alpha > -rng.standard_exponential(len(here))
            moves = transform(self.shape.inverse_root, (there - here)[moved])
            travelled += (moves * moves).sum(axis=0) / (len(here) * self.temperature)
            here[moved], heights[moved] = there[moved], new[moved]
            kept.append((here.copy(), heights.copy()))
            if step >= _LEAST_STEPS and travelled.min() > 2 * _CROSSINGS:
                break
        kept = kept[:: -(len(kept) // (2 * SNAPSHOTS))][SNAPSHOTS - 1 :: -1]
        points, values = (np.concatenate(part) for part in zip(*kept, strict=True))
        found = {"points": points, "heights": values}
        return found | _qoi_moments(model, self._bounded(here)) if self.with_qoi else found

    def _bounded(self, free: Array) -> Array:
        return self.support.bounded(free) if self.support else free

    def _heights(self, model: LearntModel, free: Array) -> Array:
        with np.errstate(all="ignore"):
            values = model.log_densities(self._bounded(free))
        return values + self.support.log_jacobian(free) if self.support else values

    def _pulled(self, here: Array, rng: np.random.Generator) -> tuple[Array, Array]:
        fresh, width = rng.choice(_PULLS, (len(here), 1)), math.sqrt(self.temperature)
        old = self.shape.whiten(here) / width
        new = np.sqrt(1 - fresh**2) * old + fresh * rng.standard_normal(here.shape)
        there = self.shape.mean + transform(self.shape.root, width * new)
        return there, 0.5 * (np.vecdot(new, new) - np.vecdot(old, old))


def _differences(here: Array, rng: np.random.Generator) -> tuple[Array, float]:
    first, second = rng.integers(len(here), size=(2, len(here)))
    lengths = 1.7 / math.sqrt(here.shape[1]) * rng.choice(_LENGTHS, (len(here), 1))
    return here + lengths * (here[first] - here[second]), 0.0


def _qoi_moments(model: LearntModel, thetas: Array) -> dict[str, Array]:
    values = [model.qoi(theta, None) for theta in thetas[:_QOI_POINTS]]
    rows = np.array([value for value in values if value is not None])
    return {"qoi_mean": rows.mean(axis=0), "qoi_variance": rows.var(axis=0)} if len(rows) else {}


@dataclass(frozen=True, eq=False)
class Score:
    """The log densities of solves that were made elsewhere."""

    outputs: Array

    def __call__(self, model: LearntModel, question: Question) -> dict[str, Array]:
        assert question.points is not None
        return {"log_densities": model.with_outputs(question.points, self.outputs)}


def must_learn_qoi(model: LearntModel, question: Question) -> dict[str, Array]:
    """Unless it needs no solve and is quick, in which case the learnt level just calls it."""
    assert question.points is not None
    problem, seconds = model.inverse, math.inf
    alone = problem and not problem.quantity_takes_solution
    for _ in range(3 if alone and not getattr(problem, "qoi_follows_a_solve", False) else 0):
        began = perf_counter()
        model.qoi(question.points[0], None)
        seconds = min(seconds, perf_counter() - began)
        if not _QUICK_SECONDS < seconds < 1:
            break
    return {"answer": np.array(seconds > _QUICK_SECONDS)}
