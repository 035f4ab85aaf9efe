"""Nothing that a model returns, or that a level is given, is silently read as something else."""

import shutil

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import integrate, stats
from support.models import errors_off, normal, run

import mlmc_dask as ml
from mlmc_dask.levels.building import build
from mlmc_dask.levels.model import Model
from mlmc_dask.outside.hosted import with_time_limit

SHORT = {"samples": 2000, "burn_in": 100}
TINY = {"samples": 16, "burn_in": 4}
PRIOR = stats.norm(1, 0.5)


def masked_above_1(theta):
    return np.ma.masked_values(np.where(theta < 1, theta, -9999.0), -9999.0)


@pytest.mark.parametrize(
    "level",
    [
        ml.InverseProblem(lambda t: np.ma.masked_greater(t, 1), stats.norm(0, 2**0.5), 0, 2**0.5),
        ml.Density(lambda t: -0.5 * t @ t - 5 if t[0] < 1 else np.ma.masked),
        ml.Density(lambda rows: -0.5 * np.ma.masked_greater(rows[:, 0], 1) ** 2, batched=True),
        normal(0, 1, qoi=masked_above_1),
    ],
    ids=["forward", "density", "batch", "qoi"],
)
def test_masked_values_are_rejected_and_counted(level):
    with pytest.warns(ml.SamplingWarning, match="NaN"):
        result = run(level, start=0.0, **SHORT)
    assert errors_off(result, stats.truncnorm(-np.inf, 1).mean()) < 4


@pytest.mark.filterwarnings("ignore:.*converting a masked element")
@pytest.mark.parametrize(
    "wrap",
    [
        lambda m: [m, m],
        lambda m: ([m], [m]),
        lambda m: [m[0], 1.0],
        lambda m: {"a": m, "b": m},
        lambda m: m.astype(int),
        lambda m: m.astype(np.float32),
    ],
)
def test_mask_is_seen_inside_containers(wrap):
    model = Model(normal(0, 1, qoi=lambda t: wrap(masked_above_1(t))), 0)
    assert model.qoi(np.array([0.0]), None)[0] == 0
    assert model.qoi(np.array([2.0]), None) is None


def test_mask_survives_the_way_from_a_models_own_process():
    level = ml.Density(lambda t: np.ma.masked_greater(t, 1), lambda t: np.ma.masked_greater(t, 1))
    model = Model(build(with_time_limit(level, 60)), 0)
    try:
        assert model.evaluate(np.array([0.5]))[0] == 0.5
        assert model.evaluate(np.array([2.0]))[0] == -np.inf
        assert model.qoi(np.array([2.0]), None) is None
    finally:
        model.problem.close()


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"forward": lambda t: t + 1j}, r"forward returned complex.*np.hstack\(\[z.real, z.imag"),
        ({"forward": lambda t: [t[0], 1j]}, "forward returned complex"),
        ({"qoi": lambda t: t[0] + 1j * t[1]}, "qoi returned complex"),
        ({"forward": lambda t: (t, 3.0)}, "forward must return one array.*observe="),
        ({"forward": lambda t: {"a": t}}, "forward must return one array.*observe="),
        ({"observe": lambda t: {"a": t}}, "observe must return one array"),
        ({"qoi": lambda t: (t, 3.0)}, "qoi must return one array"),
    ],
)
def test_output_of_the_wrong_form_is_refused_even_under_reject(change, words):
    given = {"forward": lambda t: t, "prior": [PRIOR] * 2, "data": [1, 1], "noise_std": 1} | change
    with pytest.raises(ml.ModelError, match=words) as caught:
        run(ml.InverseProblem(**given), on_error="reject", **TINY)
    assert "on_error" not in str(caught.value)


def test_imaginary_part_that_is_only_rounding_is_dropped():
    theta = np.random.default_rng(0).normal(size=7)
    turn = np.exp(2j * np.pi)
    assert turn.imag
    plain, turned = (
        ml.InverseProblem(forward, [PRIOR] * 7, np.ones(7), 1).log_density(theta)
        for forward in (lambda t: t, lambda t: turn * t)
    )
    assert turned == pytest.approx(plain)


@pytest.mark.parametrize("failure", [np.nan, np.ma.masked])
def test_one_nan_stands_for_all_predictions(failure):
    model = Model(ml.InverseProblem(lambda t: failure, PRIOR, [1, 2, 3], 1), 0)
    assert model.evaluate(np.ones(1))[0] == -np.inf
    assert model.meter.nans == 1


def test_tensor_of_one_element_is_a_log_density():
    class Tensor:
        def __array__(self, dtype=None, copy=None):
            return np.array([-1.5], dtype=np.float32)

        def size(self):
            return (1,)

    assert Model(ml.Density(lambda t: Tensor()), 0).evaluate(np.ones(1))[0] == -1.5


def test_solver_that_stops_early_is_told_to_return_none():
    def blow_up(t):
        return integrate.solve_ivp(lambda s, y: t[0] * y * y, (0, 1), [1.0], t_eval=[0.2, 1]).y[0]

    with pytest.raises(ml.ModelError, match="None where the solver fails or stops early"):
        run(ml.InverseProblem(blow_up, PRIOR, [1, 1], 1), start=2.0, on_error="reject", **TINY)


@pytest.mark.parametrize("start", [None, 1.0])
def test_error_at_every_start_is_shown_under_reject(start):
    level = ml.InverseProblem(lambda t: t.misspelt, PRIOR, 1, 1)
    with pytest.raises(ValueError, match=r"(?s)raises an error.*AttributeError.*misspelt"):
        run(level, start=start, chains=1, on_error="reject", **TINY)


