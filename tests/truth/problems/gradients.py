"""Levels with a gradient and enough parameters that the default follows Hamiltonian paths."""

import math

import numpy as np
from scipy import special, stats

import mlmc_dask as ml

from ..families import quadrature, rotation, uniform
from ..problem import Hierarchy, Moments, Problem


def skewed(size, gradient=True):
    """Logarithms of gamma variables, turned and stretched over four powers of ten."""
    shapes = np.linspace(1.0, 4.0, size)
    unmix = rotation(size) / np.geomspace(0.01, 100, size)

    def log_density(theta):
        x = unmix @ theta
        return shapes @ x - np.exp(np.minimum(x, 300)).sum()

    def slope(theta):
        return (shapes - np.exp(np.minimum(unmix @ theta, 300))) @ unmix

    ends = [0, -1]
    level = ml.Density(log_density, lambda t: unmix[ends] @ t, gradient=slope if gradient else None)
    truth = Moments(special.digamma(shapes[ends]), special.polygamma(1, shapes[ends]))
    return Hierarchy([level], lambda: truth)


def saturating(size, errors=(0.05, 0.0), gradient=True):
    """Each datum is x / (1 + x) of one bounded parameter. Only the coarsest has a gradient."""
    priors = [stats.lognorm(0.8), *[uniform(0, 3)] * (size - 1)]
    data, noise_std = np.resize([0.5, 0.1, 0.7], size), 0.15

    def level(error, with_gradient):
        def adjoint(theta, weights):
            return (1 + error) * weights / (1 + theta) ** 2

        return ml.InverseProblem(
            lambda theta: (1 + error) * theta / (1 + theta),
            priors,
            data,
            noise_std,
            lambda theta: theta[:3],
            gradient=adjoint if with_gradient else None,
        )

    def marginal(k):
        def log_density(x):
            return priors[k].logpdf(x[0]) - 0.5 * ((x[0] / (1 + x[0]) - data[k]) / noise_std) ** 2

        return quadrature(log_density, [(0, min(priors[k].support()[1], 80))], nodes=40_000)

    levels = [level(error, gradient and k == 0) for k, error in enumerate(errors)]
    return Hierarchy(levels, lambda: Moments(*np.hstack([marginal(k) for k in range(3)])))


def heavy_modes(size, freedom=6.0, gradient=True):
    """Student distributions at -8 and 8 in the first parameter, with weights 0.3 and 0.7."""
    centres, weights = np.outer([-8.0, 8.0], np.eye(size)[0]), np.array([0.3, 0.7])

    def parts(theta):
        gaps = theta - centres
        spreads = 1 + (gaps * gaps).sum(axis=1) / freedom
        return np.log(weights) - (freedom + size) / 2 * np.log(spreads), gaps, spreads

    def slope(theta):
        logs, gaps, spreads = parts(theta)
        return -(1 + size / freedom) * (np.exp(logs - np.logaddexp(*logs)) / spreads) @ gaps

    level = ml.Density(
        lambda t: np.logaddexp(*parts(t)[0]), lambda t: t[:2], gradient=slope if gradient else None
    )
    within = freedom / (freedom - 2)
    return Hierarchy([level], lambda: Moments([3.2, 0.0], [64 - 3.2**2 + within, within]))


def funnel(size, spread=1.5, gradient=True):
    """The first parameter is the log variance of all the others."""

    def log_density(theta):
        v, rest = max(theta[0], -300), theta[1:]
        return -0.5 * ((v / spread) ** 2 + (size - 1) * v + rest @ rest * math.exp(-v))

    def slope(theta):
        v, rest = max(theta[0], -300), theta[1:]
        out = -math.exp(-v) * theta
        out[0] = -v / spread**2 - 0.5 * (size - 1 + rest @ out[1:])
        return out

    level = ml.Density(log_density, lambda t: t[0], gradient=slope if gradient else None)
    return Hierarchy([level], lambda: Moments(0.0, spread**2))


PROBLEMS = [
    Problem("gradient-skewed-20d", "gradients", skewed(20), 0.04, costs=[1], start=np.zeros(20)),
    Problem("gradient-bounded-12d", "gradients", saturating(12, (0.02, 0.0)), 0.04),
    Problem("gradient-modes-6d", "gradients", heavy_modes(6), [0.3, 0.05], None, [1], np.ones(6)),
    Problem("gradient-funnel-8d", "gradients", funnel(8), 0.12, costs=[1], start=np.ones(8)),
    Problem(
        "gradient-funnel-30d", "gradients", funnel(30), 0.15, None, [1], np.ones(30), costly=True
    ),
]
