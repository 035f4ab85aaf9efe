"""Looking for a parameter, or a sum of parameters, along which the density does not change.

Chains that only creep also see little change, so a direction counts as flat only if it stays so
far beyond where they have been. Each move is made only if the shorter one before it changed
nothing, so a model that is constrained is never taken far.
"""

from __future__ import annotations

import contextlib
from collections.abc import Generator
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from ..checks import Array
from ..estimators.diagnostics import r_hat
from ..levels.model import Meter
from ..levels.questions import Answer, Question
from .families import width
from .plan import RunState
from .repeating import NOTICEABLE, aside

T = TypeVar("T")
Asking = Generator[list[Question], list[Answer], T]

_SHARE_OF_SOLVES, _FEWEST_SOLVES = 0.05, 32
_QUICK_SECONDS, _MOST_QUICK_SOLVES = 1.0, 2000  # a cheap model may have more than its share
_OVERFLOWING = 1e100
_FIRST_MOVE, _GROWTH, _LAST_MOVE = 10.0, 30.0, 1e6  # in units of the chains' spread
_LEAST_DISTANCE = 1e3  # of the last move, for chains whose spread is tiny
_MOST_PARAMETERS = 16
_SWEEPS = 4
_OFF_THE_CREST = 1.0  # in log density: the most by which a search for a ridge's top may miss it
_RESOLVED = 1e-13  # the narrowest ridge, relative to the parameters, that rounding leaves visible


class _OutOfSolves(Exception):
    pass


@dataclass
class _Density:
    level: int
    solves_left: float

    def __call__(self, points: Array) -> Asking[Array]:
        self.solves_left -= len(points)
        if self.solves_left < 0:
            raise _OutOfSolves
        replies = yield [aside(self.level, point[None]) for point in points]
        return np.array([reply.log_densities[0] for reply in replies])


def name_what_is_unconstrained(run: RunState, level: int) -> Asking[None]:
    families = [one for one in run.record.counted() if level in one.levels]
    states = max(families, key=lambda one: one.steps).end_states_of(level)[..., :-1]
    names = run.record.parameters[level] or [f"theta[{i}]" for i in range(states.shape[-1])]
    found = [names[i] for i in np.flatnonzero(~(np.abs(states) < _OVERFLOWING).all(axis=(0, 1)))]
    evidence = f"the chains ran off beyond {_OVERFLOWING:g}"
    if not found and _worth_the_wait(run, level):
        evidence = "the density stays the same however far that is moved"
        with contextlib.suppress(_OutOfSolves):
            density = _Density(level, _allowance(run.record.meters[level]))
            yield from _search(density, states, names, found)
    if found:
        run.record.diagnoses["unconstrained"] = (
            f"Nothing constrains {' or '.join(found[:_MOST_PARAMETERS])}: on level "
            f"{run.record.names[level]} {evidence}, so more samples will not help. Give it a "
            "prior of finite width, fix its value, or add data that depend on it."
        )


def _worth_the_wait(run: RunState, level: int) -> bool:
    """The solves come one by one, and chains shorter than that have reason enough not to mix."""
    meter = run.record.meters[level]
    quick = _FEWEST_SOLVES * meter.cost < _QUICK_SECONDS
    return quick or meter.evaluations >= _FEWEST_SOLVES * width(run, level)


def _allowance(meter: Meter) -> float:
    quick = min(_MOST_QUICK_SOLVES, _QUICK_SECONDS / max(meter.cost, 1e-9))
    return max(_FEWEST_SOLVES, _SHARE_OF_SOLVES * meter.evaluations, quick)


