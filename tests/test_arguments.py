"""Bad input is refused before sampling, by name; input as people write it is accepted."""

import threading

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats
from support.models import assert_same_run, linear, normal, run

import mlmc_dask as ml

pytestmark = pytest.mark.filterwarnings("ignore::mlmc_dask.SamplingWarning")

GOOD = {"levels": [normal(0, 1), normal(0.1, 1)], "samples": [200, 40], "start": [0.0, 0.0]}
GOOD |= {"subsampling": [2], "burn_in": [20, 4]}
WALLED = ml.Density(lambda theta: 0.0 if theta[0] > 1 else -np.inf)
INVERSE = [linear().problem()] * 2


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"levels": []}, "levels must hold"),
        ({"levels": [lambda theta: 0.0] * 2}, r"levels\[0\].*ml.Density"),
        ({"levels": [lambda: 3] * 2}, "factory in levels returned 3"),
        ({"levels": [normal(0, 1), WALLED]}, "start .* zero density on level 1"),
        ({"levels": [WALLED, WALLED]}, "start .* zero density on level 0"),
        ({"levels": [ml.Density(lambda t: np.nan)] * 2}, "start .* gives NaN"),
        ({"levels": [ml.Density(lambda t: -(t**2))] * 2}, "one real number"),
        ({"levels": [ml.Density(lambda t: np.inf)] * 2}, r"\+inf"),
        ({"levels": [normal(0, 1, qoi=lambda t: t), normal(0, 1, qoi=sum)]}, "qoi has shape"),
        ({"levels": [normal(0, 1, parameters=n) for n in (2, 1)]}, "coarse to fine"),
        (
            {"levels": [ml.InverseProblem(lambda t: t, [stats.norm()] * 2, [1, 2, 3], 1)] * 2},
            "data has shape",
        ),
        ({"levels": INVERSE, "start": [0, 0, 0]}, "start has 3 entries"),
        ({"samples": [10, 10, 10]}, "samples has 3 entries, but needs 2"),
        ({"samples": [10, 0]}, "samples must be .* at least 1"),
        ({"samples": 10.5}, "samples must be a whole number"),
        ({"samples": "100"}, "samples must be a whole number"),
        ({"samples": 1e30}, "samples.*limit"),
        ({"samples": None}, "either samples or tolerance"),
        ({"tolerance": 0.1}, "not both"),
        ({"samples": None, "tolerance": -1}, "tolerance must be positive"),
        ({"samples": None, "tolerance": [1, 2, 3]}, "tolerance has shape"),
        ({"budget": 5}, "budget steers"),
        ({"subsampling": [2, 2]}, "subsampling has 2 entries, but needs 1"),
        ({"burn_in": -1}, "burn_in must be"),
        ({"chains": 0}, "chains must be"),
        ({"chains": True}, "chains must be"),
        ({"chains": 1e9}, "chains.*limit"),
        ({"start": None}, "start is needed"),
        ({"start": [0, np.nan]}, "start holds NaN at position 1"),
        ({"start": np.zeros((3, 2)), "chains": 4}, "start has 3 rows"),
        ({"coupling": "swpa"}, "did you mean 'swap'"),
        ({"burnin": 5}, "did you mean 'burn_in'"),
        ({"on_error": "ignore"}, "on_error='ignore' is unknown"),
        ({"seed": -1}, "seed must be"),
        ({"proposal": "pcn"}, "proposal='pcn' is no proposal"),
        ({"proposal": ml.RandomWalk}, r"write proposal=RandomWalk\(\)"),
        ({"proposal": ml.RandomWalk([1, 2, 3])}, "step of proposal has shape"),
        ({"proposal": ml.PCN()}, "has no prior"),
        ({"proposal": ml.LaplacePCN()}, "ml.InverseProblem"),
        ({"proposal": ml.MALA()}, "needs a gradient"),
        ({"fine_proposal": ml.RandomWalk()}, "parameters that a level adds"),
        ({"error_model": True}, "error_model=True compares predictions"),
        ({"coupling": "mlda", "coarse_chains": 2}, "drop coarse_chains"),
        ({"workers": -1}, "workers must be"),
        ({"workers": None, "client": 5}, "client must be"),
        ({"client": "tcp://127.0.0.1:1"}, "client or workers"),
        ({"balance": "yes"}, "balance must be"),
        ({"resume": "no"}, "resume must be True or False"),
        ({"store": 3}, "store must be a path"),
        ({"store": None, "resume": True}, "resume=True needs"),
    ],
)
def test_refused_by_name_leaving_nothing(change, words, tmp_path):
    with pytest.raises((ValueError, TypeError), match=words):
        run(**{**GOOD, "store": tmp_path / "run.zarr", **change})
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"data": [1, np.nan]}, "data holds NaN at position 1"),
        ({"data": pd.Series([1, None], dtype="Float64")}, "data "),
        ({"data": np.ma.array([1, 2], mask=[1, 1])}, "data has no values"),
        ({"data": []}, "data is empty"),
        ({"noise_std": None}, "either noise_std or noise_cov"),
        ({"noise_cov": 1}, "either noise_std or noise_cov"),
        ({"noise_std": [1, 0]}, "noise_std must be positive"),
        ({"noise_std": [1, 1, 1]}, "noise_std has shape"),
        ({"noise_std": None, "noise_cov": [[1, 2], [2, 1]]}, "noise_cov is not positive definite"),
        ({"noise_std": None, "noise_cov": [[1, 0], [0.5, 1]]}, "noise_cov is not symmetric"),
        ({"noise_std": None, "noise_cov": np.eye(3)}, "noise_cov has shape"),
        ({"prior": stats.norm}, "frozen"),
        ({"prior": stats.poisson(3)}, "continuous"),
        ({"prior": stats.norm(0, -1)}, "prior norm.* invalid"),
        ({"forward": 3}, "forward must be a function"),
        ({"parameters": ["a", "b"]}, "parameters must give"),
    ],
)
def test_inverse_problem_refuses_by_name(change, words):
    with pytest.raises((ValueError, TypeError), match=words):
        ml.InverseProblem(
            **{"forward": abs, "prior": stats.norm(), "data": [1, 2], "noise_std": 1, **change}
        )


