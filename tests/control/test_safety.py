"""What a run does about modes, tails and poor levels. The gauntlet judges its coverage."""

import math

import numpy as np
import pytest
import xarray as xr
from scipy import stats
from support.models import assert_same_run, beyond_the_search, errors_off, linear, normal, run
from truth.families import decay, decay_fit, gaussians
from truth.problems import PROBLEMS

import mlmc_dask as ml


def quiet_run(levels, **options):
    result = run(levels, **options)
    assert not result.warnings
    return result


def solved(name, **options):
    problem = PROBLEMS[name]
    result = run(problem.levels, **problem.options | options)
    assert options or problem.notice or not result.warnings
    assert errors_off(result, problem.truth.mean) < 4
    return result


def far_modes(weight):
    right, left = math.log(weight), math.log(1 - weight)
    return ml.Density(
        lambda t: np.logaddexp(right - 50 * (t[0] - 30) ** 2, left - 50 * (t[0] + 30) ** 2)
    )


@pytest.mark.parametrize("proposal", [None, ml.RandomWalk(0.2)], ids=["default", "given"])
def test_a_mode_that_no_start_is_in_gets_its_weight(proposal):
    result = quiet_run(far_modes(0.3), tolerance=1.0, start=30.0, proposal=proposal)
    assert errors_off(result, 30 * (0.3 - 0.7)) < 4


@pytest.mark.slow
def test_a_light_far_mode_is_waited_for():
    """Without it the mean would be 30, a dozen errors of the main mode away."""
    result = quiet_run(far_modes(0.999), tolerance=0.05, start=30.0)
    assert errors_off(result, 30 * 0.998) < 4
    assert result.posterior["theta"].min() < -29


def test_starts_in_a_negligible_mode_are_moved():
    level = ml.Density(lambda t: np.logaddexp(-50 * (t[0] - 3) ** 2, -400 - 50 * (t[0] + 3) ** 2))
    result = quiet_run(level, samples=2000, start=[[3], [3], [-3], [-3]], proposal=ml.RandomWalk())
    assert errors_off(result, 3.0) < 4


def test_trapped_chains_restart_where_there_are_too_many_parameters_for_a_search():
    level, options = beyond_the_search([3, 3, 3, -3], depth=400)
    assert errors_off(quiet_run(level, samples=4000, **options), 3.0) < 4


def test_a_model_may_fail_where_only_the_search_goes():
    def log_density(theta):
        return -0.5 * ((theta[0] - 50) / 0.01) ** 2 + 0 * math.log(theta[0])

    assert errors_off(quiet_run(ml.Density(log_density), tolerance=1e-3, start=50.0), 50) < 4


def test_the_least_float_serves_for_zero_density():
    def funnel(forbidden):
        def log_density(theta):
            neck = theta[1:] @ theta[1:] * np.exp(-theta[0]) + 3 * theta[0]
            return forbidden if abs(theta[1:]).max() > 3 else -0.5 * (theta[0] ** 2 + neck)

        return run(ml.Density(log_density), tolerance=0.3, start=np.zeros(4))

    assert_same_run(funnel(np.nan_to_num(-np.inf)), funnel(-np.inf))


@pytest.mark.parametrize("digits", [4, 6])
def test_rounded_output_does_not_spoil_the_fit(digits):
    rng = np.random.default_rng(0)
    matrix = rng.normal(size=(20, 12))
    data = matrix @ rng.normal(size=12) + 10

    def forward(theta):
        return [float(f"%.{digits}g" % value) for value in matrix @ theta + 10]

    result = run(ml.InverseProblem(forward, [stats.norm()] * 12, data, 0.05), samples=2000)
    truth = np.linalg.solve(0.05**2 * np.eye(12) + matrix.T @ matrix, matrix.T @ (data - 10))
    assert errors_off(result, truth) < 4
    assert result.terms["autocorrelation_time"].max() < 8


def test_a_level_that_lacks_a_mode_is_skipped_and_the_result_says_so(tmp_path):
    result = solved("missed-mode", store=tmp_path / "run.zarr")
    assert result.settings["skipped"] == [0]
    assert "Level 0 was skipped: it lacks a mode" in repr(result)
    assert result.summary()["samples"].tolist()[0] == 0
    assert "coarse_theta" not in result.posterior
    assert ml.open_run(result.store).terms.equals(result.terms)
    statistics = xr.open_datatree(result.store, engine="zarr")["statistics"]
    xr.testing.assert_allclose(statistics["variance_stderr"], result.variance_stderr)
    for kind in ("estimate", "traces", "marginals", "corrections", "levels", "timeline"):
        assert result.plot(kind).get_size_inches().all()
    assert "skipped" in result._repr_html_()


