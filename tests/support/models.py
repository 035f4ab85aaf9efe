"""Small problems whose answers are known in closed form."""

import numpy as np
from scipy import stats

import mlmc_dask as ml


def normal(mean, std, **options):
    """Independent normals, written for speed: a test takes many thousands of steps."""
    mean, std = np.atleast_1d(mean).astype(float), np.atleast_1d(std).astype(float)

    def log_density(theta):
        z = (theta - mean) / std
        return -0.5 * z.dot(z)

    return ml.Density(log_density, **options)


def three_levels():
    """The finest is N(0.5, 0.7²) in each parameter."""
    return [normal(0.0, 1.0), normal(0.3, 0.8), normal(0.5, 0.7)]


SETTINGS = {
    "samples": [6000, 900, 200],
    "subsampling": [4, 3],
    "burn_in": [120, 60, 12],
    "start": [0.0, 0.0],
    "seed": 7,
    "progress": False,
}


class Linear:
    """Predictions `matrix @ theta + offset` under a Gaussian prior, and the exact posterior."""

    def __init__(self, matrix, data, noise_std, prior_mean, prior_cov, offset=0.0):
        self.matrix, self.data = np.array(matrix, dtype=float), np.array(data, dtype=float)
        self.noise_std, self.offset = noise_std, offset
        self.prior = stats.multivariate_normal(prior_mean, prior_cov)
        precision = np.linalg.inv(self.prior.cov)
        self.cov = np.linalg.inv(precision + self.matrix.T @ self.matrix / noise_std**2)
        pull = self.matrix.T @ (self.data - offset) / noise_std**2
        self.mean = self.cov @ (precision @ self.prior.mean + pull)

    def forward(self, theta):
        return theta @ self.matrix.T + self.offset

    def problem(self, **options):
        return ml.InverseProblem(
            self.forward,
            prior=self.prior,
            data=self.data,
            noise_std=self.noise_std,
            gradient=lambda theta, weights: weights @ self.matrix,
            **options,
        )


def linear(error=0.0, offset=0.0):
    """Two parameters, three data, and a prior that is neither centred nor diagonal."""
    matrix = np.array([[1.0, 0.5], [0.2, -1.0], [0.7, 0.7]]) * (1 + error)
    prior_cov = [[1.0, 0.4], [0.4, 0.8]]
    return Linear(matrix, [1.0, 0.4, 0.3], 0.6, [1.5, -1.0], prior_cov, offset)


def run(levels, **options):
    return ml.sample(levels, **{"workers": 0, "seed": 1, "progress": False, **options})


def errors_off(result, truth):
    """The largest distance from the truth, in standard errors."""
    assert np.isfinite(result.stderr).all()
    return float(np.max(np.abs(result.mean.values - truth) / result.stderr.values))


def assert_same_run(result, expected):
    """Bit for bit: draws on every level, estimate and error."""
    assert result.status == "finished"
    assert result.posterior.identical(expected.posterior)
    for level in range(len(expected.summary()) - 1):
        assert result.draws(level).identical(expected.draws(level))
    for name in ("mean", "stderr", "variance"):
        np.testing.assert_array_equal(getattr(result, name), getattr(expected, name))
