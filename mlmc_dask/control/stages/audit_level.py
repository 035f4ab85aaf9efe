"""A last test of a learnt level, at those of its draws that the correction has not come near.

Its many samples may hold a false lump of a hundredth of the mass, which a hundred fine ones miss.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.spatial.distance import cdist

from ... import thresholds
from ...checks import Array
from ...levels.questions import Question
from ..correction_size import demand
from ..costs import affordable_steps
from ..plan import Advancing, RunState, Stage
from ..targets import raise_targets, within_budget
from .learn_again import LearnAgain

_MOST_PARTS = 4
_RIM = 2.0  # tolerances, by which the outermost draws of a part move the mean
_OUTLYING = 0.05  # share of the draws: the fine samples have seen any part that is larger
_MOST_DRAWS = 4096


@dataclass
class AuditLevel(Stage):
    phase = "sampling"

    sampling: Stage  # to go back to

    @staticmethod
    def is_due(run: RunState) -> bool:
        learnt = run.learning and 1 in run.choices.in_use and run.settings.samples is None
        affordable = learnt and affordable_steps(run, 1, 1) >= 2 * _MOST_PARTS
        return affordable and not run.record.shortfalls

    def advance(self, run: RunState) -> Advancing:
        now = run.final or run.record.estimate()
        draws, seen = (_states(run, level) for level in (0, 1))
        error = demand(run.settings, now.mean, np.abs(now.variance)) ** -0.5
        rows, shares, stakes = _unseen_parts(run, draws[:, :-1], seen[:, :-1], error)
        samples = np.array([term.samples for term in now.terms], dtype=float)
        needed = thresholds.VISITS_TO_A_FAULT / shares
        rows, needed, stakes = (part[needed > samples[1]] for part in (rows, needed, stakes))
        tested = draws[rows]
        if len(rows):
            replies = yield [Question(1, one[None, :-1], exploring=True) for one in tested]
            tested[:, -1] = [reply.log_densities[0] for reply in replies]
        with np.errstate(over="ignore"):
            biases = stakes * np.abs(np.expm1(tested[:, -1] - draws[rows, -1]))
        faulty = biases > thresholds.TOLERABLE_BIAS * error
        if not faulty.any():
            run.plan.learning = None  # a run that is extended later keeps its draws
            return []
        run.final, samples[1] = None, needed[faulty].max()
        if again := LearnAgain.instead_of(run, samples):
            again.suspects = tested[faulty]
            return [again]
        affordable = within_budget(run, samples)
        if affordable is not None and raise_targets(run, affordable):
            return [self.sampling]
        run.record.shortfalls.append(
            "The tolerance was not reached: the learnt level is wrong in a part that the fine "
            "chains have not met, and the budget does not allow for correcting it."
        )
        run.plan.learning = None
        return []


def _states(run: RunState, level: int) -> Array:
    seen = [one.end_states_of(level) for one in run.record.counted() if level in one.levels]
    states = np.vstack([one.reshape(-1, one.shape[-1]) for one in seen])
    return states[:: -(-len(states) // _MOST_DRAWS)]


def _unseen_parts(
    run: RunState, draws: Array, seen: Array, error: float
) -> tuple[np.ndarray, Array, Array]:
    """For each, the row of its middle draw, its share, and how far it moves the parameters' mean.

    A part holds the draws that are nearer to one of them than to any fine draw. Its stake and the
    `error` are in standard deviations.
    """
    shifts = (draws - draws.mean(axis=0)) / (draws.std(axis=0) + 1e-300) / len(draws)
    if support := run.choices.support:
        draws, seen = support.free(draws), support.free(seen)
    gaps = _distances(run, draws, seen).min(axis=1)
    outlying = np.argsort(-gaps, kind="stable")[: int(_OUTLYING * len(draws)) + 1]
    parts = _distances(run, draws[outlying], draws[outlying]) < gaps[outlying, None]
    rows, shares, stakes = [], [], []
    for _ in range(_MOST_PARTS):
        moves = np.abs(parts.T @ shifts[outlying]).max(axis=1)
        best = moves.argmax()
        if moves[best] < thresholds.TOLERABLE_BIAS * error / 2:
            break
        for members in _rim_and_rest(outlying[parts[:, best]], shifts, error):
            pulls = np.abs(shifts[members]).max(axis=1).cumsum()
            rows.append(members[pulls.searchsorted(pulls[-1] / 2)])
            shares.append(len(members) / len(draws))
            stakes.append(np.abs(shifts[members].sum(axis=0)).max())
        parts = parts & ~parts[:, [best]]
    return np.array(rows, int), np.array(shares), np.array(stakes)


def _rim_and_rest(members: np.ndarray, shifts: Array, error: float) -> list[np.ndarray]:
    """A fit is worst furthest out, which a solve in the middle of a large part would not show."""
    moves = np.abs(shifts[members].cumsum(axis=0)).max(axis=1)
    rim = int(np.argmax(moves >= _RIM * error)) + 1
    large = moves[-1] >= 1.5 * _RIM * error and rim < len(members)
    return [members[:rim], members[rim:]] if large else [members]


def _distances(run: RunState, points: Array, others: Array) -> Array:
    """In widths of the mode that is nearest to each of the `points`."""
    shapes, distances = [mode.fit for mode in run.plan.modes], np.empty((len(points), len(others)))
    owners = np.argmin([np.linalg.norm(shape.whiten(points), axis=1) for shape in shapes], axis=0)
    for at, shape in enumerate(shapes):
        distances[owners == at] = cdist(shape.whiten(points[owners == at]), shape.whiten(others))
    return distances
