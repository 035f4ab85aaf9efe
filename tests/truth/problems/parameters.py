"""Parameters with edges, and models whose output is rounded or missing."""

import math

import numpy as np
from scipy import stats

import mlmc_dask as ml

from ..families import (
    curve_fit,
    decay,
    decay_fit,
    heat_matrix,
    linear_moments,
    noisy,
    sine_modes,
    uniform,
)
from ..problem import Hierarchy, Moments, Problem


def trace_species():
    """Two overlapping spectral lines with positive strengths, one of which is absent."""
    channels = np.linspace(-2, 2, 9)

    def spectrum(width):
        first, second = np.exp(-0.5 * ((channels - [[-0.5], [0.5]]) / width) ** 2)
        return lambda theta: theta[0] * first + theta[1] * second

    data = noisy(spectrum(0.8)([1.0, 0.0]), 0.1, seed=4)
    models = [spectrum(0.85), spectrum(0.8)]
    return curve_fit(models, [stats.expon()] * 2, data, 0.1, box=[(0, 2), (0, 0.6)])


def poisson_rates():
    """Counts under Jeffreys' prior. The density of a rate with no counts is infinite at zero."""
    shapes, exposures = np.array([0, 1, 7]) + 0.5, np.array([2.0, 1.0, 5.0])

    def log_density(rates):
        if rates.min() <= 0:
            return -math.inf
        return (shapes - 1).dot(np.log(rates)) - exposures.dot(rates)

    truth = Moments(shapes / exposures, shapes / exposures**2)
    return Hierarchy([ml.Density(log_density)], lambda: truth)


def fractions():
    """Eight shares between 0 and 1, most of them measured at or beyond an end."""
    data, std = np.array([-0.1, 1.05, 0.5, 0.0, 1.0, 0.1, 0.95, -0.05]), 0.1

    def level(gain):
        prior = [uniform(0, 1)] * 8
        return ml.InverseProblem(lambda t: gain * t, prior, data, std, lambda t: t[:3])

    truth = stats.truncnorm(-data[:3] / std, (1 - data[:3]) / std, data[:3], std)
    return Hierarchy([level(0.97), level(1.0)], lambda: Moments(*truth.stats()))


def phase():
    """A tide whose phase is near π, so that its posterior lies at both ends of the prior."""
    times = np.linspace(0, 5.5, 8)

    def tide(lag):
        return lambda theta: theta[0] * np.cos(times + theta[1] - lag)

    def qoi(theta):
        return np.array([theta[0], np.sin(theta[1])])

    priors = [uniform(0, 3), uniform(-np.pi, np.pi)]
    return curve_fit([tide(0.08), tide(0)], priors, noisy(tide(0)([1, 3.1]), 0.3), 0.3, qoi=qoi)


def printed(model):
    """The model's output as read back from a file with three decimals."""
    return lambda theta: model(theta).round(3)


def single_precision():
    """A rod near 300 K, solved in float32. Rounding is under a thousandth of the noise."""
    prior_std, readout = 1 / np.arange(1, 11), sine_modes([0.3, 0.55], 10)
    matrix = heat_matrix(10, 0.01)
    rise = noisy(matrix @ (prior_std * np.cos(np.arange(10))), 0.05)

    def level(matrix):
        single, prior = matrix.astype(np.float32), stats.norm(np.zeros(10), prior_std)

        def forward(theta):
            return single @ theta.astype(np.float32) + np.float32(300)

        return ml.InverseProblem(forward, prior, 300 + rise, 0.05, lambda theta: readout @ theta)

    levels = [level(heat_matrix(10, 0.01, steps=30)), level(matrix)]
    return Hierarchy(levels, lambda: linear_moments(matrix, prior_std, rise, 0.05, readout))


def failing_solver():
    """No data, and a fine level that gives NaN above 1. That region is left out."""
    levels = [
        ml.ForwardProblem(lambda t: t[0], stats.norm()),
        ml.ForwardProblem(lambda t: t[0] if t[0] <= 1 else math.nan, stats.norm()),
    ]
    return Hierarchy(levels, lambda: Moments(*stats.truncnorm(-np.inf, 1).stats()))


PROBLEMS = [
    Problem("trace-species", "edges", trace_species(), [0.005, 0.003], whole=True),
    Problem(
        "poisson-rates", "edges", poisson_rates(), [0.025, 0.08, 0.04], costs=[1], start=[1] * 3
    ),
    Problem("fractions-8d", "edges", fractions(), [0.003, 0.003, 0.007]),
    Problem("phase", "edges", phase(), 0.01),
    Problem(
        "rounded",
        "output",
        decay_fit([printed(decay(0.02)), printed(decay())], 0.03),
        [0.002, 0.001],
    ),
    Problem("single-precision-10d", "output", single_precision(), 0.015),
    Problem("failing-solver", "output", failing_solver(), 0.02, notice="gave NaN"),
]
