"""Several modes that matter, and local modes that only trap a chain."""

import math

import numpy as np
from scipy import stats

import mlmc_dask as ml

from ..families import curve_fit, noisy, quadrature, rotation, uniform
from ..problem import Hierarchy, Moments, Problem


def two_modes(*right_weights):
    """N(3, 1) and N(-3, 1), with each level's weight on the first."""

    def level(weight):
        right, left = math.log(weight), math.log(1 - weight)
        return ml.Density(
            lambda t: np.logaddexp(right - 0.5 * (t[0] - 3) ** 2, left - 0.5 * (t[0] + 3) ** 2)
        )

    mean = 3 * (2 * right_weights[-1] - 1)
    return Hierarchy([level(w) for w in right_weights], lambda: Moments(mean, 10 - mean**2))


def missed_mode():
    """A speed is known by its square. The coarse model is linearised about the positive root."""
    energy, drift = np.array([1.0, 0.0]), np.array([0.0, 1.0])

    def fine(theta):
        speed, current = theta
        return energy * speed**2 + drift * (0.5 * speed + current)

    def coarse(theta):
        speed, current = theta
        return energy * (4 * speed - 4) + drift * (0.5 * speed + current)

    priors = [stats.norm(0.7, 2), stats.norm(0, 1)]
    return curve_fit([coarse, fine], priors, np.array([4.0, 0.3]), 0.4, box=[(-4, 4), (-5, 5)])


def mirrored_source():
    """Ranges to sensors that are nearly in line. The coarse model puts them exactly in line."""
    along = np.array([-2.0, -0.5, 1.0, 2.5])

    def ranges(across):
        return lambda theta: np.hypot(theta[0] - along, theta[1] - across)

    fine = ranges(np.array([0.03, -0.04, 0.05, -0.02]))
    priors = [uniform(-4, 4), uniform(-4, 4)]
    return curve_fit([ranges(0.0), fine], priors, noisy(fine([0.4, 2.0]), 0.1), 0.1)


def four_modes():
    """Two of six directions are seen by their squares, and weakly by their signs.

    The coarse level has that weak response reversed, so it favours the wrong modes.
    """
    axes, prior_std, noise_std = rotation(6), 1.5, 0.3
    squares, signed = np.array([2.0, 3.0]), np.array([0.2, -0.1, 0.5, -1.0, 0.0, 1.5])
    gains = np.array([0.12, 0.12, 1, 1, 1, 1])

    def level(gains):
        def forward(theta):
            u = axes @ theta
            return np.concatenate([u[:2] ** 2, gains * u])

        prior, data = [stats.norm(0, prior_std)] * 6, np.r_[squares, signed]
        return ml.InverseProblem(forward, prior, data, noise_std, lambda t: axes[:3] @ t)

    def marginal(i):
        def log_density(points):
            u = points[0]
            misfit = (gains[i] * u - signed[i]) ** 2 + ((u**2 - squares[i]) ** 2 if i < 2 else 0)
            return -0.5 * (misfit / noise_std**2 + (u / prior_std) ** 2)

        return quadrature(log_density, [(-6, 6)])

    levels = [level(gains * [-1, -1, 1, 1, 1, 1]), level(gains)]
    return Hierarchy(levels, lambda: Moments(*np.hstack([marginal(i) for i in range(3)])))


def oscillator():
    """Amplitude, damping, frequency and phase. The local modes fit far worse than the best."""
    times = np.linspace(0.5, 6, 12)

    def model(theta):
        amplitude, damping, frequency, phase = theta
        return amplitude * np.exp(-damping * times) * np.cos(frequency * times + phase)

    priors = [uniform(0.2, 3), uniform(0, 1.5), uniform(0.5, 5), uniform(-1.5, 2)]
    box = [(0.45, 1.75), (0.05, 0.6), (1.72, 2.18), (0.05, 1.05)]  # over 5 spreads each way
    data = noisy(model([1, 0.3, 2, 0.5]), 0.05)
    return curve_fit([model], priors, data, 0.05, box, nodes=28)


def frequency():
    """A tone's likelihood has many side lobes. The coarse model has numerical dispersion."""
    times = np.sort(np.random.default_rng(2).uniform(0, 10, 20))

    def tone(dispersion):
        return lambda t: t[0] * np.sin(t[1] * (1 - dispersion * t[1] ** 2) * times)

    priors = [uniform(0.2, 3), uniform(0.5, 8)]
    data = noisy(tone(0)([1.0, 5.2]), 0.25)
    return curve_fit([tone(1e-4), tone(0)], priors, data, 0.25, [(0.2, 2), (4.9, 5.5)])


OSCILLATOR_TOLERANCE = [0.005, 0.002, 0.0015, 0.003]

PROBLEMS = [
    Problem("two-modes", "modes", two_modes(0.98, 0.5), 0.2, start=[[3.0], [-3.0]] * 2),
    Problem("missed-mode", "modes", missed_mode(), [0.12, 0.06]),
    Problem("mirrored-source", "modes", mirrored_source(), [0.006, 0.12], whole=True),
    Problem("four-modes-6d", "modes", four_modes(), [0.1, 0.12, 0.02]),
    Problem("oscillator", "trapped", oscillator(), OSCILLATOR_TOLERANCE, costs=[1]),
    Problem(
        "oscillator-laplace",
        "trapped",
        oscillator(),
        OSCILLATOR_TOLERANCE,
        costs=[1],
        proposal=ml.LaplacePCN(),
    ),
    Problem("frequency", "trapped", frequency(), [0.005, 0.001]),
]
