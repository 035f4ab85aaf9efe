"""Likelihoods against SciPy and quadrature, and runs with them."""

import itertools
import tracemalloc

import numpy as np
import pytest
from scipy import integrate, optimize, stats
from support.models import assert_same_run, errors_off, run
from truth.problems import PROBLEMS
from truth.problems.likelihoods import laplace

import mlmc_dask as ml

RNG = np.random.default_rng
DATA, PREDICTIONS = np.array([3.0, 1.0, 4.0, 2.0, 6.0]), np.array([2.5, 1.4, 3.1, 2.2, 5.0])
CORRELATIONS = 0.6 ** np.abs(np.arange(5) - np.arange(5)[:, None])
LAWS = {
    "normal": (None, lambda s: stats.norm.logpdf(DATA, PREDICTIONS, s).sum()),
    "student": (ml.StudentT(3), lambda s: stats.t.logpdf(DATA, 3, PREDICTIONS, s).sum()),
    "log-normal": (ml.LogNormal(), lambda s: stats.lognorm.logpdf(DATA, s, 0, PREDICTIONS).sum()),
    "ar1": (
        ml.AR1(0.6),
        lambda s: stats.multivariate_normal.logpdf(DATA, PREDICTIONS, s * s * CORRELATIONS),
    ),
    "own": (laplace, lambda s: stats.laplace.logpdf(DATA, PREDICTIONS, s).sum()),
}
NAMES = [name for name, problem in PROBLEMS.items() if problem.kind == "likelihoods"]


def likelihood(data=DATA, **options):
    return ml.InverseProblem(np.exp, stats.norm(), data, **options).likelihood


@pytest.mark.parametrize("name", LAWS)
def test_density_and_gradient_with_known_and_unknown_noise(name):
    (family, exact), prior = LAWS[name], stats.halfnorm(scale=2)
    known, unknown = (likelihood(noise_std=s, likelihood=family) for s in (0.7, prior))
    integral = integrate.quad(lambda s: np.exp(exact(s) + prior.logpdf(s)), 1e-3, 20, epsabs=0)[0]
    assert known.log_density(PREDICTIONS) == pytest.approx(exact(0.7))
    assert unknown.log_density(PREDICTIONS) == pytest.approx(np.log(integral), abs=1e-6)
    for one in known, unknown:
        differences = optimize.approx_fprime(PREDICTIONS, one.log_density, 1e-7)
        assert one.gradient(PREDICTIONS) == pytest.approx(differences, abs=1e-4)


def test_counts():
    counts = likelihood(np.array([0, 1, 4, 2, 6]), likelihood=ml.Poisson())
    assert counts.log_density(PREDICTIONS) == pytest.approx(
        stats.poisson.logpmf([0, 1, 4, 2, 6], PREDICTIONS).sum()
    )
    assert np.isfinite(counts.log_density(PREDICTIONS * [0, 1, 1, 1, 1]))
    assert counts.log_density(-PREDICTIONS) == -np.inf


@pytest.mark.parametrize("count", [1, 30, 5000])
@pytest.mark.parametrize("size", [1e-4, 1.0, 300.0])
def test_unknown_noise_agrees_with_its_conjugate_form(count, size):
    """With a variance from an inverse gamma, the data follow a multivariate t."""

    class RootOfInverseGamma(stats.rv_continuous):
        def _logpdf(self, s):
            return stats.invgamma.logpdf(s * s, 2, scale=1e-3) + np.log(2 * s)

        def _cdf(self, s):
            return stats.invgamma.cdf(s * s, 2, scale=1e-3)

        def _ppf(self, share):
            return stats.invgamma.ppf(share, 2, scale=1e-3) ** 0.5

    data = size * RNG(0).standard_normal(count)
    measured = likelihood(data, noise_std=RootOfInverseGamma(a=0)())
    shape, rate = 2 + count / 2, 1e-3 + data @ data / 2
    exact = stats.invgamma.logpdf(1, 2, scale=1e-3) - stats.invgamma.logpdf(1, shape, scale=rate)
    exact += stats.norm.logpdf(data).sum()
    assert measured.log_density(0 * data) == pytest.approx(exact, abs=1e-5)
    shares = np.array([0.001, 0.1, 0.5, 0.9, 0.999])
    drawn = np.array(measured.unknown[0].drawn_scales(0 * data, shares))
    assert stats.invgamma.cdf(drawn**2, shape, scale=rate) == pytest.approx(shares, abs=1e-3)


