"""Noise that is not Gaussian, not known, or not there for every datum."""

import numpy as np
from scipy import special, stats

import mlmc_dask as ml

from ..families import DECAY_TIMES, decay, noisy, quadrature
from ..problem import Hierarchy, Problem

PRIORS = [stats.norm(2, 0.5), stats.norm(1, 0.3)]
BOX = [(0.2, 4.2), (0, 2.2)]
CLEAN = decay()([2.0, 0.8])
SCALES = np.geomspace(2e-3, 3, 75)
NOISE_PRIOR = stats.halfnorm(scale=0.5)


def calibration(data, pointwise, observe=lambda values: values, nodes=120, **options):
    """The decay on two levels. `pointwise(predictions)` is the whole log likelihood, by SciPy."""

    def log_density(points):
        log_prior = sum(prior.logpdf(x) for prior, x in zip(PRIORS, points, strict=True))
        return log_prior + pointwise(observe(decay()(points[..., None])))

    def log_evidence():
        axes = [low + (high - low) * (np.arange(nodes) + 0.5) / nodes for low, high in BOX]
        values = log_density(np.reshape(np.meshgrid(*axes), (2, -1)))
        return special.logsumexp(values) + np.log(np.prod(np.diff(BOX)) / nodes**2)

    levels = [
        ml.InverseProblem(lambda t, model=model: observe(model(t)), PRIORS, data, **options)
        for model in (decay(0.1), decay())
    ]
    return Hierarchy(levels, lambda: quadrature(log_density, BOX, nodes=nodes), log_evidence)


def over_the_noise(log_likelihood):
    """Integrated against its prior. `log_likelihood(scale)` gives one value for each point."""
    log_weights = NOISE_PRIOR.logpdf(SCALES) + np.log(SCALES * np.log(SCALES[1] / SCALES[0]))
    return special.logsumexp(
        [log_likelihood(s) + w for s, w in zip(SCALES, log_weights, strict=True)], axis=0
    )


def unknown_noise():
    """Two sensors of different noise, one with two gaps."""

    def both(values):
        return np.stack([values, 0.5 * values], axis=-1)

    data = noisy(both(CLEAN), np.array([0.2, 0.05]))
    data[[2, 7], 1] = np.nan

    def log_likelihood(predictions):
        squares, counts = (
            np.nansum((predictions - data) ** 2, axis=1),
            np.isfinite(data).sum(axis=0),
        )
        return sum(
            over_the_noise(
                lambda s, q=q, n=n: -q / (2 * s * s) - n * np.log(s * np.sqrt(2 * np.pi))
            )
            for q, n in zip(squares.T, counts, strict=True)
        )

    return calibration(data, log_likelihood, both, noise_std=[NOISE_PRIOR] * 2, missing="skip")


def outliers():
    data = noisy(CLEAN, 0.08) + 1.5 * (np.arange(10) == 6)

    def log_likelihood(predictions):
        squares, top = (predictions - data) ** 2 / 3, stats.t(3).logpdf(0)
        return over_the_noise(
            lambda s: (top - np.log(s) - 2 * np.log1p(squares / s**2)).sum(axis=1)
        )

    return calibration(data, log_likelihood, noise_std=NOISE_PRIOR, likelihood=ml.StudentT(3))


def relative_errors():
    data = np.exp(noisy(np.log(CLEAN), 0.2))

    def log_likelihood(predictions):
        return stats.lognorm.logpdf(data, 0.2, scale=predictions).sum(axis=1)

    return calibration(data, log_likelihood, noise_std=0.2, likelihood=ml.LogNormal())


def counts():
    data = np.random.default_rng(0).poisson(6 * CLEAN)

    def log_likelihood(rates):
        return stats.poisson.logpmf(data, rates).sum(axis=1)

    return calibration(data, log_likelihood, lambda values: 6 * values, likelihood=ml.Poisson())


def persistent_errors(rho=0.7):
    steps = np.arange(DECAY_TIMES.size)
    covariance = 0.1**2 * rho ** np.abs(steps - steps[:, None])
    data = CLEAN + np.linalg.cholesky(covariance) @ noisy(0 * CLEAN, 1.0)
    there = steps != 4
    law = stats.multivariate_normal(data[there], covariance[there][:, there])
    options = {"noise_std": 0.1, "likelihood": ml.AR1(rho)}
    return calibration(np.ma.array(data, mask=~there), lambda p: law.logpdf(p[:, there]), **options)


def laplace(data, predictions, scale):
    return -np.abs(data - predictions) / scale - np.log(2 * scale)


def own_likelihood():
    data = noisy(CLEAN, 0.1)

    def log_likelihood(predictions):
        return stats.laplace.logpdf(data, predictions, 0.1).sum(axis=1)

    return calibration(data, log_likelihood, nodes=500, noise_std=0.1, likelihood=laplace)


def own_code():
    """The counts again, as `Posterior`s."""
    hierarchy = counts()

    def level(problem):
        return ml.Posterior(lambda t: problem.likelihood.log_density(problem.forward(t)), PRIORS)

    return hierarchy._replace(levels=list(map(level, hierarchy.levels)))


PROBLEMS = [
    Problem(name, "likelihoods", hierarchy, tolerance, costly=True, whole=True)
    for name, hierarchy, tolerance in [
        ("unknown-noise", unknown_noise(), [0.008, 0.004]),
        ("outliers", outliers(), [0.008, 0.004]),
        ("relative-errors", relative_errors(), [0.015, 0.004]),
        ("counts", counts(), [0.02, 0.008]),
        ("persistent-errors", persistent_errors(), [0.008, 0.005]),
        ("own-likelihood", own_likelihood(), [0.008, 0.004]),
        ("own-code", own_code(), [0.02, 0.008]),
    ]
]
