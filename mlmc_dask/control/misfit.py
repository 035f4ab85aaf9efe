"""Whether the model can explain the data, by a posterior predictive check (Gelman et al., 1996)."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..checks import Array
from ..levels.likelihoods.measurements import Measurements
from ..mcmc.random_stream import NOISE, generator
from .plan import RunState

MISFIT = "misfit"
_STATES, _REPLICATES = 4, 200
# Times the way from the replicates' median to their 99th percentile, for a chance of about 1e-4.
# A sum of a few squares has the longer tail.
_FAR_OUT = np.array([2.4, 1.7])
_ONE_DATUM = 0.6  # of the squared residuals
_CURE = 'See result.plot("fit"). The error bars assume that model and noise are right'


def check_the_fit(run: RunState) -> None:
    """At the states that the finest chains hold. It warns only if all of them fail."""
    measurements, family = run.record.measurements, run.plan.families.get(run.choices.finest)
    if measurements is None or measurements.likelihood is None or family is None:
        return
    states = [chain.state for chain in family.chains[:_STATES] if chain.state is not None]
    rng, faults = generator(run.choices.seed, (NOISE,)), []
    for state in states:
        if state.predictions is not None:
            faults.append(_faults(measurements, state.predictions, rng))
            if not faults[-1][0].any():
                return
    if not faults:
        return
    if all(far[0] for far, _ in faults):
        unknown = measurements.unknown_series is not None
        times, share = min(sizes for _, sizes in faults)
        single = " Most of that is one datum, so check it." if share > _ONE_DATUM else ""
        run.record.diagnoses[MISFIT] = (
            f"The model cannot explain the data: they lie {times:.2g} times as far from its "
            f"predictions as the noise allows.{single} {_CURE}. "
            + (
                "Widen the prior of noise_std."
                if unknown
                else "Give noise_std a prior if in doubt."
            )
        )
    elif all(far[1] for far, _ in faults):
        run.record.diagnoses[MISFIT] = (
            "The model cannot explain the data: its residuals come in runs of one sign, which "
            f"the noise would not make. {_CURE}. Improve the model, or use likelihood=ml.AR1(rho)."
        )


def _faults(
    measurements: Measurements, predictions: Array, rng: np.random.Generator
) -> tuple[np.ndarray, tuple[float, float]]:
    """Whether the residuals are too large and too alike; their size over the usual one, and the
    largest one's share of their squares."""
    likelihood: Any = measurements.likelihood
    steps, series = measurements.observed.places
    order = np.lexsort((steps, series))
    neighbours = np.diff(series[order]) == 0
    scales = [group.likely_scale(predictions[group.positions])[0] for group in likelihood.unknown]

    def statistics(data: Array) -> Array:
        residuals = likelihood.residuals(data, predictions, scales)[order]
        squares, alike = residuals.dot(residuals), residuals[1:].dot(residuals[:-1] * neighbours)
        return np.array([squares, alike / max(1, squares / order.size)])

    seen = statistics(likelihood.data)
    if seen[0] < 1.2 * order.size and seen[1] < 2 * order.size**0.5:  # spares most runs the rest
        return np.zeros(2, bool), (1.0, 0.0)
    replicates = [
        statistics(likelihood.replicate(predictions, scales, rng)) for _ in range(_REPLICATES)
    ]
    middle, high = np.quantile(replicates, [0.5, 0.99], axis=0)
    largest = np.max(likelihood.residuals(likelihood.data, predictions, scales) ** 2)
    sizes = float(np.sqrt(seen[0] / max(middle[0], 1))), float(largest / seen[0])
    return seen > middle + _FAR_OUT * (high - middle), sizes
