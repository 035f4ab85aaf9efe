"""The fit to the data: its plot, its warning, and ArviZ's groups."""

import itertools

import arviz as az
import matplotlib
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support.models import linear, normal, run
from truth.problems.likelihoods import laplace

import mlmc_dask as ml

matplotlib.use("agg")
TIMES = np.linspace(0, 3, 40)
NOISE = 0.1 * np.random.default_rng(0).standard_normal((40, 2))
TABLE = pd.DataFrame(np.outer(TIMES, [1, -2]) + NOISE, pd.Index(TIMES, name="hour"), ["up", "down"])


def line(data, **options):
    return ml.InverseProblem(lambda p: p["slope"] * TIMES, {"slope": stats.norm()}, data, **options)


def test_the_plot_shows_data_and_bands_and_calls_no_model(tmp_path):
    calls, data = itertools.count(), TABLE.mask((TABLE > 1) & (TABLE < 1.2))

    def level(gain):
        def forward(theta):
            return np.outer(TIMES, gain * theta) + 0 * next(calls)

        return ml.InverseProblem(
            forward, [stats.norm()] * 2, data, [stats.expon()] * 2, missing="skip"
        )

    result = run([level(1.01), level(1)], tolerance=1e-3, costs=[1, 30], store=tmp_path)
    before = next(calls)
    up, down, residuals, _ = result.plot("fit").axes
    assert len(ml.open_run(tmp_path).plot("fit", series="down").axes) == 2
    result.to_arviz()
    assert next(calls) == before + 1
    assert (up.get_title(), residuals.get_xlabel()) == ("up", "hour")
    np.testing.assert_array_equal(up.lines[1].get_ydata(), data["up"].dropna())
    assert down.lines[0].get_ydata() == pytest.approx(result.mean.values[1] * TIMES, abs=0.01)
    band = down.collections[0].get_paths()[0]
    assert 34 <= band.contains_points(np.c_[TIMES, data["down"]][1:-1]).sum() <= 38
    assert np.std(residuals.lines[1].get_ydata()) == pytest.approx(1, abs=0.2)
    assert result.posterior["noise_std"].series.values.tolist() == ["up", "down"]
    assert not result.warnings
    assert "noise_std[down]" in str(result)
    (prior,) = [line for line in result.plot("pairs").axes[-1].lines if line.get_gid() == "prior"]
    assert prior.get_ydata() == pytest.approx(stats.expon.pdf(prior.get_xdata()), rel=0.05)


@pytest.mark.parametrize("options", [{}, {"coupling": "mlda"}, {"coarse_chains": 2}])
@pytest.mark.parametrize("batched", [False, True])
def test_each_draw_keeps_its_own_predictions(batched, options):
    truth = linear()
    levels = [linear(0.2).problem(batched=batched), truth.problem(batched=batched)]
    data = run(levels, samples=[600, 400], **options).to_arviz()
    exact = stats.norm.logpdf(truth.data, truth.forward(data.posterior["theta"].values), 0.6)
    np.testing.assert_allclose(data.log_likelihood["data"], exact)


@pytest.mark.slow
def test_arviz_gets_the_exact_leave_one_out_density():
    data = TABLE["up"].to_numpy()
    inference = run(line(data, noise_std=0.1), samples=2000).to_arviz()
    precision = np.linalg.inv(0.01 * np.eye(40) + np.outer(TIMES, TIMES))
    exact = stats.norm.logpdf(precision @ data / np.diag(precision), 0, np.diag(precision) ** -0.5)
    assert az.loo(inference)["elpd_loo"] == pytest.approx(exact.sum(), abs=0.3)
    assert az.summary(inference).index.tolist() == ["slope"]
    assert az.plot_ppc(inference, num_pp_samples=5).has_data()


def test_ones_own_likelihood_and_thousands_of_data_are_kept_too():
    data = np.random.default_rng(1).laplace(1, 0.5, 600)
    problem = ml.InverseProblem(
        lambda t: np.full(600, t[0]), stats.norm(), data, 0.5, likelihood=laplace
    )
    result = run(problem, samples=2400)
    inference = result.to_arviz()
    assert inference.posterior.sizes["draw"] == result.posterior.sizes["draw"] // 3
    exact = laplace(data, inference.posterior["theta"].values, 0.5)
    np.testing.assert_allclose(inference.log_likelihood["data"], exact)
    assert "posterior_predictive" not in inference.groups()
    assert len(result.plot("fit").axes) == 2


@pytest.mark.parametrize(
    ("noise_std", "words"), [(0.1, "times as far"), (stats.halfnorm(), "runs of one sign")]
)
def test_a_model_that_cannot_explain_the_data_is_told(noise_std, words):
    with pytest.warns(ml.SamplingWarning, match=f"cannot explain the data.*{words}"):
        result = run(line(TIMES**2 / 2 + NOISE[:, 0], noise_std=noise_std), tolerance=0.01)
    assert "cannot explain" in result.plot("fit").get_suptitle()


def test_a_misfit_that_is_one_datum_is_called_so():
    data = TIMES + NOISE[:, 0] + 5.0 * (np.arange(TIMES.size) == 7)
    with pytest.warns(ml.SamplingWarning, match="cannot explain the data.*one datum"):
        run(line(data, noise_std=0.1), tolerance=0.01)


def test_a_density_has_no_fit():
    result = run(normal(0, 1), tolerance=0.1, start=0.0)
    assert "no fit to show" in result.plot("fit").texts[0].get_text()
    assert result.to_arviz().groups() == ["posterior", "sample_stats"]


@pytest.mark.filterwarnings("ignore::mlmc_dask.SamplingWarning")
@pytest.mark.parametrize(
    "batched", [False, pytest.param(True, marks=pytest.mark.slow)], ids=["retried paths", "batches"]
)
def test_predictions_are_kept_whatever_is_solved_in_between(batched):
    matrix = np.random.default_rng(0).standard_normal((9, 6))

    def forward(theta):
        return (theta + 0.3 * theta**3) @ matrix.T

    def gradient(theta, weights):
        return weights @ matrix * (1 + 0.9 * theta**2)

    options = {"batched": True} if batched else {"gradient": gradient}
    level = ml.InverseProblem(forward, [stats.uniform(-5, 10)] * 6, np.ones(9), 1.5, **options)
    many = {"chains": 16, "coupling": "mlda", "subsampling": 1, "proposal": ml.RandomWalk(2.0)}
    result = run([level] * 2, samples=200, **many) if batched else run(level, samples=400)
    data = result.to_arviz()
    exact = stats.norm.logpdf(1, forward(data.posterior["theta"].values), 1.5)
    np.testing.assert_allclose(data.log_likelihood["data"], exact)
