"""Finding out why chains did not mix, or why they may be wrong although they did.

The evaluations made for this are not counted, so they change no draw of this run or a resumed one.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..flat_directions import name_what_is_unconstrained
from ..lost_settings import compare_with_a_worker
from ..misfit import check_the_fit
from ..plan import Advancing, RunState, Stage
from ..repeating import NOISY, THREADS, Asking, repeat_a_start, repeat_states
from ..resuming import check_models


@dataclass
class Diagnose(Stage):
    """The planner ends every run with it."""

    phase = "checking the result"

    def advance(self, run: RunState) -> Advancing:
        record = run.record
        run.final = found = run.final or record.estimate()
        sampled = [level for level in run.levels if found.terms[level].samples]
        unmixed = [level for level in sampled if not found.terms[level].mixed]
        fell_short = any("budget" not in shortfall for shortfall in record.shortfalls)

        def explained() -> bool:
            return NOISY in record.diagnoses or THREADS in record.diagnoses

        if (unmixed or fell_short or run.threads > 1) and not explained():
            yield from repeat_states(run, np.sqrt(np.abs(found.variance)))
        if (unmixed or fell_short) and sampled and run.estimator.markov and not explained():
            yield from name_what_is_unconstrained(run, unmixed[0] if unmixed else sampled[-1])
        if not unmixed and not record.diagnoses:
            check_the_fit(run)
        return []


def diagnose_at_the_start(run: RunState) -> Asking:
    yield from repeat_a_start(run)
    yield from compare_with_a_worker(run)


def check_resumed(run: RunState) -> Asking:
    """What still holds is found again. But draws that threads have spoilt stay in the store."""
    yield from check_models(run)
    diagnoses = run.record.diagnoses
    run.record.diagnoses = {THREADS: diagnoses[THREADS]} if THREADS in diagnoses else {}
    yield from compare_with_a_worker(run)
