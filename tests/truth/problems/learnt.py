"""One model each, under a level that is learnt from it."""

import numpy as np
from scipy import stats

import mlmc_dask as ml

from ..families import (
    DECAY_TIMES,
    WIDE_PRIOR_STD,
    bananas,
    decay,
    decay_fit,
    gaussians,
    indicator,
    noisy,
    quadrature,
    rotation,
    uniform,
)
from ..problem import Hierarchy, Moments, Problem
from .modes import OSCILLATOR_TOLERANCE, mirrored_source, oscillator

DECAY_BOX, CELLS = np.array([(0.5, 3.5), (0, 2)]), 600


def curved(size=10):
    """Five valleys that bend like a hanging chain, hidden by a rotation."""
    axes, noise_std = rotation(size), 0.2
    data = np.linspace(-1.2, -0.4, size // 2)

    def valleys(along, across):
        return across - np.hypot(1.5 * along, 0.8) + 0.3 * np.sin(along)

    def forward(theta):
        return valleys(*(axes @ theta).reshape(-1, 2).T)

    def pair(datum):
        def log_density(u):
            return -0.5 * ((u**2).sum(axis=0) + ((valleys(*u) - datum) / noise_std) ** 2)

        return quadrature(log_density, [(-6, 6)] * 2)

    level = ml.InverseProblem(
        forward, [stats.norm()] * size, data, noise_std, lambda t: axes[:4] @ t
    )
    return Hierarchy([level], lambda: Moments(*np.hstack([pair(datum) for datum in data[:2]])))


def smooth(size=30):
    """Every direction is measured through a sensor that saturates."""
    axes, noise_std = rotation(size), 0.3
    data = 1.5 * np.cos(np.arange(size))

    def sensor(u):
        return 0.6 * u + np.tanh(0.7 * u)

    def marginal(datum):
        def log_density(u):
            return -0.5 * (u[0] ** 2 + ((sensor(u[0]) - datum) / noise_std) ** 2)

        return quadrature(log_density, [(-6, 6)])

    prior = [stats.norm()] * size
    level = ml.InverseProblem(
        lambda t: sensor(axes @ t), prior, data, noise_std, lambda t: axes[:3] @ t
    )
    return Hierarchy([level], lambda: Moments(*np.hstack([marginal(datum) for datum in data[:3]])))


def rough():
    """A solver whose error is unrelated from one cell of the quadrature to the next."""
    errors = 0.06 * np.random.default_rng(3).standard_normal((1009, DECAY_TIMES.size))

    def model(theta):
        amplitude, rate = (
            np.floor((value - low) / (high - low) * CELLS).astype(int)
            for value, (low, high) in zip(theta, DECAY_BOX, strict=True)
        )
        return (
            decay()(theta)
            + errors[np.squeeze((amplitude**2 + 389 * amplitude * rate + rate) % 1009)]
        )

    return decay_fit([model], 0.1)


def with_a_jump():
    """The mesh is refined above a rate in the posterior's middle, which moves three outputs."""
    return decay_fit([lambda t: decay()(t) + 0.08 * (t[1] > 0.8) * (DECAY_TIMES < 1)], 0.1)


def with_a_pocket(centre=0.9, width=0.2):
    """A narrow resonance on the posterior's flank explains the data much better than all around."""

    def model(theta):
        first, second = theta
        pocket = np.exp(-((first - centre) ** 2 + second**2) / (2 * width**2))
        return np.stack([first, second, 2.5 * (1 - pocket)], axis=-1)

    def log_density(points):
        return -0.5 * ((points**2).sum(axis=0) + (model(points) ** 2).sum(axis=-1))

    level = ml.InverseProblem(model, [stats.norm()] * 2, np.zeros(3), 1.0)
    return Hierarchy([level], lambda: quadrature(log_density, [(-5, 5)] * 2, nodes=601))


def with_failures():
    """The solver gives up on one side of a line through the posterior."""
    whole = decay_fit([decay()], 0.1).levels[0]
    data, priors = whole.likelihood.outline.mean, [stats.norm(2, 0.5), stats.norm(1, 0.3)]

    def log_density(points):
        misfit = (decay()(points[..., None]) - data) / 0.1
        values = sum(p.logpdf(x) for p, x in zip(priors, points, strict=True))
        return np.where(points.sum(axis=0) > 2.9, -np.inf, values - 0.5 * (misfit**2).sum(axis=-1))

    level = ml.InverseProblem(lambda t: None if t.sum() > 2.9 else decay()(t), priors, data, 0.1)
    return Hierarchy([level], lambda: quadrature(log_density, DECAY_BOX, nodes=1501))


def long_series(count=3000):
    """Thousands of outputs, and a QoI that is read from the solution."""
    times, priors = np.linspace(0.01, 3, count), [stats.norm(2, 0.5), stats.norm(1, 0.3)]
    data = noisy(2 * np.exp(-0.8 * times), 1.0)

    def log_density(points):
        amplitudes, rates = points[0], np.unique(points[1])
        shapes = np.exp(-np.outer(rates, times))
        at = np.searchsorted(rates, points[1])
        misfit = amplitudes**2 * (shapes**2).sum(axis=1)[at] - 2 * amplitudes * (shapes @ data)[at]
        return sum(p.logpdf(x) for p, x in zip(priors, points, strict=True)) - 0.5 * misfit

    def at_the_end(points):
        return points[0] * np.exp(-points[1] * times[-1])

    level = ml.InverseProblem(
        lambda t: t[0] * np.exp(-t[1] * times), priors, data, 1.0, lambda t, solution: solution[-1]
    )
    return Hierarchy([level], lambda: quadrature(log_density, DECAY_BOX, at_the_end))


def dose_response():
    """No dose reaches the plateau, so the posterior has a long arm. The EC50 spans six decades."""
    doses, noise_std = np.geomspace(1e-9, 1e-6, 10), 4.0

    def effect(ec50, slope):
        return 1 / (1 + (ec50 / doses) ** slope)

    def forward(theta):
        floor, top, ec50, slope = theta
        return floor + (top - floor) * effect(ec50, slope)

    data = noisy(forward([2, 100, 2e-7, 1.1]), noise_std, seed=10)

    def log_density(points):
        """Without the floor, which is Gaussian given the rest."""
        top, log_ec50, slope = points[..., None]
        share = effect(np.exp(log_ec50), slope)
        misfit, lever = (data - top * share) / noise_std, 10 * (1 - share) / noise_std
        precision = 1 + np.vecdot(lever, lever)
        explained = np.vecdot(lever, misfit) ** 2 / precision
        return -0.5 * (np.vecdot(misfit, misfit) - explained + np.log(precision))

    def moments():
        box = [(50, 200), np.log([2e-8, 1e-5]), (0.3, 4)]
        return quadrature(log_density, box, lambda p: [p[0], np.exp(p[1]), p[2]], nodes=140)

    priors = [stats.norm(0, 10), uniform(50, 200), stats.loguniform(1e-10, 1e-4), uniform(0.3, 4)]
    level = ml.InverseProblem(forward, priors, data, noise_std, lambda theta: theta[1:])
    return Hierarchy([level], moments)


def lifetimes(count=25, seed=0):
    """A Weibull's log shape and log scale, from a test that was cut short. One side is a cliff."""
    times = 100 * np.random.default_rng(seed).weibull(1.5, count)
    failed, logs = times < 60, np.log(np.minimum(times, 60))

    def log_density(theta):
        log_shape, log_scale = theta
        z = np.exp(log_shape)[..., None] * (logs - log_scale[..., None])
        likelihood = (failed * (log_shape[..., None] + z) - np.exp(np.minimum(z, 300))).sum(axis=-1)
        return likelihood - 0.5 * log_shape**2 - 0.5 * ((log_scale - 4) / 2) ** 2

    return Hierarchy([ml.Density(log_density)], lambda: quadrature(log_density, [(-3, 3), (2, 14)]))


def overshoot(limit=3.1):
    """The chance that a solution passes a limit, which none of the solves for learning may do."""
    whole = gaussians((0, 1))
    level = ml.InverseProblem(
        lambda theta: theta,
        stats.norm(0, WIDE_PRIOR_STD),
        [0.0],
        1.0,
        lambda theta, solution: float(solution[0] > limit),
    )
    std = whole.moments().variance ** 0.5
    return Hierarchy([level], lambda: indicator(stats.norm.sf(limit / std)))


def learnt(name, hierarchy, tolerance, real=1, **options):
    """The finest `real` levels, with a learnt one below them."""
    levels = [ml.Surrogate(), *hierarchy.levels[-real:]]
    costs = [1e-3, *30.0 ** np.arange(real)]
    return Problem(
        f"learnt-{name}",
        "learnt",
        hierarchy._replace(levels=levels),
        tolerance,
        costs=costs,
        costly=True,
        **options,
    )


PROBLEMS = [
    learnt("oscillator", oscillator(), OSCILLATOR_TOLERANCE, whole=True),
    learnt("two-modes", mirrored_source(), [0.006, 0.12]),
    learnt("curved-10d", curved(), 0.05),
    learnt("smooth-30d", smooth(), 0.02),
    learnt("rough", rough(), [0.008, 0.004]),
    learnt("jump", with_a_jump(), [0.006, 0.003]),
    learnt("pocket", with_a_pocket(), 0.03),
    learnt("failures", with_failures(), [0.006, 0.003]),
    learnt("long-series", long_series(), 0.001),
    learnt("density", bananas(0.5), 0.05, start=[0.0, 0.0]),
    learnt("dose-response", dose_response(), [0.5, 3.5e-9, 0.0075]),
    learnt("lifetimes", lifetimes(), 0.01, start=[0.0, 4.0]),
    learnt("three-levels", decay_fit([decay(0.2), decay()], 0.05), [0.003, 0.002], real=2),
]