@pytest.mark.parametrize(
    "prior", [stats.uniform(0, 0.3), stats.loguniform(2, 5), stats.lognorm(0.01)]
)
def test_noise_that_presses_against_its_prior(prior):
    low, high = prior.ppf(1e-12), prior.isf(1e-12)
    exact = integrate.quad(
        lambda s: np.exp(LAWS["normal"][1](s)) * prior.pdf(s), low, high, epsabs=0
    )
    assert likelihood(noise_std=prior).log_density(PREDICTIONS) == pytest.approx(
        np.log(exact[0]), abs=1e-3
    )


def test_a_long_series_needs_no_matrix():
    tracemalloc.start()
    series = likelihood(np.ones(50_000), noise_std=stats.halfnorm(), likelihood=ml.AR1(0.9))
    predictions = series.replicate(series.data, [0.3], RNG(0))
    residuals, peak = series.residuals(series.data, predictions), tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 50e6
    assert series.scales(predictions)[0] == pytest.approx(0.3, rel=0.02)
    assert abs(residuals[1:] @ residuals[:-1]) < 4 * 50_000**0.5


@pytest.mark.parametrize(
    "options", [{"noise_cov": CORRELATIONS}, {"noise_std": 1, "likelihood": ml.AR1(0.6)}]
)
def test_missing_data_are_left_out_and_others_condition_on_the_rest(options):
    there = np.arange(5) != 2
    for data, missing in (
        (np.where(there, DATA, np.nan), "skip"),
        (np.ma.array(DATA, mask=~there), "raise"),
    ):
        problem = ml.InverseProblem(
            lambda t: np.where(there, PREDICTIONS, np.nan),
            stats.norm(),
            data,
            missing=missing,
            **options,
        )

        def marginal(kept):
            return stats.multivariate_normal.logpdf(
                DATA[kept], PREDICTIONS[kept], CORRELATIONS[kept][:, kept]
            )

        assert problem.log_density(0.0) == pytest.approx(stats.norm.logpdf(0) + marginal(there))
        left_out = problem.likelihood.left_out(PREDICTIONS[there])
        assert left_out[1] == pytest.approx(marginal(there) - marginal(there & (np.arange(5) != 1)))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"data": [1, np.nan], "noise_std": 1}, 'missing="skip"'),
        ({"noise_std": 1, "missing": "drop"}, "'raise', 'skip'"),
        ({"noise_std": stats.norm()}, "allows negative values"),
        ({"noise_std": stats.halfnorm}, "frozen continuous"),
        ({"noise_std": [stats.halfnorm()] * 2}, "one for each column"),
        ({"noise_std": stats.halfnorm(scale=[1, 2])}, "list of single ones"),
        ({"likelihood": ml.StudentT(4)}, "needs noise_std"),
        ({"likelihood": ml.Poisson(), "noise_std": 1}, "takes no noise_std"),
        ({"likelihood": ml.Poisson}, "with the brackets"),
        ({"likelihood": "student", "noise_std": 1}, "such as ml.StudentT"),
        ({"likelihood": ml.Poisson(), "data": [1.5]}, "needs counts"),
        ({"likelihood": ml.LogNormal(), "data": [0], "noise_std": 1}, "data above 0"),
        ({"likelihood": ml.StudentT(4), "noise_cov": np.eye(5)}, "plain Gaussian"),
        ({"likelihood": lambda d, p, s: -np.sum((d - p) ** 2)}, "not their sum"),
    ],
)
def test_bad_input_is_named(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        likelihood(**options)


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize("kind", ["one level", "error model", "learnt"])
@pytest.mark.slow
def test_a_run_agrees_with_quadrature(name, kind):
    case = PROBLEMS[name]
    levels, options = {
        "one level": (case.levels[1:], {"costs": 1}),
        "error model": (case.levels, {"error_model": name != "own-code"}),
        "learnt": ([ml.Surrogate(), case.levels[1]], {"costs": [1e-3, 1]}),
    }[kind]
    result = run(levels, **case.options | options)
    assert errors_off(result, case.truth.mean) < 4
    assert not result.warnings and not result.settings["skipped"]
    value, error = result.log_evidence
    assert abs(value - case.hierarchy.log_evidence()) < 4 * error


@pytest.mark.slow
def test_the_noise_moves_without_a_solve_and_follows_its_posterior(tmp_path):
    data, calls, prior = 1 + 0.5 * RNG(1).standard_normal(12), itertools.count(), stats.expon()

    def problem():
        return ml.InverseProblem(
            lambda t: np.full(12, t[0] + 0 * next(calls)), stats.norm(), data, prior
        )

    options = {"burn_in": 100, "proposal": ml.RandomWalk(0.4), "start": 1.0}
    result = run(problem(), samples=4000, **options)
    assert next(calls) < 4 * (100 + 1000) + 10  # one for each step of theta
    theta, noise = result.posterior["theta"][..., 0].values, result.posterior["noise_std"].values
    stayed = np.diff(theta) == 0
    assert stayed.any() and np.diff(noise)[stayed].all()
    scales = np.linspace(0.05, 3, 600)
    weights = prior.pdf(scales) * [
        stats.multivariate_normal.pdf(data, None, s * s * np.eye(12) + 1) for s in scales
    ]
    batches = noise.reshape(40, -1).mean(axis=1)
    assert abs(noise.mean() - np.average(scales, weights=weights)) < 4 * stats.sem(batches)
    assert result.mean.size == 1

    for samples in 1000, 4000:
        resumed = run(problem(), samples=samples, store=tmp_path, resume=True, **options)
    assert_same_run(resumed, result)
    with pytest.raises(ValueError, match="likelihood of level 0 differs"):
        other = ml.InverseProblem(np.exp, stats.norm(), data, prior, likelihood=ml.StudentT())
        run(other, samples=5000, store=tmp_path, resume=True, **options)


def test_many_parameters_under_unknown_noise_get_a_fitted_proposal():
    matrix = RNG(0).standard_normal((60, 12))
    data = matrix @ RNG(1).standard_normal(12) + 0.01 * RNG(2).standard_normal(60)
    problem = ml.InverseProblem(lambda t: matrix @ t, [stats.norm()] * 12, data, stats.halfnorm())
    result = run(problem, tolerance=2e-4, costs=1)
    assert errors_off(result, np.linalg.lstsq(matrix, data)[0]) < 4
    assert result.terms["evaluations"].sum() < 15_000


def test_a_hosted_model_keeps_its_likelihood_and_its_gaps():
    options = {"samples": 64, "burn_in": 16, "start": [2, 0.8]}
    for name in "unknown-noise", "own-code":
        level = PROBLEMS[name].levels[1]
        with pytest.warns(ml.SamplingWarning):
            assert_same_run(run(level, time_limit=60, **options), run(level, **options))


def test_a_posterior_is_never_called_outside_its_prior_and_takes_names():
    def log_likelihood(given):
        assert given["rate"] > 0 and given["count"] == 3
        return given["count"] * np.log(given["rate"]) - given["rate"]

    result = run(ml.Posterior(log_likelihood, {"rate": stats.gamma(2), "count": 3}), tolerance=0.04)
    assert errors_off(result, 5 / 2) < 4


def test_ones_own_likelihood_gets_a_table_in_its_flat_order():
    data, widths = np.array([[0.0, 1.0]] * 3), np.array([[0.1, 1.0]] * 3)
    own = likelihood(data, likelihood=lambda d, p, _: stats.norm.logpdf(d, p, widths.ravel()))
    assert own.log_density(np.full(6, 0.1)) == pytest.approx(
        stats.norm.logpdf(data, 0.1, widths).sum()
    )
