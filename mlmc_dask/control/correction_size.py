"""How many fine samples a correction will need, from how far two levels are apart."""

from __future__ import annotations

import numpy as np

from ..checks import Array
from ..estimators.telescoping import Telescoping
from .plan import RunState
from .settings import Settings

_MOST_DEMAND = 1e9
_USUAL_TIME = 10  # of autocorrelation on level 0


def demand(settings: Settings, mean: Array, variance: Array, least: float = 100.0) -> float:
    """The independent draws that the run's goal is worth, for a QoI with these moments."""
    if settings.samples is not None:
        return max(least, settings.samples[0] / _USUAL_TIME) if least else 0.0
    with np.errstate(all="ignore"):
        ratios = np.nan_to_num(variance / settings.allowed_error(mean) ** 2, posinf=_MOST_DEMAND)
    return float(np.clip(ratios.max(), least, _MOST_DEMAND))


def scouted_demand(run: RunState) -> float:
    """The same, by what the chains on the coarsest level have seen of the QoI."""
    level = run.choices.coarsest
    scouts = {level: run.record.collectors[level]}
    term = Telescoping(run.choices).estimate(scouts, diagnose=False).terms[level]
    return demand(run.settings, term.mean, term.variance)


def relative_variance(log_weights: Array, importance: Array | None = None) -> float:
    """Of a correction, times its autocorrelation time, over the variance of the QoI.

    `log_weights` are the fine log density less the coarse one, at draws from either. A sample is
    about tanh(their difference / 2) times the difference of two draws of the QoI.
    """
    importance = np.ones(len(log_weights)) if importance is None else importance
    with np.errstate(invalid="ignore"):
        pulls = np.nan_to_num(np.tanh((log_weights[:, None] - log_weights) / 2), nan=1.0) ** 2
    pairs = np.outer(importance, importance) * (1 - np.eye(len(importance)))
    pull = float((pulls * pairs).sum() / pairs.sum()) if pairs.any() else 1.0
    return 3 * pull * (1 + 2 * pull)
