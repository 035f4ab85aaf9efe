"""Problems that were written after the others passed, and that the sampler was not tuned on."""

import math

import numpy as np
from scipy import special, stats

import mlmc_dask as ml

from ..families import curve_fit, noisy, quadrature, rotation, uniform
from ..problem import Hierarchy, Moments, Problem


def enzyme():
    """Michaelis-Menten rates far below saturation, which fix little but the ratio of the two.

    The coarse model is the expansion to second order.
    """
    doses, priors = np.linspace(0.05, 0.6, 8), [stats.lognorm(0.7, scale=2)] * 2

    def exact(theta):
        return theta[0] * doses / (theta[1] + doses)

    def expanded(theta):
        return theta[0] * doses / theta[1] * (1 - doses / theta[1])

    data = noisy(exact([2.0, 1.5]), 0.03)
    return curve_fit([expanded, exact], priors, data, 0.03, [(0, 30), (0, 30)], nodes=1500)


def change_point():
    """A level that steps up at an unknown time, so the density is flat between two data."""
    times = np.arange(1.0, 20.0)

    def fine(theta):
        return theta[1] * (times > theta[0])

    def smoothed(theta):
        return theta[1] * special.expit(2 * (times - theta[0]))

    priors, data = [uniform(0, 20), uniform(0, 3)], noisy(fine([11.5, 1.0]), 0.6, seed=5)
    return curve_fit([smoothed, fine], priors, data, 0.6)


def two_decays():
    """The two rates can be exchanged, but the prior prefers one order. The levels are close."""
    times = np.linspace(0.2, 4, 12)

    def model(step):
        def forward(theta):
            rates = [np.log1p(step * rate) / step if step else rate for rate in theta]
            return np.exp(-rates[0] * times) + np.exp(-rates[1] * times)

        return forward

    priors = [stats.lognorm(1, scale=0.8), stats.lognorm(1, scale=1.2)]
    data = noisy(model(0)([0.4, 2.0]), 0.04)
    return curve_fit([model(0.05), model(0)], priors, data, 0.04, [(0, 5), (0, 5)], nodes=900)


def centred_effects(groups=10):
    """Group means as they are usually first written: each drawn about a common one."""
    results, error = noisy(np.zeros(groups), 1.3, seed=7), 1.0

    def log_density(theta):
        mean, log_spread, effects = theta[0], max(theta[1], -100), theta[2:]
        gaps, misfit = effects - mean, (effects - results) / error
        squares = (mean / 3) ** 2 + log_spread**2 + gaps @ gaps * math.exp(-2 * log_spread)
        return -0.5 * (squares + misfit @ misfit) - groups * log_spread

    def without_effects(points):
        mean, log_spread = points
        variances = error**2 + np.exp(2 * log_spread[:, None])
        terms = (results - mean[:, None]) ** 2 / variances + np.log(variances)
        return -0.5 * ((mean / 3) ** 2 + log_spread**2 + terms.sum(axis=1))

    level = ml.Density(log_density, lambda theta: theta[:2])
    return Hierarchy([level], lambda: quadrature(without_effects, [(-8, 8), (-7, 4)]))


def cubic_sensors(size=14):
    """Every direction is read through a stiffening sensor, which the coarsest takes as linear."""
    axes, data, noise_std = rotation(size), 1.2 * np.sin(1 + 2 * np.arange(size)), 0.5

    def level(cubic):
        def forward(theta):
            u = axes @ theta
            return u + cubic * u**3

        prior = stats.norm(np.zeros(size))
        return ml.InverseProblem(forward, prior, data, noise_std, lambda t: (axes[:2] @ t) ** 2)

    def marginal(datum):
        def log_density(u):
            return -0.5 * (u[0] ** 2 + ((u[0] + 0.2 * u[0] ** 3 - datum) / noise_std) ** 2)

        return quadrature(log_density, [(-6, 6)], lambda u: u**2)

    levels = [level(cubic) for cubic in (0.0, 0.18, 0.2)]
    return Hierarchy(levels, lambda: Moments(*np.hstack([marginal(datum) for datum in data[:2]])))


PROBLEMS = [
    Problem("enzyme", "unseen", enzyme(), relative_tolerance=0.02, costly=True),
    Problem("change-point", "unseen", change_point(), [0.15, 0.02], costly=True),
    Problem("two-decays", "unseen", two_decays(), 0.05, costly=True),
    Problem(
        "centred-effects-12d",
        "unseen",
        centred_effects(),
        0.04,
        None,
        [1],
        np.arange(12) / 12,
        costly=True,
    ),
    Problem("cubic-sensors-14d", "unseen", cubic_sensors(), 0.02, None, [1, 8, 64], costly=True),
]
