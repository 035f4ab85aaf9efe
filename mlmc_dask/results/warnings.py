"""The reasons not to take a result at face value."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from ..checks import Array
from ..control.by_name import FREE, tolerances
from ..control.record import Record
from ..estimators.terms import Estimate, Term
from ..estimators.trust import skewness_that_matters
from ..mcmc.couplings import stored_coupling
from ..thresholds import LIGHT_CORNER, RARE_FAILURES, SKEWED


def warnings_of(record: Record, found: Estimate) -> list[str]:
    terms = list(zip(record.names, found.terms, strict=True))
    messages = [*record.shortfalls, *record.diagnoses.values(), *record.caveats]
    for counter, what in (("nans", "gave NaN"), ("errors", "raised an error")):
        counts = [f"{count:,} times on level {name}" for name, count in _failures(record, counter)]
        if counts:
            messages.append(
                f"The model {what} {' and '.join(counts)}. Those proposals were rejected, so the "
                "result leaves out that part of the parameter space."
            )
    empty = [str(name) for name, term in terms if not term.samples and not term.skipped]
    if empty:
        messages.append(
            f"There are no samples yet on level {', '.join(empty)}, so there is no estimate."
        )
    for position, (name, term) in enumerate(terms):
        below = record.estimator.below(position)
        coupled = below is not None
        if term.stuck:
            cure = 'error_model=True, coupling="mlda" or a level below it that is closer to it'
            messages.append(
                f"A chain on level {name} is stuck (acceptance {term.acceptance:.2%}), so the "
                f"error is unknown. Try {cure if coupled else 'a smaller step, or more burn-in'}."
            )
        elif term.r_hat > term.r_hat_limit or term.hopeless:
            messages.append(
                f"The chains on level {name} have not mixed: R-hat is {term.r_hat:.2f}, so the "
                f"error bars {'are unknown' if term.hopeless else 'may be too small'}. "
                "Take more samples, or more burn-in."
            )
        elif term.samples and math.isnan(term.r_hat) and record.estimator.markov:
            messages.append(
                f"The chains on level {name} are too short to tell whether they have mixed."
            )
        if term.too_narrow_below:
            messages.append(
                f"The posterior of level {below} is too narrow for that of level {name}, "
                f"or too far from it (tail index {term.tail_index:.2f}). The chains seldom reach "
                "the finer one's tails, so the estimate may be off by more than its error. Widen "
                f"the noise on level {below}, or try error_model=True."
            )
        if below is not None and term.samples:
            rate, time = record.choices.subsampling[below], _memory(found.terms[below])
            bias = stored_coupling(record.choices.coupling).warning(name, rate, time)
            messages += [bias] if bias else []
        if term.least_weight < LIGHT_CORNER:
            messages.append(
                f"The corners of index {name} overlap too little, so the weights of some rest on "
                "few samples. Put closer levels next to each other."
            )
    if found.constant.all() and not record.shortfalls:
        messages.append(
            "The QoI never varied. Its error bar takes it for an event that was not seen."
        )
    elif skewness_that_matters(found, _shares_of_tolerance(record, found))[0] > 2 * SKEWED:
        messages.append("The error bars rest on a few rare events, and may be too small.")
    return messages


def _failures(record: Record, counter: str) -> list[tuple[Any, int]]:
    """But for a coarse level's rare ones: fine chains get to such places by their own steps."""
    choices, found = record.choices, []
    for level, (name, meter) in enumerate(zip(record.names, record.meters, strict=True)):
        # Own steps move only the parameters that the coarsest level has.
        harmless = choices.own_steps is not None and level < choices.finest
        harmless = harmless and choices.dimensions[level] <= choices.dimensions[choices.coarsest]
        if getattr(meter, counter) > harmless * RARE_FAILURES * meter.evaluations:
            found.append((name, getattr(meter, counter)))
    return found


def _shares_of_tolerance(record: Record, found: Estimate) -> Array:
    """The errors, but nought for components that the user left free."""
    errors = found.stderr
    if record.labels is not None:
        asked = record.asked["tolerance"], record.asked["relative_tolerance"]
        for tolerance in tolerances(*asked, record.labels):
            errors = errors * (True if tolerance is None else np.array(tolerance) < FREE)
    return errors


def _memory(term: Term) -> float:
    """A correction forgets faster than its chain, which stays put whenever it rejects."""
    staying = 2 / max(term.acceptance, 1e-9) - 1
    return max(float(np.median(np.nan_to_num(term.autocorrelation_time))), staying)
