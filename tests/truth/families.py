"""Families of hierarchies whose moments follow from a closed form or from quadrature."""

import math
from functools import partial

import numpy as np
from scipy import interpolate, special, stats

import mlmc_dask as ml

from .problem import Hierarchy, Moments

WIDE_PRIOR_STD = 30.0


def midpoints(box, nodes):
    axes = [low + (high - low) * (np.arange(nodes) + 0.5) / nodes for low, high in box]
    return np.reshape(np.meshgrid(*axes, indexing="ij"), (len(box), -1))


def log_integral(log_density, box, nodes=600):
    cell = np.log(np.ptp(box, axis=1) / nodes).sum()
    return special.logsumexp(log_density(midpoints(box, nodes))) + cell


def marginal_quantiles(log_density, box, nodes, probabilities):
    """Of each parameter, from the masses of slices of cells."""
    logs = log_density(midpoints(box, nodes)).reshape([nodes] * len(box))
    masses, columns = special.softmax(logs), []
    for axis, (low, high) in enumerate(box):
        below = np.r_[0, np.moveaxis(masses, axis, 0).reshape(nodes, -1).sum(axis=1).cumsum()]
        places = np.linspace(low, high, 20 * nodes)
        smooth = interpolate.CubicSpline(np.linspace(low, high, nodes + 1), below)
        columns.append(np.interp(probabilities, np.maximum.accumulate(smooth(places)), places))
    return np.transpose(columns)


def normal_quantiles(moments):
    def quantiles(probabilities):
        mean, variance = moments()
        return mean + np.outer(special.ndtri(probabilities), np.sqrt(variance))

    return quantiles


def quadrature(log_density, box, qoi=None, nodes=600):
    """Moments by the midpoint rule. The functions take one array for each parameter."""
    points = midpoints(box, nodes)
    log_weights = log_density(points)
    weights = np.exp(log_weights - log_weights.max())
    weights /= weights.sum()
    values = np.atleast_2d(points if qoi is None else qoi(points))
    mean = values @ weights
    return Moments(mean, (values - mean[:, None]) ** 2 @ weights)


def noisy(values, noise_std, seed=0):
    return values + noise_std * np.random.default_rng(seed).standard_normal(np.shape(values))


def uniform(low, high):
    return stats.uniform(low, high - low)


def indicator(probability):
    return Moments(probability, probability * (1 - probability))


def exceeds(threshold):
    """A QoI of the first parameter, and its moments if that is normal."""
    return (
        lambda theta: float(theta[0] > threshold),
        lambda mean, std: indicator(stats.norm.sf(threshold, mean, std)),
    )


def gaussians(*shapes, qoi=None, moments=lambda mean, std: Moments(mean, std**2)):
    """One datum under a wide prior. Each level's likelihood has the given (mean, std)."""

    def level(mean, std):
        prior = stats.norm(0, WIDE_PRIOR_STD)
        return ml.InverseProblem(lambda theta: theta - mean, prior, [0.0], std, qoi)

    mean, std = shapes[-1]
    shrinkage = 1 / (1 + (std / WIDE_PRIOR_STD) ** 2)
    truth = partial(moments, shrinkage * mean, math.sqrt(shrinkage) * std)
    evidence = partial(stats.norm.logpdf, mean, 0, math.hypot(std, WIDE_PRIOR_STD))
    quantiles = None if qoi else normal_quantiles(truth)
    return Hierarchy([level(*shape) for shape in shapes], truth, evidence, quantiles)


def bananas(*bends):
    """x ~ N(0, 1), and y given x ~ N(bend x², 0.5²). The QoI is y."""

    def level(bend):
        def log_density(theta):
            x, y = theta.tolist()
            return -0.5 * x * x - 2 * (y - bend * x * x) * (y - bend * x * x)

        return ml.Density(log_density, lambda theta: theta[1])

    truth = Moments(bends[-1], 2 * bends[-1] ** 2 + 0.25)
    return Hierarchy([level(bend) for bend in bends], lambda: truth)


