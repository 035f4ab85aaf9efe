"""Good hierarchies over tame posteriors."""

import math

import numpy as np
from scipy import stats

import mlmc_dask as ml

from ..families import decay, decay_fit, gaussians, heat, heat_matrix
from ..problem import Hierarchy, Moments, Problem


def gammas(*shapes):
    def level(shape):
        return ml.Density(lambda t: (shape - 1) * math.log(t[0]) - t[0] if t[0] > 0 else -math.inf)

    return Hierarchy([level(shape) for shape in shapes], lambda: Moments(shapes[-1], shapes[-1]))


def uncertain_decay(*steps):
    """No data: what is left at time 1 after explicit Euler steps, for an uncertain rate."""
    rate = stats.norm(1, 0.25)

    def level(count):
        return ml.ForwardProblem(lambda theta: (1 - theta[0] / count) ** count, rate)

    def moments():
        factor = stats.norm(1 - rate.mean() / steps[-1], rate.std() / steps[-1])
        nodes, weights = np.polynomial.hermite_e.hermegauss(steps[-1] + 1)  # exact for the square
        values = (factor.mean() + factor.std() * nodes) ** steps[-1]
        mean = np.average(values, weights=weights)
        return Moments(mean, np.average((values - mean) ** 2, weights=weights))

    return Hierarchy([level(count) for count in steps], moments)


PROBLEMS = [
    Problem("easy-gaussians", "easy", gaussians((0, 1), (0.3, 0.8)), 0.04, whole=True),
    Problem("easy-gammas", "easy", gammas(2.3, 2.0), 0.08, costs=[1, 10], start=8.0),
    Problem("easy-decay", "easy", decay_fit([decay(0.05), decay()], 0.1), [0.008, 0.004]),
    Problem(
        "easy-heat-10d",
        "easy",
        heat([heat_matrix(10, 0.01, steps) for steps in (8, 32, None)], 0.2),
        0.02,
        costs=[1, 8, 64],
        whole=True,
    ),
    Problem(
        "easy-heat-30d", "easy", heat([heat_matrix(30, 0.01)], 0.1), 0.02, costs=[1], whole=True
    ),
    Problem("easy-forward", "easy", uncertain_decay(4, 16, 64), 0.0015, costs=[1, 4, 16]),
]
