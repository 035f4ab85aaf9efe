"""Taking over solves that the user has already paid for."""

from __future__ import annotations

import numpy as np

from ...checks import Array
from ...levels.model import ZERO
from ...levels.questions import Asking, Question
from ..plan import RunState
from .errands import Score
from .solves import Solves

_MOST_KNOWN = 20_000
_SET_ASIDE = "Level 0 made no use of the known solves: level 1 gives other values at the best."
_SAME = 0.1  # in noise widths, or in a log density


def check_known(run: RunState) -> None:
    known, noise = run.settings.models.levels[0].known, run.plan.traits[1].noise
    if known is None:
        return
    wanted = (run.choices.dimensions[1], 1 if noise is None else noise.mean.size)
    outputs = "log density" if noise is None else "predictions"
    measurements = run.plan.traits[1].measurements
    whole = (wanted[0], measurements.observed.labels.size) if measurements and noise else wanted
    if (known[0].shape[1], known[1].shape[1]) not in (wanted, whole):
        raise ValueError(
            f"known has {known[0].shape[1]} parameters and {known[1].shape[1]} outputs for each "
            f"solve, but level 1 has {wanted[0]} parameters and {wanted[1]} {outputs}"
        )


def take_known(run: RunState, solves: Solves) -> Asking[None]:
    """The best of them is solved again, since solves of another model would mislead the fit."""
    known, noise = run.settings.models.levels[0].known, run.plan.traits[1].noise
    if known is None:
        return
    thetas, outputs = (values[-_MOST_KNOWN:] for values in known)
    measurements = run.plan.traits[1].measurements
    if measurements is not None and noise and outputs.shape[1] > noise.mean.size:
        outputs = outputs[:, measurements.observed.positions]
    _, rows = np.unique(thetas, axis=0, return_index=True)
    thetas, outputs = thetas[np.sort(rows)], outputs[np.sort(rows)]
    score = Score(outputs[:, 0] if noise is None else outputs)
    heights = (yield [Question(0, thetas, errand=score)])[0].findings["log_densities"]
    best = int(heights.argmax())
    yield from solves.solve(1, thetas[best][None], designed=False)
    gap: Array = solves.log_densities[-1:] - heights[best]
    if noise is not None:
        gap = noise.whiten(solves.predictions[-1]) - noise.whiten(outputs[best])
    if heights[best] == ZERO or not np.linalg.norm(gap) < _SAME:
        run.record.remarks += [] if _SET_ASIDE in run.record.remarks else [_SET_ASIDE]
        return
    support = run.plan.traits[1].support
    used = np.arange(len(thetas)) != best
    if support is not None:
        used &= ((support.low < thetas) & (thetas < support.high)).all(axis=1)
    solves.known = int(used.sum())
    solves.add(thetas[used], heights[used], outputs[used, : solves.predictions.shape[1]], True)