def _search(density: _Density, states: Array, names: list[str], found: list[str]) -> Asking[None]:
    """Adds to `found` as it goes, since the solves may run out."""
    draws = states.reshape(-1, len(names))
    moving = np.flatnonzero(np.ptp(draws, axis=0) > 0)
    disagreement = np.nan_to_num(r_hat(states))[moving]
    for index in moving[np.argsort(-disagreement, kind="stable")][:_MOST_PARAMETERS]:
        sides = yield from _flat_sides(density, draws, index)
        if sides:
            only = "" if len(sides) == 2 else " from above" if sides[0] > 0 else " from below"
            found.append(names[index] + only)
    if not found and moving.size > 1:
        direction = yield from _flat_ridge(density, draws, moving)
        if direction is not None:
            found.append(_described(direction, draws.std(axis=0), names))


def _moves(spread: float, place: float) -> list[float]:
    """Ever longer ones, in units of the spread."""
    last = max(_LAST_MOVE, _LEAST_DISTANCE * max(1.0, abs(place)) / spread)
    count = int(np.ceil(np.log(last / _FIRST_MOVE) / np.log(_GROWTH)))
    return list(_FIRST_MOVE * _GROWTH ** np.arange(count + 1))


def _flat_sides(density: _Density, draws: Array, index: int) -> Asking[list[int]]:
    """The signs of the directions in which one parameter is free, beyond the outermost draws."""
    values, sides = draws[:, index], []
    spread = float(np.ptp(values))
    for sign in (1, -1):
        base = draws[(sign * values).argmax()]
        step = sign * spread * (np.arange(base.size) == index)
        (height,) = yield from density(base[None])
        for move in _moves(spread, base[index]):
            (far,) = yield from density((base + move * step)[None])
            if not (np.isfinite(far) and abs(far - height) < NOTICEABLE):
                break
        else:
            sides.append(sign)
    return sides


def _flat_ridge(density: _Density, draws: Array, moving: np.ndarray) -> Asking[Array | None]:
    """Follow the draws' longest axis. It is known only roughly, so each move finds the crest."""
    centre, scale = draws.mean(axis=0), draws.std(axis=0)[moving]
    standard = (draws - centre)[:, moving] / scale
    _, lengths, turned = np.linalg.svd(standard, full_matrices=False)
    axes = np.zeros((len(lengths), centre.size))
    axes[:, moving] = lengths[:, None] / len(draws) ** 0.5 * turned * scale
    direction, across, narrowness = axes[0], axes[1:], lengths[-1] / lengths[0]
    centre, height = yield from _crest(density, centre, across)
    leading = np.abs(direction).argmax()
    for move in _moves(abs(direction[leading]), centre[leading]):
        if move > _FIRST_MOVE and narrowness / move < _RESOLVED < narrowness:
            break
        point, far = yield from _crest(density, centre + move * direction, across)
        if not (np.isfinite(far) and abs(far - height) < _OFF_THE_CREST):
            return None
        direction = (point - centre) / move
    return direction


def _crest(density: _Density, point: Array, across: Array) -> Asking[tuple[Array, float]]:
    """The highest point nearby and its log density, by a parabola along each row of `across`."""
    (height,) = yield from density(point[None])
    for _ in range(_SWEEPS if np.isfinite(height) else 0):
        around = yield from density(np.vstack([point + across, point - across]))
        if not np.isfinite(around).all():
            break
        ahead, behind = around.reshape(2, -1)
        slope, bend = (ahead - behind) / 2, 2 * height - ahead - behind
        step = np.where(bend > 1e-6, slope / np.maximum(bend, 1e-6), 0)
        if step @ slope < NOTICEABLE / 10:
            break
        candidates = point + np.outer([1, 0.5], step @ across)
        heights = yield from density(candidates)
        if heights.max() <= height:
            break
        point, height = candidates[heights.argmax()], heights.max()
    return point, float(height)


def _described(direction: Array, spread: Array, names: list[str]) -> str:
    shares = np.abs(direction) / np.where(spread > 0, spread, np.inf)
    parts = np.flatnonzero(shares > 0.02 * shares.max())
    shown = [f"{names[i]} by {direction[i] / direction[parts[0]]:.3g}" for i in parts[:8]]
    more = [f"{parts.size - 8} more"] if parts.size > 8 else []
    return f"the combination that moves {' and '.join(shown + more)}"