def curve_fit(models, priors, data, noise_std, box=None, qoi=None, nodes=600):
    """A few parameters, integrated over `box`, which by default is the priors' support.

    The finest model must broadcast: given a column for each parameter, it returns rows.
    """

    def log_density(points):
        misfit = (models[-1](points[..., None]) - data) / noise_std
        log_prior = sum(prior.logpdf(x) for prior, x in zip(priors, points, strict=True))
        return log_prior - (0.5 * misfit**2 + np.log(noise_std * math.sqrt(math.tau))).sum(axis=-1)

    levels = [ml.InverseProblem(model, priors, data, noise_std, qoi) for model in models]
    box = box or [prior.support() for prior in priors]
    return Hierarchy(
        levels,
        partial(quadrature, log_density, box, qoi, nodes),
        partial(log_integral, log_density, box, nodes),
        None if qoi else partial(marginal_quantiles, log_density, box, nodes),
    )


def linear_moments(matrix, prior_std, data, noise_std, readout):
    """Of `readout @ theta`, for predictions `matrix @ theta` and a centred normal prior."""
    whitened, readout = matrix * prior_std / noise_std, readout * prior_std
    cov = np.linalg.inv(np.eye(matrix.shape[1]) + whitened.T @ whitened)
    mean = cov @ whitened.T @ (data / noise_std)
    return Moments(readout @ mean, np.diag(readout @ cov @ readout.T))


def linear(matrices, prior_std, data, noise_std, readout):
    """A matrix for each level. One with fewer columns has only the leading parameters."""
    prior_std = np.broadcast_to(prior_std, matrices[-1].shape[1])

    def level(matrix):
        size = matrix.shape[1]
        prior, rows = stats.norm(np.zeros(size), prior_std[:size]), readout[:, :size].copy()
        return ml.InverseProblem(lambda t: matrix @ t, prior, data, noise_std, lambda t: rows @ t)

    def evidence():
        signal = matrices[-1] * prior_std
        cov = signal @ signal.T + noise_std**2 * np.eye(len(data))
        return stats.multivariate_normal(cov=cov).logpdf(data)

    truth = partial(linear_moments, matrices[-1], prior_std, data, noise_std, readout)
    return Hierarchy([level(m) for m in matrices], truth, evidence, normal_quantiles(truth))


def sine_modes(places, count):
    return math.sqrt(2) * np.sin(np.pi * np.outer(places, np.arange(1, count + 1)))


def heat_matrix(modes, time, steps=None, sensors=12):
    """Temperatures along a rod from the sine modes of its first state, exact or by Euler steps."""
    decay = (np.pi * np.arange(1, modes + 1)) ** 2 * time
    damping = np.exp(-decay) if steps is None else (1 + decay / steps) ** -steps
    return sine_modes(np.arange(1, sensors + 1) / (sensors + 1), modes) * damping


def heat(matrices, noise_std):
    """The first state of a rod at two places, from later temperatures."""
    modes = matrices[-1].shape[1]
    prior_std = 1 / np.arange(1, modes + 1)
    state = prior_std * np.random.default_rng(1).standard_normal(modes)
    data = noisy(matrices[-1] @ state, noise_std)
    return linear(matrices, prior_std, data, noise_std, sine_modes([0.3, 0.55], modes))


def rotation(size):
    """A fixed orthogonal matrix, which hides that a posterior is a product of its marginals."""
    return np.linalg.qr(np.random.default_rng(size).standard_normal((size, size)))[0]


DECAY_TIMES = np.linspace(0.25, 3, 10)


def decay(step=None):
    """y' = -rate y from y(0) = amplitude, exactly or by implicit Euler steps."""

    def model(theta):
        amplitude, rate = theta
        if step is not None:
            rate = np.log1p(np.maximum(rate * step, -0.99)) / step
        return amplitude * np.exp(-rate * DECAY_TIMES)

    return model


def decay_fit(models, noise_std):
    data = noisy(decay()([2.0, 0.8]), noise_std)
    priors = [stats.norm(2, 0.5), stats.norm(1, 0.3)]
    return curve_fit(models, priors, data, noise_std, box=[(0.5, 3.5), (0, 2)])
