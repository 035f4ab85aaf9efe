"""What a run makes of levels that agree well: their error model, their tails and their errors."""

import math

import numpy as np
import pytest
from scipy import stats
from support.models import errors_off, normal, run
from truth.families import linear_moments
from truth.problems import PROBLEMS

import mlmc_dask as ml
from mlmc_dask.levels.error_model import learn_error_model
from mlmc_dask.levels.gaussian import Gaussian


def test_an_error_model_does_not_overrate_itself_with_fewer_points_than_parameters():
    rng = np.random.default_rng(0)
    matrix = rng.standard_normal((100, 12)) @ rng.standard_normal((12, 30)) / 35
    seen, unseen = rng.standard_normal((70, 100)), rng.standard_normal((2000, 100))
    noise, frame = Gaussian(np.zeros(30), np.ones(30)), Gaussian(np.zeros(100), np.ones(100))
    model = learn_error_model(noise, seen, np.sin(seen @ matrix), frame, np.ones(70, bool))
    actual = np.sin(unseen @ matrix) - model.errors_at(unseen, noise)
    squares = (model.misses**2).sum(axis=1)
    assert abs(squares.mean() - (actual**2).sum(axis=1).mean()) < 4 * stats.sem(squares)


@pytest.mark.slow
def test_a_cheap_middle_level_teaches_the_coarsest_what_the_finest_has_too_few_solves_for():
    rng, size = np.random.default_rng(0), 90
    matrix, fault = rng.standard_normal((2, 8, size)) / math.sqrt(size)
    data, readout = matrix @ rng.standard_normal(size), np.eye(size)[:2]

    def level(share):
        own = matrix + share * fault
        prior = stats.norm(np.zeros(size))
        return ml.InverseProblem(own.dot, prior, data, 0.2, readout.dot)

    result = run([level(0.1), level(0.005), level(0)], tolerance=0.02, costs=[1, 10, 1000])
    assert errors_off(result, linear_moments(matrix, 1.0, data, 0.2, readout).mean) < 4
    assert result.settings["skipped"] == []
    assert result.summary()["acceptance"][1] > 0.9


@pytest.mark.slow
def test_an_arm_that_bends_away_from_the_coarse_level_is_found():
    """The first points in the tails miss it in one run of 15, and in these two."""
    problem = PROBLEMS["bananas"]
    for seed in (1002, 1018):
        assert run(problem.levels, seed=seed, **problem.options).settings["skipped"] == [0]


def test_a_high_density_ratio_next_to_a_bound_is_no_reason_to_skip_a_level():
    problem = PROBLEMS["easy-gammas"]
    for seed in range(3):
        assert run(problem.levels, seed=seed, **problem.options).settings["skipped"] == []


def test_rare_failures_of_a_coarse_level_cause_no_warning_and_no_bias():
    coarse = ml.Density(lambda t: math.nan if 1 < t[0] < 1.001 else -0.5 * (t[0] - 0.05) ** 2)
    result = run([coarse, normal(0, 1)], tolerance=0.015, start=0.0, costs=[1, 30])
    assert result.summary()["nans"][0] > 0
    assert not result.warnings
    assert errors_off(result, 0.0) < 4


def close_pair(qoi):
    levels = [normal(gap, 1, qoi=qoi) for gap in (0.001, 0)]
    options = {"subsampling": 20, "burn_in": [150, 10], "start": 0.0}
    return run(levels, samples=[1, 200], **options).terms.isel(level=1)


def test_the_autocorrelation_time_leaves_out_the_allowance_for_unseen_events():
    """The offers are all but independent, and all but one in a thousand are taken."""
    assert 0.5 < close_pair(None)["autocorrelation_time"].item() < 3


def test_close_levels_are_charged_a_whole_unseen_event_unless_the_qoi_is_smooth():
    steps, smooth = close_pair(lambda t: 5.0 * (t[0] > 0.8)), close_pair(None)
    assert steps["stderr"].item() > 0.5 * 5 / 200
    field = close_pair(lambda t: 5.0 * (t[0] > np.linspace(0.7, 0.9, 40)))
    assert field["stderr"].min() > 0.5 * 5 / 200
    assert smooth["stderr"].item() < 0.5 / 200  # a whole one is half a spread at least


def same_posterior_but_another_qoi():
    return [normal([0, 0], 1, qoi=lambda t: 10 * t[1]), normal([0, 0], 1, qoi=lambda t: t[0])]


@pytest.mark.slow
def test_a_level_whose_qoi_is_poor_is_dropped_once_its_correction_shows_it():
    """Their densities are the same, so the comparison keeps it. That takes 14,000 fine samples."""
    result = run(same_posterior_but_another_qoi(), tolerance=0.06, start=[0, 0], costs=[1, 10])
    assert "cost more than it saved" in str(result)
    assert result.summary()["evaluations"][1] < 7000
    assert errors_off(result, 0.0) < 4


@pytest.mark.slow
def test_a_finished_run_keeps_its_draws_when_it_is_extended(tmp_path):
    options = {"start": [0, 0], "costs": [1, 10], "store": tmp_path / "run.zarr"}
    before = run(same_posterior_but_another_qoi(), tolerance=0.7, **options).posterior.load()
    after = run(same_posterior_but_another_qoi(), tolerance=0.07, resume=True, **options)
    assert after.settings["skipped"] == []
    assert after.posterior.isel(draw=before["draw"]).identical(before)
