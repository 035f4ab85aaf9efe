"""Quantiles against closed forms, and what a result says and shows of its parameters."""

import re
import shutil
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from scipy import stats
from support.models import normal, run

import mlmc_dask as ml
from mlmc_dask.results import quantiles
from mlmc_dask.views.words import rounded

pytestmark = pytest.mark.filterwarnings("ignore::mlmc_dask.SamplingWarning")

SHARES = np.array([0.05, 0.5, 0.95])
TRUTH = stats.norm(0.5, 0.7)
BY_HAND = {"burn_in": 60, "start": 0.0}


def close_levels(**options):
    return [normal(0.47, 0.72, **options), normal(0.5, 0.7, **options)]


def assert_right(found, truth):
    assert np.isfinite(found["stderr"]).all()
    assert (abs(found["value"] - truth) <= 3.5 * found["stderr"]).all()


def of_independent_draws(count):
    return np.sqrt(SHARES * (1 - SHARES) / count) / TRUTH.pdf(TRUTH.ppf(SHARES))


def test_three_levels(unbroken):
    assert_right(unbroken.quantiles(SHARES), TRUTH.ppf(SHARES)[:, None])


@pytest.mark.parametrize(
    ("levels", "options"),
    [
        (normal(0.5, 0.7), {}),
        (close_levels(), {"coupling": "mlda", "subsampling": 3}),
        (close_levels(), {"thin": 0, "subsampling": 3}),
        ({(0,): normal(-0.5, 1), (1,): normal(0.5, 0.7)}, {}),
    ],
)
def test_the_finest_draws_alone(levels, options):
    found = run(levels, samples=1600, **BY_HAND | options).quantiles(SHARES)
    assert_right(found, TRUTH.ppf(SHARES)[:, None])
    assert (found["stderr"][:, 0] < 6 * of_independent_draws(1600)).all()


def test_plain_monte_carlo_leaves_out_failures():
    def level(gain):
        return ml.ForwardProblem(lambda t: gain * t[0] if t[0] < 1 else np.nan, stats.norm())

    found = run([level(0.9), level(1.0)], samples=[2000, 600]).quantiles(SHARES)
    assert_right(found, stats.truncnorm(-np.inf, 1).ppf(SHARES))


def test_a_close_level_beats_independent_fine_draws_also_from_a_store(tmp_path):
    def qoi(gain):
        return lambda theta: xr.DataArray(np.exp(gain * theta), {"quantile": ["growth"]})

    levels = [normal(0.49, 0.7, qoi=qoi(1.005)), normal(0.5, 0.7, qoi=qoi(1))]
    result = run(levels, samples=[12_000, 120], subsampling=4, store=tmp_path / "a", **BY_HAND)
    found, truth = result.quantiles(SHARES), np.exp(TRUTH.ppf(SHARES))
    assert found["value"].dims == ("quantile", "qoi_quantile")
    assert_right(found, truth[:, None])
    assert (found["stderr"][:, 0] < 0.7 * truth * of_independent_draws(120)).all()
    assert ml.open_run(result.store).quantiles(SHARES).identical(found)
    assert result.quantiles(0.5).identical(found.sel(quantile=0.5))
    assert np.isinf(result.quantiles(0.999)["stderr"]).all()


def test_a_parameter_that_only_the_fine_level_has():
    levels = [normal(0.4, 0.8), normal([0.5, 0.5], 0.7)]
    result = run(levels, samples=1200, subsampling=3, burn_in=100, start=[[0.0], [0.0, 0.0]])
    assert_right(result.quantiles(SHARES), TRUTH.ppf(SHARES)[:, None])


@pytest.mark.slow
def test_a_wide_qoi_borrows_the_moments_and_is_read_in_blocks(monkeypatch):
    like = xr.DataArray(np.arange(1000.0).reshape(20, 50), {"y": range(20), "x": range(50)})
    scale = like.values.copy()
    levels = [
        ml.InverseProblem(
            lambda t, gain=gain: gain * t,
            stats.norm(),
            [1.0],
            1,
            lambda t: scale * t,
            qoi_like=like,
        )
        for gain in (0.99, 1.0)
    ]
    result = run(levels, samples=[8000, 400], subsampling=4, burn_in=60)
    found = result.quantiles(SHARES)
    assert found["value"].dims == ("quantile", "y", "x")
    assert_right(found, stats.norm(0.5, 0.5**0.5).ppf(SHARES)[:, None, None] * scale)

    monkeypatch.setattr(quantiles, "_NUMBERS_READ", 100_000)
    monkeypatch.setattr(quantiles, "_NUMBERS_SORTED", 20_000)
    xr.testing.assert_allclose(result.quantiles(SHARES), found)
    monkeypatch.setattr(quantiles, "_sums_are_of_the_finest", lambda record: False)
    assert found["stderr"].sum() < 0.9 * result.quantiles(SHARES)["stderr"].sum()


