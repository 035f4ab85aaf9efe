"""Posteriors that are skewed, curved, heavy-tailed or badly scaled."""

import math

import numpy as np
from scipy import stats

import mlmc_dask as ml

from ..families import bananas, linear, noisy, quadrature, rotation
from ..problem import Hierarchy, Moments, Problem
from .gradients import funnel


def exponentials(axes, data, offsets=(0.0,)):
    """exp(axes @ theta) is measured, which leaves the prior's tail on the low side.

    The rows of `axes` are orthonormal, and the QoI is `axes @ theta`.
    """
    prior = [stats.norm(0, 2)] * axes.shape[1]

    def level(offset):
        def forward(theta):
            return np.exp(axes @ theta) + offset

        return ml.InverseProblem(forward, prior, data, 0.4, lambda theta: axes @ theta)

    def marginal(datum):
        def log_density(u):
            return -0.5 * ((u[0] / 2) ** 2 + ((np.exp(u[0]) + offsets[-1] - datum) / 0.4) ** 2)

        return quadrature(log_density, [(-16, 4)], nodes=2000)

    levels = [level(offset) for offset in offsets]
    return Hierarchy(levels, lambda: Moments(*np.hstack([marginal(datum) for datum in data])))


def student(freedom=5):
    """A Student t in three dimensions, over its Laplace approximation."""
    centre = np.array([1.0, -2.0, 0.5])

    def distance(theta):
        return (theta - centre).dot(theta - centre)

    levels = [
        ml.Density(lambda t: -0.5 * (freedom + 3) * distance(t) / freedom),
        ml.Density(lambda t: -0.5 * (freedom + 3) * math.log1p(distance(t) / freedom)),
    ]
    return Hierarchy(levels, lambda: Moments(centre, np.full(3, freedom / (freedom - 2))))


def random_effects():
    """Eight laboratories' results: a common mean, a half-Cauchy spread, and scaled effects."""
    results = np.array([2.4, 0.9, -0.6, 0.5, 0.1, 1.3, 3.1, -1.2])
    errors = np.array([1.2, 0.8, 1.4, 1.0, 0.7, 0.9, 1.1, 1.5])

    def log_density(theta):
        mean, spread, effects = theta[0], theta[1], theta[2:]
        if spread <= 0:
            return -math.inf
        misfit = (mean + spread * effects - results) / errors
        squares = (mean / 5) ** 2 + effects.dot(effects) + misfit.dot(misfit)
        return -0.5 * squares - math.log1p(spread**2)

    def without_effects(points):
        mean, spread = points
        variances = errors**2 + spread[:, None] ** 2
        terms = (results - mean[:, None]) ** 2 / variances + np.log(variances)
        return -0.5 * ((mean / 5) ** 2 + terms.sum(axis=1)) - np.log1p(spread**2)

    level = ml.Density(log_density, lambda theta: theta[:2])
    return Hierarchy([level], lambda: quadrature(without_effects, [(-10, 12), (0, 15)]))


def polynomial():
    """A calibration curve in raw units: coefficients from 1 to 1e-12, strongly correlated."""
    powers = np.arange(5)
    matrix = np.linspace(300, 1200, 20)[:, None] ** powers
    prior_std = 10 * 1000.0**-powers
    data = noisy(matrix @ (prior_std * [0.2, -0.5, 0.8, 0.3, -0.4]), 0.01)
    return linear([matrix * (1 + 5e-4), matrix], prior_std, data, 0.01, np.eye(5)[[0, 2, 4]])


def correlated(size=15):
    """A plain Gaussian density with neighbours correlated by 0.9, and spreads from 0.01 to 100."""
    index, std = np.arange(size), np.logspace(-2, 2, size)
    precision = np.linalg.inv(0.9 ** np.abs(index - index[:, None])) / np.outer(std, std)
    centre, watched = 3 * std * np.cos(index), [0, size // 2, size - 1]
    level = ml.Density(
        lambda t: -0.5 * (t - centre) @ precision @ (t - centre), lambda t: t[watched]
    )
    return Hierarchy([level], lambda: Moments(centre[watched], std[watched] ** 2))


PROBLEMS = [
    Problem("exponential-8d", "skewed", exponentials(np.eye(8)[:1], [1.0]), 0.04, costs=[1]),
    Problem(
        "exponential-50d",
        "skewed",
        exponentials(rotation(50)[:3], [1.0, 2.0, 0.5], offsets=(0.1, 0.0)),
        [0.07, 0.02, 0.09],
        costly=True,
    ),
    Problem("bananas", "curved", bananas(0.25, 0.5), 0.05, start=[0.0, 0.0]),
    Problem("close-bananas", "curved", bananas(0.45, 0.5), 0.06, costs=[1, 10], start=[2.0, -2.0]),
    Problem("student-3d", "heavy tails", student(), 0.08, start=np.zeros(3)),
    Problem(
        "random-effects-10d", "heavy tails", random_effects(), 0.04, costs=[1], start=np.ones(10)
    ),
    Problem(
        "funnel-8d",
        "heavy tails",
        funnel(8, gradient=False),
        0.12,
        None,
        [1],
        np.ones(8),
        costly=True,
    ),
    Problem("polynomial-5d", "scaling", polynomial(), [0.008, 1e-7, 3.5e-14]),
    Problem(
        "correlated-15d",
        "scaling",
        correlated(),
        [0.0008, 0.08, 8],
        costs=[1],
        start=np.zeros(15),
        costly=True,
    ),
]