DATA = np.array([[1.0, 1, 1], [5, 5, 5]])
BY_ROW, BY_COLUMN = np.array([[0.1], [100]]), np.array([[1.0, 2, 3]])


@pytest.mark.parametrize(
    ("given", "meant"),
    [
        (BY_ROW * BY_COLUMN, BY_ROW * BY_COLUMN),
        ((BY_ROW * BY_COLUMN).ravel(), BY_ROW * BY_COLUMN),
        (BY_ROW, BY_ROW),
        (BY_ROW.ravel(), BY_ROW),
        (BY_COLUMN, BY_COLUMN),
        (BY_COLUMN.ravel(), BY_COLUMN),
    ],
)
def test_noise_reaches_the_data_that_it_is_meant_for(given, meant):
    level = ml.InverseProblem(lambda t: np.full((2, 3), t[0]), PRIOR, DATA, given)
    expected = PRIOR.logpdf(1.2) + stats.norm(1.2, meant).logpdf(DATA).sum()
    assert level.log_density([1.2]) == pytest.approx(expected)


TABLE = pd.DataFrame(DATA, ["near", "far"], ["a", "b", "c"])


@pytest.mark.parametrize(
    ("data", "noise", "words"),
    [
        (DATA, {"noise_std": np.ones((3, 2))}, r"\(3, 2\), but data has shape \(2, 3\): transpose"),
        (DATA, {"noise_std": np.ones((3, 1))}, r"noise_std has shape \(3, 1\)"),
        (np.ones((3, 3)), {"noise_std": [1, 2, 3]}, "fits several axes"),
        (np.ones(3), {"noise_std": np.ones((3, 3))}, "pass a covariance as noise_cov"),
        (TABLE, {"noise_std": pd.Series([1, 2], ["far", "near"])}, "noise_std has the labels"),
        (
            TABLE["a"],
            {"noise_cov": pd.DataFrame(np.diag([1, 2]), ["far", "near"], ["far", "near"])},
            "noise_cov has the labels",
        ),
    ],
)
def test_noise_that_would_be_matched_wrongly_is_refused(data, noise, words):
    with pytest.raises(ValueError, match=words):
        ml.InverseProblem(lambda t: t, PRIOR, data, **noise)


@pytest.mark.parametrize(
    ("prior", "words"),
    [
        (lambda: stats.Binomial(n=5, p=0.4), "must be a continuous"),
        (lambda: stats.Normal(mu=2, sigma=0), "invalid arguments"),
        (lambda: stats.dirichlet([2, 2]), r"dirichlet is not supported.*stats.gamma"),
        (lambda: stats.vonmises_fisher([0, 1], 2), "vonmises_fisher is not supported"),
        (lambda: stats.wishart(3, np.eye(2)), "wishart is not supported"),
    ],
)
def test_prior_that_cannot_work_is_refused_at_once(prior, words):
    with pytest.raises((TypeError, ValueError), match=words):
        ml.InverseProblem(lambda t: t[0], [PRIOR, prior()], 1, 1)


@pytest.mark.parametrize("dimension", [1, 2])
def test_kernel_density_estimate_is_a_prior(dimension):
    kde = stats.gaussian_kde(np.random.default_rng(0).normal(size=(dimension, 20)))
    result = run(ml.InverseProblem(lambda t: t[0], kde, 1, 0.5), **SHORT)
    centres, spread = kde.dataset[0], kde.covariance[0, 0]
    weights = stats.norm(centres, (spread + 0.25) ** 0.5).pdf(1)
    truth = np.average((0.25 * centres + spread) / (spread + 0.25), weights=weights)
    assert abs(result.mean[0] - truth) < 4 * result.stderr[0]


def test_von_mises_prior_is_kept_to_one_turn():
    level = ml.InverseProblem(
        lambda t: [np.cos(t[0]), np.sin(t[0])], stats.vonmises(1.0), [0.8, 0.3], 0.5
    )
    result = run(level, **SHORT)
    grid = np.linspace(-np.pi, np.pi, 2001)
    density = np.exp(np.cos(grid) + (0.8 * np.cos(grid) + 0.3 * np.sin(grid)) / 0.25)
    assert np.abs(result.posterior["theta"]).max() <= np.pi
    assert errors_off(result, np.average(grid, weights=density)) < 4


def test_store_whose_path_xarray_would_split_is_refused(tmp_path):
    with pytest.raises(ValueError, match='"::"'):
        run(normal(0, 1), start=0.0, store=tmp_path / "run::1.zarr", **TINY)
    assert not list(tmp_path.iterdir())


@pytest.mark.filterwarnings("ignore::mlmc_dask.SamplingWarning")
def test_result_never_gives_the_draws_of_a_store_that_replaced_its_own(tmp_path):
    options = {"start": 0.0, "store": tmp_path / "run.zarr", **TINY}
    first = run(normal(0, 1), **options)
    shutil.rmtree(options["store"])
    second = run(normal(0, 1), **options)
    with pytest.raises(ml.StoreError, match="now holds another run"):
        _ = first.posterior
    assert second.posterior.sizes["draw"] == 4


@pytest.mark.filterwarnings("ignore::mlmc_dask.SamplingWarning")
def test_store_converts_to_netcdf(tmp_path):
    pytest.importorskip("netCDF4")
    result = run([normal(0, 1)] * 2, start=0.0, subsampling=2, store=tmp_path / "a.zarr", **TINY)
    xr.open_datatree(tmp_path / "a.zarr", engine="zarr").to_netcdf(tmp_path / "a.nc")
    with xr.open_datatree(tmp_path / "a.nc") as tree:
        np.testing.assert_array_equal(tree["posterior/theta"], result.posterior["theta"])