@pytest.mark.slow
def test_memory_does_not_grow_with_the_draws():
    def peak(samples):
        scale = np.arange(1.0, 2001)
        result = run(normal(0, 1, qoi=lambda t: scale * t), samples=samples, **BY_HAND)
        repr(result)  # which writes the draws that are still in memory
        tracemalloc.start()
        try:
            result.quantiles(0.5)
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    assert peak(12_800) < 1.3 * peak(4200)


def test_an_indicator_and_a_constant():
    levels = close_levels(qoi=lambda theta: [float(theta[0] > 1), 3.0])
    found = run(levels, samples=800, subsampling=3, **BY_HAND).quantiles([0.5, 0.95])
    assert found["value"].values.tolist() == [[0, 3], [1, 3]]
    assert not found["stderr"].any()


@pytest.mark.parametrize("archive", ["format-1", "format-2"])
def test_an_old_store_gives_what_its_draws_allow(tmp_path, archive):
    shutil.unpack_archive(Path(__file__).parents[1] / f"store/fixtures/{archive}.zip", tmp_path)
    result = ml.open_run(tmp_path / "nested")
    assert_right(result.quantiles(0.5), np.array([0.5, 1]) / (1 + 0.8**2) * [1, 2])
    assert "a is about" in str(result)


@pytest.mark.parametrize("probabilities", [0, [0.5, 95], [[0.5]], "median", np.nan, []])
def test_bad_probabilities_are_named(unbroken, probabilities):
    with pytest.raises((ValueError, TypeError), match="probabilities"):
        unbroken.quantiles(probabilities)


def test_the_text_leads_with_single_parameters_before_a_field():
    prior = {"field": stats.norm(np.zeros(14)), "depth": stats.norm(0, 3)}
    problem = ml.InverseProblem(lambda p: p["depth"], prior, [2.0], 1.0, lambda p: p["depth"] ** 2)
    result = run(problem, samples=1200, burn_in=100)
    text = str(result)
    said = re.search(r"depth is about (\S+), and between (\S+) and (\S+)", text)
    truth = stats.norm(1.8, 0.9**0.5).ppf([0.5, 0.05, 0.95])
    np.testing.assert_allclose(np.array(said.groups(), float), truth, atol=0.35)
    assert said.end() < text.index("5 more parameters") < text.index("stderr")
    assert said[0] in result._repr_html_()


@pytest.mark.parametrize(
    ("places", "texts"),
    [
        ([-1.04, -0.004, 1.26], ["-1.0", "0.0", "1.3"]),
        ([0.00123, 0.5, 31.7], ["0.0012", "0.50", "32"]),
        ([1.2345e9, 1.2401e9, 1.2467e9], ["1.234e+09", "1.240e+09", "1.247e+09"]),
        ([2.0, 2.0, 2.0], ["2", "2", "2"]),
    ],
)
def test_digits_follow_the_range(places, texts):
    assert rounded(np.array(places)) == texts


def drawn_as(figure, name):
    return [one for axes in figure.axes for one in axes.get_children() if one.get_gid() == name]


def test_a_corner_plot_from_a_store_shows_the_priors_densities(tmp_path):
    priors = [stats.gamma(3), stats.uniform(1, 4), stats.norm(2, 0.5)]
    problem = ml.InverseProblem(lambda t: t, priors, [2.0, 3.0, 2.0], 0.3)
    result = run(problem, samples=400, burn_in=100, store=tmp_path / "run.zarr")
    figure = ml.open_run(result.store).plot("pairs")
    for prior, line in zip(priors, drawn_as(figure, "prior"), strict=True):
        places, density = line.get_data()
        np.testing.assert_allclose(density, prior.pdf(places), atol=0.02 * density.max())
    thetas = result.posterior["theta"].values.reshape(-1, 3)
    for dots, pair in zip(drawn_as(figure, "draws"), [[0, 1], [0, 2], [1, 2]], strict=True):
        np.testing.assert_array_equal(dots.get_xydata(), thetas[:, pair])


@pytest.mark.slow
def test_a_corner_plot_of_many_parameters_shows_those_that_the_data_narrow():
    problem = ml.InverseProblem(lambda t: t[[9, 17]], stats.norm(np.zeros(20)), [1.0, 0.0], 0.2)
    result = run(problem, samples=400, burn_in=60, proposal=ml.LaplacePCN())
    names = [axes.get_xlabel() for axes in result.plot("pairs").axes[-6:]]
    assert {"θ[9]", "θ[17]"} < set(names)
    with pytest.raises(ValueError, match="room for 12"):
        result.plot("pairs", parameters=list(range(13)))
