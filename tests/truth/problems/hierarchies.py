"""Coarse levels that are narrow, shifted, useless, nearly exact or of lower dimension."""

import numpy as np
from scipy import stats

import mlmc_dask as ml

from ..families import decay, decay_fit, gaussians, heat, heat_matrix, linear, uniform
from ..problem import Hierarchy, Moments, Problem


def narrow_prior():
    levels = [ml.InverseProblem(lambda t: t, uniform(0, end), [1.0], 0.5) for end in (1, 3)]
    return Hierarchy(levels, lambda: Moments(*stats.truncnorm(-2, 4, 1, 0.5).stats()))


def narrow_densities(size=10):
    """The coarse spread is 0.75 of the fine one in every direction. The QoI sees the spread."""

    def level(std):
        return ml.Density(lambda t: -0.5 * t.dot(t) / std**2, lambda t: [t[0], t.dot(t) / size])

    return Hierarchy([level(0.75), level(1.0)], lambda: Moments([0, 1], [1, 2 / size]))


def idle_parameters():
    """The fine level adds 30 parameters that the likelihood ignores."""
    return linear([np.eye(1), np.eye(1, 31)], 1.0, np.array([1.0]), 0.5, np.eye(1, 31))


def wrong_model(theta):
    """A straight line in place of the decay, which fits it far from the right parameters."""
    return theta[0] - theta[1] * np.linspace(0.25, 3, 10)


PROBLEMS = [
    Problem("narrow-coarse", "narrow", gaussians((0, 0.7), (0, 1)), 0.05),
    Problem("narrow-prior", "narrow", narrow_prior(), 0.02),
    Problem("narrow-10d", "narrow", narrow_densities(), [0.08, 0.035], start=np.zeros(10)),
    Problem("wide-coarse", "shifted", gaussians((0, 1), (0.2, 0.3)), 0.02),
    Problem("shifted-by-3", "shifted", gaussians((3, 1), (0, 1)), 0.05),
    Problem("shifted-by-10", "shifted", gaussians((10, 1), (0, 1)), 0.05),
    Problem(
        "shifted-heat-20d",
        "shifted",
        heat([heat_matrix(20, 0.02, steps) for steps in (1, 8, None)], 0.02),
        0.025,
        costs=[1, 8, 64],
        costly=True,
    ),
    Problem("useless-coarse", "useless", decay_fit([wrong_model, decay()], 0.05), [0.004, 0.002]),
    Problem("nearly-exact", "nearly exact", gaussians((0.002, 1), (0, 1)), 0.005, costly=True),
    Problem(
        "nearly-exact-decay",
        "nearly exact",
        decay_fit([decay(1e-3), decay(1e-4), decay()], 0.05),
        [0.0015, 0.0008],
        costs=[1, 10, 100],
        whole=True,
    ),
    Problem("idle-parameters-31d", "growing", idle_parameters(), 0.02, whole=True),
    Problem(
        "growing-heat-50d",
        "growing",
        heat([heat_matrix(modes, 0.005) for modes in (6, 20, 50)], 0.1),
        0.025,
        costs=[1, 8, 64],
        costly=True,
    ),
]
