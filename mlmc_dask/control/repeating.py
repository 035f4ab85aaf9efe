"""Whether a model gives the same values again: if not, it is noisy or not thread-safe."""

from __future__ import annotations

import warnings
from collections.abc import Generator, Iterator
from dataclasses import dataclass

import numpy as np

from ..checks import Array
from ..errors import SamplingWarning
from ..levels.model import ZERO
from ..levels.questions import Answer, Question
from ..levels.traits import Traits
from .plan import RunState

Asking = Generator[list[Question], list[Answer], None]

NOISY, THREADS = "noisy", "threads"
NOTICEABLE = 0.1  # in a log density, or in standard deviations: less changes no decision much
_ROUNDING = 1e-5  # a hundred units in the last place of single precision
_SHARE_OF_SOLVES = 0.01
_FEWEST_STATES, _MOST_STATES, _MOST_WITH_QOI = 2, 64, 8


@dataclass(eq=False)
class _Seen:
    """What a level gave at a point."""

    level: int
    theta: Array
    log_density: float
    qoi: Array | None = None

    def again(self) -> Question:
        return aside(self.level, self.theta[None], with_qoi=self.qoi is not None)


def aside(level: int, points: Array, with_qoi: bool = False, predictions: bool = False) -> Question:
    """A question that can neither fail the run nor change its course."""
    return Question(level, points, with_qoi, predictions, exploring=True, counted=False)


def density_gap(traits: Traits, first: Answer, second: Answer) -> float:
    """By how much two evaluations at one point would differ in log density, within the posterior.

    A start may be far outside, where a large misfit magnifies harmless changes of the predictions.
    """
    if traits.noise and first.predictions is not None and second.predictions is not None:
        changes = traits.noise.whiten(first.predictions) - traits.noise.whiten(second.predictions)
        return float(np.nan_to_num(np.linalg.norm(changes[0])))
    return _beyond_rounding(first.log_densities[0], second.log_densities[0])


def repeat_a_start(run: RunState) -> Asking:
    """Name a noisy model before the user has waited for it."""
    if not run.estimator.markov:  # plain Monte Carlo averages noise, and its error bars hold
        return
    level = run.settings.models.first_real
    (theta, first), traits = run.plan.probes[level], run.plan.traits[level]
    question = aside(level, theta[None], predictions=True)
    (second,) = yield [question]
    gap = density_gap(traits, first, second)
    if gap <= NOTICEABLE:
        return
    steady = False
    if run.threads > 1:  # the first evaluation had company, and the later ones have none
        (third,) = yield [question]
        steady = density_gap(traits, second, third) < gap / 100
    change = f"log density changed by {gap:.2g}"
    if traits.noise:
        change = f"predictions changed by {gap:.2g} standard deviations of the noise"
    warnings.warn(_blame(run, level, change, steady), SamplingWarning, stacklevel=2)


def repeat_states(run: RunState, qoi_spread: Array) -> Asking:
    """Evaluate some of the chains' states again, and compare with what the chains hold."""
    seen = [one for level in run.levels for one in _states(run, level)]
    if not seen:
        return
    replies = yield [one.again() for one in seen]
    if run.estimator.reweights:  # its chains hold mixtures of levels, which are no use here
        pairs = zip(seen, replies, strict=True)
        seen = [_Seen(one.level, one.theta, new.log_densities[0], new.qoi) for one, new in pairs]
        replies = yield [one.again() for one in seen]

    def gaps(old: _Seen, new: Answer) -> tuple[float, float]:
        in_density = _beyond_rounding(old.log_density, new.log_densities[0])
        return in_density, _qoi_gap(old.qoi, new.qoi, qoi_spread)

    found = np.array([gaps(old, new) for old, new in zip(seen, replies, strict=True)])
    for column in np.flatnonzero(found.max(axis=0) > NOTICEABLE):
        worst, gap = seen[found[:, column].argmax()], found[:, column].max()
        alone = []
        for _ in range(3):  # one at a time, so that no other thread is at work
            alone += yield [worst.again()]
        first = _Seen(worst.level, worst.theta, alone[0].log_densities[0], alone[0].qoi)
        steady = all(gaps(first, later)[column] < gap / 100 for later in alone[1:])
        if column == 0:
            _blame(run, worst.level, f"log density changed by {gap:.2g}", steady)
            return
        if steady:  # a QoI that is merely random is averaged like any other
            _blame(run, worst.level, f"QoI changed by {gap:.2g} standard deviations", steady)


def _states(run: RunState, level: int) -> list[_Seen]:
    """The present ones, which have a QoI, and then some spread over the run."""
    families = [one for one in run.record.counted() if level in one.levels]
    if not families:
        return []
    share = int(_SHARE_OF_SOLVES * run.record.meters[level].evaluations)
    count = min(max(share, _FEWEST_STATES), _MOST_STATES)
    states = families[0].end_states_of(level)
    rows = np.unique(states.reshape(-1, states.shape[-1]), axis=0)
    rows = rows[np.isfinite(rows).all(axis=1)]
    if not len(rows):
        return []
    # From the highest density down: a chain sticks to a value that came out too high.
    rows = rows[np.argsort(-rows[:, -1], kind="stable")]
    present = list(_present_states(run, level))[: min(count // 2, _MOST_WITH_QOI)]
    picks = np.unique(np.linspace(0, len(rows) - 1, count - len(present)).astype(int))
    return present + [_Seen(level, row[:-1], row[-1]) for row in rows[picks]]


def _present_states(run: RunState, level: int) -> Iterator[_Seen]:
    for family in run.plan.families.values() if run.plan.traits[level].has_qoi else ():
        for chain in family.chains:
            state = chain.state
            for rung in reversed(run.estimator.ladder(family.level)):
                if state is None:
                    break
                if rung == level:
                    yield _Seen(level, state.theta, state.log_density, state.qoi)
                state = state.coarse


def _beyond_rounding(first: float, second: float) -> float:
    if ZERO in (first, second):  # failures are counted and reported elsewhere
        return 0.0
    gap = abs(float(first - second))
    return gap if gap > _ROUNDING * abs(first) else 0.0


def _qoi_gap(first: Array | None, second: Array | None, spread: Array) -> float:
    if first is None or second is None or not first.shape == second.shape == spread.shape:
        return 0.0
    least = _ROUNDING / NOTICEABLE * np.abs(first).max() + np.finfo(float).tiny
    with np.errstate(over="ignore"):
        return float((np.abs(first - second) / np.fmax(spread, least)).max())


def _blame(run: RunState, level: int, change: str, steady: bool) -> str:
    """`steady` says that the model agrees with itself when nothing else runs."""
    model = f"The model on level {run.record.names[level]}"
    evidence = f"at the same parameters, its {change}. The result cannot be trusted"
    if steady and run.threads > 1:
        cause, message = (
            THREADS,
            f"{model} seems not to be thread-safe: {evidence}. A worker runs {run.threads} "
            "evaluations at once in one process, where they share module variables and "
            "libraries. Begin a new run on workers that are processes, with threads_per_worker=1.",
        )
    elif steady:
        cause, message = (
            NOISY,
            f"{model} depends on more than its parameters: {evidence}. Look for state that it "
            "keeps from call to call, files that workers share, or workers that differ.",
        )
    else:
        cause, message = (
            NOISY,
            f"{model} is noisy: {evidence}, and chains stick where the noise was lucky. Make it "
            "deterministic: fix its random seed in every call, or tighten its solver's tolerance.",
        )
    return run.record.diagnoses.setdefault(cause, message)
