"""QoIs whose means are made in the tails."""

import math

import numpy as np
from scipy import stats

import mlmc_dask as ml

from ..families import exceeds, gaussians, indicator, linear_moments
from ..problem import Hierarchy, Moments, Problem


def exponential_qoi():
    def moments(mean, std):
        return Moments(*stats.lognorm(1.5 * std, scale=math.exp(1.5 * mean)).stats())

    return gaussians((-0.5, 1), (0, 1), qoi=lambda t: np.exp(1.5 * t[0]), moments=moments)


def one_percent_event(coarse):
    qoi, moments = exceeds(2.3263)
    return gaussians(coarse, (0, 1), qoi=qoi, moments=moments)


def rare_component():
    event, of_event = exceeds(3.3)

    def moments(mean, std):
        return Moments(*zip((mean, std**2), of_event(mean, std), strict=True))

    return gaussians((0, 1), qoi=lambda t: np.array([t[0], event(t)]), moments=moments)


def overload(limit=5.2):
    """The chance that five measured loads pass a limit. The coarse level understates their sum."""
    data = np.array([0.8, 0.3, 1.1, -0.2, 0.9])

    def level(gain):
        prior = [stats.norm()] * 5
        return ml.InverseProblem(
            lambda t: t, prior, data, 0.6, lambda t: float(gain * t.sum() > limit)
        )

    def moments():
        mean, variance = linear_moments(np.eye(5), 1.0, data, 0.6, np.ones((1, 5)))
        return indicator(stats.norm.sf(limit, mean, np.sqrt(variance)))

    return Hierarchy([level(0.95), level(1.0)], moments)


PROBLEMS = [
    Problem("exponential-qoi", "rare", exponential_qoi(), relative_tolerance=0.2),
    Problem("event-narrow-coarse", "rare", one_percent_event((0, 0.8)), 0.004),
    Problem("event-close-levels", "rare", one_percent_event((0.05, 1)), 0.004),
    Problem("rare-component", "rare", rare_component(), [0.05, 1e-4], costs=[1], costly=True),
    Problem("overload-5d", "rare", overload(), relative_tolerance=0.25, costly=True),
]