def test_unpicklable_model_is_named_and_a_factory_is_offered(tmp_path):
    lock = threading.Lock()
    levels = [normal(0, 1), ml.Density(lambda theta: -float(lock.locked()))]
    with pytest.raises(TypeError, match=r"levels\[1\] cannot be pickled.*factory"):
        run(**{**GOOD, "levels": levels, "workers": 1, "store": tmp_path / "run.zarr"})
    assert not list(tmp_path.iterdir())


def test_own_proposal_with_a_wrong_answer_is_explained():
    with pytest.raises(ml.ModelError, match=r"returns \(candidate, log_ratio\)"):
        run(**GOOD, proposal=lambda theta, rng: theta + rng.normal(size=2))


@pytest.mark.parametrize(
    "change",
    [
        {"levels": tuple(GOOD["levels"]), "samples": (2e2, 4e1), "subsampling": 2, "start": (0, 0)},
        {"samples": np.array([200, 40]), "burn_in": pd.Series([20, 4]), "chains": np.int64(4)},
        {"samples": xr.DataArray([200, 40]), "start": xr.DataArray([0, 0]), "seed": 1.0},
        {"start": pd.DataFrame(np.zeros((4, 2))), "subsampling": np.array(2)},
    ],
)
def test_input_in_any_usual_form_gives_the_same_run(change):
    assert_same_run(run(**{**GOOD, **change}), run(**GOOD))


def test_labelled_start_names_the_parameters_and_is_matched_by_name():
    result = run(**{**GOOD, "start": pd.Series({"slope": 0.0, "offset": 0.0})})
    assert list(result.mean["parameter"]) == ["slope", "offset"]
    assert result.summary("offset").attrs["component"] == "parameter=offset"
    named = ml.Density(lambda t: -((t[1] - 5) ** 2) if t[1] > 4 else -np.inf, parameters=["a", "b"])
    assert (
        run(named, samples=8, burn_in=0, start=pd.Series({"b": 5, "a": 0})).mean.sel(parameter="b")
        > 4
    )


@pytest.mark.parametrize("wrap", [tuple, pd.Series, xr.DataArray, lambda v: np.array(v)[:, None]])
def test_data_in_any_usual_form(wrap):
    def problem(form):
        return ml.InverseProblem(
            lambda t: form([t[0], 2 * t[0]]), stats.norm(), form([1, 2]), form([1, 3])
        )

    assert problem(wrap).log_density(0.3) == problem(list).log_density(0.3)


def test_labels_in_another_order_are_not_matched_by_position():
    data, swapped = pd.Series({"a": 1.0, "b": 5.0}), pd.Series({"b": 0.1, "a": 0.2})
    grid = xr.DataArray(np.eye(2), dims=["x", "t"])
    for measured, output in ((data, swapped), (grid, grid.T)):
        level = ml.InverseProblem(lambda t, output=output: t[0] * output, stats.norm(), measured, 1)
        with pytest.raises(ValueError, match=r"forward has the labels .* in another order"):
            run(level, samples=8)
    with pytest.raises(ValueError, match="noise_std has the labels"):
        ml.InverseProblem(abs, stats.norm(), data, swapped)
    with pytest.raises(ValueError, match="tolerance has the QoI's labels"):
        run(normal(0, 1), start=data, tolerance=swapped)


def test_equally_long_starts_are_for_the_chains_even_if_as_many_as_the_levels():
    level = ml.Density(lambda theta: -0.5 * (abs(theta[0]) - 20) ** 2)
    result = run(**{**GOOD, "levels": [level, level], "start": [[-20], [20]]})
    assert np.sign(result.posterior["theta"].mean("draw")).values.ravel().tolist() == [-1, 1]