def test_a_useless_level_between_two_good_ones_is_skipped():
    levels = [normal(0.1, 1.1), normal(6, 0.2), normal(0, 1)]
    result = quiet_run(levels, tolerance=0.03, start=0.0, costs=[1, 5, 50])
    assert result.settings["skipped"] == [1]
    assert errors_off(result, 0.0) < 4
    assert result.summary()["evaluations"][1] < 50


def test_the_error_model_is_tried_unasked_unless_turned_off():
    kept, off = solved("shifted-by-10"), solved("shifted-by-10", error_model=False)
    assert kept.settings["error_model"] and "tried and kept" in str(kept.advice())
    assert not off.settings["error_model"] and off.settings["skipped"] == [0]


@pytest.mark.parametrize("coupling", ["swap", "mlda"])
@pytest.mark.parametrize("name", ["narrow-prior", "missed-mode"])
@pytest.mark.filterwarnings("ignore::mlmc_dask.SamplingWarning")
def test_own_steps_reach_what_a_level_that_must_stay_misses(name, coupling):
    result = solved(name, tolerance=None, samples=[1, 3000], subsampling=2, coupling=coupling)
    assert result.settings["skipped"] == []
    assert (result.stderr < 0.1 * np.sqrt(PROBLEMS[name].truth.variance)).all()


def test_a_narrower_coarse_prior_is_named_where_the_run_may_not_tune_itself():
    with pytest.warns(ml.SamplingWarning, match="prior of level 1 allows values"):
        run(PROBLEMS["narrow-prior"].levels, samples=[1, 600], subsampling=4, burn_in=[200, 20])


@pytest.mark.slow
@pytest.mark.parametrize("name", ["missed-mode", "shifted-by-3", "mirrored-source"])
@pytest.mark.filterwarnings("ignore::mlmc_dask.SamplingWarning")
def test_a_run_stopped_again_and_again_gives_the_unbroken_draws(tmp_path, name):
    problem, calls = PROBLEMS[name], [0]

    def interrupted(level):
        def forward(theta):
            calls[0] += 1
            if calls[0] % 700 == 0:
                raise KeyboardInterrupt
            return level.forward(theta)

        twin = object.__new__(type(level))
        vars(twin).update(vars(level), forward=forward)
        return twin

    levels, result = [interrupted(level) for level in problem.levels], None
    while result is None or result.status != "finished":
        result = run(levels, **problem.options, store=tmp_path / "run.zarr", resume=True)
    expected = run(problem.levels, **problem.options)
    assert calls[0] > 2100
    assert result.posterior.identical(expected.posterior)
    assert result.mean.identical(expected.mean)


@pytest.mark.slow
def test_all_of_it_gives_the_same_draws_on_dask():
    problem = PROBLEMS["phase"]
    expected = run(problem.levels, **problem.options)
    assert_same_run(run(problem.levels, **problem.options, workers=2), expected)


def test_an_event_that_was_not_seen_has_an_error():
    level = normal(0, 1, qoi=lambda t: [t[0], t[0] > 6])
    result = quiet_run(level, tolerance=[0.1, 1e-3], start=0.0)
    assert result.mean[1] == 0
    assert 1e-5 < result.stderr[1] <= 1e-3


@pytest.mark.slow
def test_a_constant_with_a_tiny_tolerance_is_named():
    level = ml.ForwardProblem(lambda z: [z[0], 0.0], stats.norm())
    with pytest.warns(ml.SamplingWarning, match=r"never varied in its components \[1\]"):
        run(level, tolerance=[0.1, 1e-9])


def test_boundary_values_of_a_field_hold_nothing_up():
    shape = np.r_[0, np.linspace(1, 2, 40)]
    result = quiet_run(normal(5, 1, qoi=lambda t: t[0] * shape), relative_tolerance=0.02, start=5.0)
    assert result.summary()["samples"][0] < 5000


