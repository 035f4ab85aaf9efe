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


def beyond_the_search(places, depth=0.0):
    """Modes at ±3 in the first of 101 parameters, the left `depth` lower, and a proposal."""

    def log_density(t):
        modes = np.logaddexp(-50 * (t[0] - 3) ** 2, -depth - 50 * (t[0] + 3) ** 2)
        return modes - 0.5 * t[1:] @ t[1:]

    def propose(theta, rng):  # exact for all but the first, which walks
        candidate = np.r_[theta[0] + 0.2 * rng.standard_normal(), rng.standard_normal(100)]
        return candidate, 0.5 * (candidate[1:] @ candidate[1:] - theta[1:] @ theta[1:])

    start = np.zeros((len(places), 101))
    start[:, 0] = places
    return ml.Density(log_density, lambda t: t[0]), {"start": start, "proposal": propose}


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


def with_gradient(hook=lambda theta: None, size=8):
    """Two levels on which the default follows paths, in the free coordinates of a bounded prior."""

    def level(gain):
        return ml.InverseProblem(
            lambda theta: hook(theta) or gain * np.sin(theta),
            stats.uniform(np.zeros(size), 1.5),
            np.linspace(0.1, 0.9, size),
            0.2,
            gradient=lambda theta, weights: gain * np.cos(theta) * weights,
        )

    return [level(0.97), level(1.0)]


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
    assert result.settings["skipped"] == expected.settings["skipped"]
    for level in set(range(len(expected.summary()) - 1)) - set(expected.settings["skipped"]):
        assert result.draws(level).identical(expected.draws(level))
    for name in ("mean", "stderr", "variance"):
        np.testing.assert_array_equal(getattr(result, name), getattr(expected, name))
