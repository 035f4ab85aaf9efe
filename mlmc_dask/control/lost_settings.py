"""Whether a model gives the same values on a worker as in the user's own process.

A worker imports modules anew, so what a script has set in them does not reach it.
"""

from __future__ import annotations

import contextlib
import pickle
import warnings
from dataclasses import replace
from typing import Any

import numpy as np

from ..checks import Array
from ..errors import SamplingWarning
from ..levels.building import build, is_factory
from ..levels.model import ZERO, Meter, Model
from ..levels.questions import Answer, Question, answer
from ..levels.shipping import pickled
from ..levels.traits import Traits
from .plan import RunState
from .repeating import Asking, aside

_MOST_SECONDS = 2.0  # of solves in the user's process, over all levels
_OTHER_ARITHMETIC = 1e-4  # relative change that another processor or thread count cannot explain
_NUDGE = 1e-3
_OUTSIDE = "mlmc_dask.outside"


def compare_with_a_worker(run: RunState) -> Asking:
    models, record = run.settings.models, run.record
    if run.in_process or models.time_limit is not None or record.diagnoses:
        return
    seconds = 0.0
    for level in run.levels[models.first_real :]:
        cost = _first_solve_seconds(record.meters[level])
        model = _copy_here(models.levels[level]) if seconds + cost <= _MOST_SECONDS else None
        if model is None:
            continue
        seconds += cost
        traits, start = run.plan.traits[level], run.plan.probes[level][0]
        for theta in _telling_points(start, traits):
            question = aside(level, theta[None], traits.has_qoi, predictions=True)
            question = replace(question, uncorrected=True)  # the copy here has no error model
            (there,) = yield [question]
            if there.log_densities[0] > ZERO:
                break
        else:
            continue
        here = _answer_here(model, question)
        difference = _difference(here, there)
        if difference is None or _difference(here, _answer_here(model, question)):
            continue  # if it differs even from itself, the workers are not to blame
        record.diagnoses["workers"] = message = (
            f"The model on level {record.names[level]} gives other values on the workers than in "
            f"this process: {difference}. The result is that of the workers. They import modules "
            "anew, so what your script sets in one, such as solver.GAIN = 2 or "
            "jax.config.update(...), does not reach them. Set it inside the model or in a factory "
            "that builds the level, or pass workers=0."
        )
        warnings.warn(message, SamplingWarning, stacklevel=2)
        return


def _first_solve_seconds(meter: Meter) -> float:
    """Code that was compiled on a worker would be compiled here again."""
    return max(meter.cost, meter.cold_seconds / max(meter.cold_evaluations, 1))


def _copy_here(level: Any) -> Model | None:
    """A copy, so that the user's object stays as it is. None for what must not run here."""
    if is_factory(level):
        return None
    with contextlib.suppress(Exception):
        content = pickled(level)
        if _OUTSIDE.encode() not in content and not _beside_outside_model(level):
            return Model(build(pickle.loads(content)), None)
    return None


def _beside_outside_model(level: Any) -> bool:
    """A function of a module is pickled by name, which hides the objects that it calls."""
    functions = [getattr(level, name, None) for name in ("forward", "log_density", "qoi")]
    return any(
        type(value).__module__.startswith(_OUTSIDE)
        for function in functions
        for name, value in getattr(function, "__globals__", {}).items()
        if name in function.__code__.co_names  # type: ignore[union-attr]
    )


def _telling_points(start: Array, traits: Traits) -> list[Array]:
    """At nought a lost factor would not show, so a point beside such a start comes first."""
    if start.all():
        return [start]
    scale = 1.0 if traits.prior is None else traits.prior.std
    return [np.where(start == 0, _NUDGE * scale, start), start]


def _answer_here(model: Model, question: Question) -> Answer:
    """A model may need files or devices that only workers have. That gives zero density."""
    with warnings.catch_warnings(action="ignore"):
        return answer(model, question)


def _difference(here: Answer, there: Answer) -> str | None:
    if ZERO in (here.log_densities[0], there.log_densities[0]):
        return None
    outputs: list[tuple[str, Array | None, Array | None]] = [
        ("the log density", here.log_densities, there.log_densities)
        if here.predictions is None
        else ("a prediction", here.predictions, there.predictions),
        ("a value of the QoI", here.qoi, there.qoi),
    ]
    for what, mine, theirs in outputs:
        if mine is None or theirs is None or mine.shape != theirs.shape:
            continue
        gaps = np.abs(mine - theirs)
        at = gaps.argmax()
        values = f"{what} is {mine.flat[at]:.9g} here and {theirs.flat[at]:.9g} there"
        if gaps.max() > _OTHER_ARITHMETIC * np.abs(mine).max():
            return values
        if _is_single(theirs) and not _is_single(mine) and gaps.max() > 1e-11 * np.abs(mine).max():
            return f"{values}, in single precision"
    return None


def _is_single(values: Array) -> bool:
    with np.errstate(over="ignore"):
        return bool((values.astype(np.float32) == values).all())
