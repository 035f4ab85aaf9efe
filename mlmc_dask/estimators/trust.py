"""Whether an error bar that meets the tolerance can be believed.

A run that stops as soon as its error looks small stops most readily when it has missed something
rare. These checks ask for enough samples that this is unlikely.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from .. import thresholds
from ..checks import Array
from ..mcmc.search.climb import Mode
from .terms import Estimate
from .unseen import WIDE_QOI

_MOST_GROWTH = 4.0


def growth_for_trust(
    now: Estimate, tolerance: Array, modes: Sequence[Mode], draws: float, ample: float
) -> Array:
    """By level, the factor by which the samples should grow first: all ones if they need not.

    `draws` are the effective ones that the finest level needs, or nought if it has no chains.
    `ample` are those that the coarsest needs on a skewed posterior.
    """
    terms, growth = now.terms, np.ones(len(now.terms))
    first = next(level for level, term in enumerate(terms) if not term.skipped)
    coarsest = terms[first]

    def ask(level: int, lack: float) -> None:
        if lack > 1:
            growth[level] = max(growth[level], min(1.15 * lack, _MOST_GROWTH))

    with np.errstate(all="ignore"):
        skewness, worst = skewness_that_matters(now, np.nan_to_num(now.stderr / tolerance))
    if skewness > thresholds.SKEWED:
        thirds = np.array(
            [abs(np.broadcast_to(t.third_cumulant, now.mean.shape)[worst]) for t in terms]
        )
        for level in np.flatnonzero(thirds >= thirds.max() / 4).tolist():
            ask(level, max(1.3, min((skewness / thresholds.SKEWED) ** 2, 2)))
    # A chain on a skewed posterior makes long, rare excursions, and a short run shows only a hint
    # of them. Exploring is the coarsest level's job, and cheapest there.
    if skewness > thresholds.SLIGHTLY_SKEWED:
        effective = coarsest.samples / coarsest.autocorrelation_time[worst]
        ask(first, min(ample / effective, thresholds.SHORT_RUN / coarsest.samples))
    if draws:
        ask(len(terms) - 1, draws * terms[-1].memory / terms[-1].samples)
        ask(first, _samples_for_modes(now, tolerance, modes) * coarsest.memory / coarsest.samples)
    return growth


def _samples_for_modes(now: Estimate, tolerance: Array, modes: Sequence[Mode]) -> float:
    """Effective ones, for each mode to be seen that would move the mean if it were missed."""
    logs = np.array([mode.log_mass for mode in modes])
    shares = np.exp(logs - np.logaddexp.reduce(logs)) if modes else logs
    wanted = 0.0
    for mode, share in zip(modes, shares, strict=True):
        if mode.trusted and mode.qoi is not None and mode.qoi.size == now.mean.size:
            matters = (
                share * np.abs(mode.qoi - now.mean) > np.fmin(now.stderr, tolerance) / 3
            ).any()
            wanted = max(wanted, thresholds.VISITS_TO_A_MODE / share if matters else 0.0)
    return wanted


def skewness_that_matters(now: Estimate, errors: Array) -> tuple[float, int]:
    """That of the estimate, and the position of a component that has it.

    In a field the worst component is the one that met a rare value, which has widened its error.
    So there it is the median over those with large errors.
    """
    skewness, worst = np.abs(now.skewness), int(np.argmax(errors))
    if errors.size <= WIDE_QOI:
        skewness = np.where(errors > 1e-100, skewness, 0.0)
        return float(skewness.max()), int(skewness.argmax())
    large = errors >= errors[worst] / 3
    return float(np.median(skewness[large])) if large.any() else 0.0, worst
