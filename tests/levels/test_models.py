"""How the sampler treats a user's model."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats
from support.models import assert_same_run, errors_off, linear, normal, run

import mlmc_dask as ml
from mlmc_dask.levels.gaussian import Gaussian

SHORT = {"samples": 4000, "burn_in": 200}


@pytest.mark.parametrize(
    "prior",
    [
        stats.norm(1, 2),
        stats.uniform(-1, 3),
        stats.gamma(2),
        stats.norm([0, 1], [1, 3]),
        stats.multivariate_normal([1, 2], [[2, 0.5], [0.5, 1]]),
        stats.multivariate_t([0, 0], df=5),
        [stats.uniform(0, 1)] * 30,
        [
            stats.norm(),
            stats.multivariate_normal([1, 2], [[2, 1], [1, 1]]),
            stats.uniform(),
            stats.beta(2, 3),
        ],
    ],
)
def test_log_density_is_scipys(prior):
    parts = prior if isinstance(prior, list) else [prior]
    pieces = [np.ravel(part.rvs(random_state=1)) for part in parts]
    theta = np.concatenate(pieces)
    cov = [[0.5, 0.1], [0.1, 0.3]]
    problem = ml.InverseProblem(lambda t: (t[0], t.sum()), prior=prior, data=[1, 2], noise_cov=cov)
    expected = sum(np.sum(part.logpdf(piece)) for part, piece in zip(parts, pieces, strict=True))
    expected += stats.multivariate_normal([theta[0], theta.sum()], cov).logpdf([1, 2])
    assert problem.log_density(theta) == pytest.approx(expected)


@pytest.mark.parametrize(
    "proposal", [None, ml.LaplacePCN(), ml.MALA(), ml.DifferentialEvolution(8, 20)]
)
def test_forward_is_never_called_outside_the_support(proposal):
    def forward(theta):
        assert 0 <= theta[0] <= 1 and theta[1] > 0
        return theta

    level = ml.InverseProblem(
        forward, [stats.uniform(0, 1), stats.expon()], [1.2, 0.0], 0.5, gradient=lambda t, w: w
    )
    result = run([level, level], subsampling=2, proposal=proposal, **SHORT)
    truth = [
        stats.truncnorm(-2.4, -0.4, 1.2, 0.5).mean(),
        stats.truncnorm(0.5, np.inf, -0.25, 0.5).mean(),
    ]
    assert errors_off(result, truth) < 4


@pytest.mark.parametrize("where", ["forward", "density", "qoi"])
def test_nan_rejects_is_counted_and_warns_once(where):
    def poisoned(theta):
        return theta if theta[0] < 1 else theta * np.nan

    level = {
        "forward": ml.InverseProblem(poisoned, stats.norm(0, 2**0.5), 0, 2**0.5),
        "density": ml.Density(lambda theta: -0.5 * poisoned(theta) ** 2),
        "qoi": normal(0, 1, qoi=poisoned),
    }[where]
    with pytest.warns(ml.SamplingWarning, match="NaN") as caught:
        result = run(level, start=0.0, **SHORT)
    assert len(caught) == 1
    assert result.summary()["nans"][0] > 100
    assert errors_off(result, stats.truncnorm(-np.inf, 1).mean()) < 4


def test_none_is_zero_likelihood_and_no_cause_for_alarm():
    level = ml.InverseProblem(lambda t: t if t[0] > 0 else None, stats.norm(0, 2**0.5), 0, 2**0.5)
    result = run(level, **SHORT)
    assert not result.warnings
    assert errors_off(result, stats.halfnorm.mean()) < 4


def fragile(theta):
    if theta[0] > 2.6:
        raise ZeroDivisionError("the mesh is tangled")
    return -0.5 * theta[0] ** 2


@pytest.mark.filterwarnings("ignore::mlmc_dask.SamplingWarning")
def test_exception_names_level_and_parameters_and_keeps_the_samples(tmp_path):
    levels, store = [normal(0, 1), ml.Density(fragile)], tmp_path / "run.zarr"
    options = {"samples": [1, 4000], "subsampling": 3, "burn_in": [50, 0], "start": 0.0, "seed": 2}
    with pytest.raises(ml.ModelError) as caught:
        run(levels, store=store, **options)
    error = caught.value
    for words in ("level 1", str(error.theta.tolist()), "in fragile", "the mesh is tangled"):
        assert words in str(error)
    assert isinstance(error.__cause__, ZeroDivisionError)
    kept = ml.open_run(store)
    assert kept.status == "failed"
    assert kept.posterior.sizes["draw"] > 0
    assert kept.posterior.identical(error.result.posterior)

    resumed = run(levels, store=store, resume=True, on_error="reject", **options)
    assert_same_run(resumed, run(levels, on_error="reject", **options))
    assert "raised an error" in resumed.warnings[0]
    assert resumed.posterior["theta"].max() <= 2.6


def test_model_may_alter_its_argument_and_reuse_its_buffers():
    truth, output, summary = linear(), np.empty(3), np.empty(2)

    def forward(theta):
        output[:] = truth.forward(theta)
        theta[:] = 1e9
        return output

    def qoi(theta, solution):
        summary[:] = theta[0], solution[0]
        theta[:] = -1e9
        return summary

    rude = ml.InverseProblem(forward, truth.prior, truth.data, truth.noise_std, qoi)
    polite = truth.problem(qoi=lambda theta, solution: [theta[0], solution[0]])
    options = {"subsampling": 2, "proposal": ml.LaplacePCN(0.9), **SHORT}
    assert_same_run(run([rude, rude], **options), run([polite, polite], **options))


@pytest.mark.filterwarnings("ignore::mlmc_dask.SamplingWarning")
def test_qoi_gets_the_solution_and_only_for_accepted_proposals():
    solves, summaries = [], []

    def solve(theta):
        solves.append(theta[0])
        return {"field": 2 * theta}

    def qoi(theta, solution):
        summaries.append(theta[0])
        return solution["field"]

    level = ml.InverseProblem(solve, stats.norm(), 0.5, 1, qoi, observe=lambda s: s["field"])
    result = run(level, samples=500, burn_in=0, chains=1, start=0.0, proposal=ml.RandomWalk(3))
    draws = result.posterior["theta"].values.ravel()
    assert len([theta for theta in solves if theta]) == 500
    assert [theta for theta in summaries if theta] == [t for t in pd.unique(draws) if t]
    np.testing.assert_array_equal(result.posterior["qoi"].values.ravel(), 2 * draws)


@pytest.mark.filterwarnings("ignore::mlmc_dask.SamplingWarning")
@pytest.mark.parametrize("coupling", ["swap", "mlda", "paper"])
def test_fine_solve_is_skipped_when_its_density_is_known(coupling):
    options = {"subsampling": 1, "burn_in": 0, "start": 0.0, "proposal": ml.RandomWalk(12)}
    table = run(
        [normal(0, 1), normal(0.2, 1)], samples=2000, coupling=coupling, **options
    ).summary()
    assert table["evaluations"][1] < 2000 * table["acceptance"][0] + 12


def test_any_object_with_log_density_is_a_level_and_a_factory_is_called_once():
    class Own:
        built = 0

        def __init__(self):
            Own.built += 1

        def log_density(self, theta):
            self.square = theta[0] ** 2
            return -0.5 * self.square

        def qoi(self, theta):
            assert self.square == theta[0] ** 2
            return self.square

    assert isinstance(Own(), ml.SamplingProblem)
    result = run([Own, Own()], subsampling=1, start=0.0, **SHORT)
    assert Own.built == 3
    assert result.mean.shape == ()
    assert errors_off(result, 1.0) < 4


@pytest.mark.parametrize(
    "qoi",
    [
        lambda t: xr.DataArray(
            np.outer(t, [1, 2, 3]),
            {"depth": [5.0, 9.0], "well": ["a", "b/c", "ü"]},
            attrs={"units": "m"},
        ),
        lambda t: xr.DataArray(t, {"level": pd.to_datetime(["2011-03-11", "2011-03-12"])}),
        lambda t: xr.Dataset({"head": t[0], "flux": t[1]}),
        lambda t: pd.Series(t, ["head", "flux"]),
    ],
)
def test_labels_reach_the_results_and_the_store(qoi, tmp_path):
    example = qoi(np.zeros(2))
    if isinstance(example, pd.Series):
        example = xr.DataArray(example.values, {"component": list(example.index)})
    example = example.to_dataarray() if isinstance(example, xr.Dataset) else example
    with pytest.warns(ml.SamplingWarning, match="too short"):
        run(normal([0, 0], 1, qoi=qoi), samples=12, burn_in=20, start=[0, 0], store=tmp_path)
    result = ml.open_run(tmp_path)
    for values in (result.mean, result.stderr, result.variance):
        xr.testing.assert_identical(xr.zeros_like(values), example)
    assert result.posterior["qoi"].shape == (4, 3, *example.shape)
    tree = xr.open_datatree(tmp_path, engine="zarr")
    np.testing.assert_array_equal(tree["statistics/mean"], result.mean)
    last = result.posterior["qoi"].dims[-1]
    assert list(tree["posterior/qoi"][last].values) == list(example[example.dims[-1]].values)


@pytest.mark.parametrize(
    ("levels", "proposal"),
    [
        ([normal(0, 1e-9)], ml.RandomWalk(10)),
        ([normal(0, 1e-9), normal(0, 1e-9)], ml.RandomWalk(10)),
        ([normal(0, 1), normal(0, 1e-6)], None),
        ([normal([0, 0], 1)], lambda t, rng: (t + np.array([rng.normal(), 0]), 0)),
    ],
    ids=["level 0", "under a finer level", "no overlap", "one parameter"],
)
def test_stuck_chain_is_reported_as_stuck(levels, proposal):
    with pytest.warns(ml.SamplingWarning) as caught:
        result = run(
            levels, samples=400, subsampling=50, burn_in=500, start=[0, 0], proposal=proposal
        )
    assert any("stuck" in str(warning.message) for warning in caught)
    assert np.isinf(result.stderr).all()


def test_creeping_chain_gets_no_tiny_error_bar():
    with pytest.warns(ml.SamplingWarning, match="not mixed"):
        result = run(normal(5, 1), start=0.0, proposal=ml.RandomWalk(1e-7), **SHORT)
    assert np.isinf(result.stderr).all()


def test_levels_that_share_no_support_are_named():
    levels = [ml.InverseProblem(lambda t: t, stats.uniform(low, 1), 0, 1) for low in (0, 5)]
    with pytest.raises(ml.ModelError, match="do not overlap"):
        run(levels, samples=10, subsampling=1, burn_in=1)


@pytest.mark.parametrize("mean", [[0.0, 0.0], [1.0, -2.0]])
@pytest.mark.parametrize("std", [[2.0, 2.0], [2.0, 0.5], [1e-170, 1e-170]])
def test_gaussian_shortcuts_give_scipys_density(mean, std):
    mean, std = np.multiply(mean, std), np.array(std)
    theta = mean + std * [0.3, -1.2]
    expected = stats.norm(mean, std).logpdf(theta).sum()
    assert Gaussian(mean, std).log_density(theta) == pytest.approx(expected, rel=1e-12)