@pytest.mark.slow
def test_the_variance_of_a_heavy_tailed_qoi_has_an_honest_error():
    problem = PROBLEMS["exponential-qoi"]
    for seed in range(10):
        result = run(problem.levels, **problem.options | {"costs": problem.costs}, seed=seed)
        missed = abs(result.variance.item() - problem.truth.variance.item())
        assert missed < 4 * result.variance_stderr.item()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::mlmc_dask.SamplingWarning")
def test_variance_is_no_worse_than_that_of_the_finest_draws():
    """The coarse level is far wider, so the plain telescoping sum would be much noisier."""
    levels, moments, *_ = gaussians((0, 1), (0.2, 0.3))
    options = {"samples": [1, 600], "subsampling": 3, "burn_in": [150, 20], "coarse_chains": 1}
    results = [run(levels, seed=seed, **options) for seed in range(20)]
    errors = np.array([result.variance.item() for result in results]) - moments().variance
    of_draws = np.array([r.posterior["theta"].var().item() for r in results]) - moments().variance
    assert np.sqrt(np.mean(errors**2)) < (1 + 1 / math.sqrt(20)) * np.sqrt(np.mean(of_draws**2))
    z = errors / [result.variance_stderr.item() for result in results]
    assert abs(np.log(np.sqrt(np.mean(z**2)))) < 3 / np.sqrt(2 * 20)


def test_a_swap_correction_falls_with_the_square_of_the_gap():
    options = {"samples": [1, 400], "subsampling": 8, "burn_in": [150, 10], "start": 0.0}
    near, far = (run([normal(gap, 1), normal(0, 1)], **options) for gap in (0.01, 0.1))
    # To first order the sample is gap (x - y)² / 2, whose variance is 2 gap².
    for result, gap in (near, 0.01), (far, 0.1):
        assert result.summary()["variance"][1] == pytest.approx(
            2 * gap**2, rel=4 * (14 / 400) ** 0.5
        )


def test_plain_monte_carlo_leaves_out_where_the_finest_level_fails():
    with pytest.warns(ml.SamplingWarning, match="gave NaN"):
        result = solved("failing-solver")
    assert result.posterior["theta"].max() <= 1


def test_no_bias_or_gain_is_given_without_error_bars():
    level = ml.Density(lambda t: -50 * (abs(t[0]) - 5) ** 2)
    options = {"start": [[-5], [-5], [5], [5]], "burn_in": 50, "subsampling": 2}
    with pytest.warns(ml.SamplingWarning, match="not mixed"):
        advice = run([level] * 3, samples=400, proposal=ml.RandomWalk(0.2), **options).advice()
    assert math.isnan(advice.bias) and math.isnan(advice.gain)


def test_an_error_that_depends_on_the_parameter_is_learnt():
    truth, coarse = linear(), linear(error=0.6)
    levels = [ml.InverseProblem(one.forward, one.prior, one.data, 0.6) for one in (coarse, truth)]
    result = run(levels, tolerance=0.01, costs=[1, 100])
    assert result.settings["error_model"]
    assert result.terms["acceptance"][1] > 0.98
    assert errors_off(result, truth.mean) < 4


def test_a_level_that_costs_as_much_as_the_next_is_skipped():
    levels = [normal(0, 1), normal(0.3, 1), normal(0.32, 1)]
    result = run(levels, tolerance=0.05, costs=[1, 100, 100], start=0.0)
    assert result.settings["skipped"] == [1]
    assert "cost more than it saves" in str(result)
    assert errors_off(result, 0.32) < 4


def test_edges_of_a_plain_density_are_found_but_a_slanting_one_is_not():
    def log_density(t):
        rate, share, first, second = t
        if rate <= 0 or not 0 < share < 1 or first + second <= 0:
            return -math.inf
        return -0.5 * math.log(rate * share) - rate - (first**2 + second**2) / 2

    result = run(ml.Density(log_density), tolerance=0.04, start=[1, 0.5, 1, 0])
    support = result._record.choices.support
    assert (support.low.tolist(), support.high[1]) == ([0, 0, -math.inf, -math.inf], 1)
    assert errors_off(result, [1 / 2, 1 / 3, *[1 / math.sqrt(math.pi)] * 2]) < 4


def test_a_mode_that_is_only_shifted_is_mended_by_the_error_model():
    hierarchy = decay_fit([decay(0.5), decay()], 0.01)
    result = quiet_run(hierarchy.levels, tolerance=5e-4, costs=[1, 30])
    assert result.settings["error_model"] and not result.settings["skipped"]
    assert errors_off(result, hierarchy.moments().mean) < 4
