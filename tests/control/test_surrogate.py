"""A level that is learnt from the one above it."""

import itertools
import signal
import time

import numpy as np
import pytest
import xarray as xr
from scipy import stats
from support.models import assert_same_run, errors_off, linear, normal, run
from support.simulated import Clock, SimulatedCluster
from truth.families import quadrature
from truth.problems import PROBLEMS, learnt

import mlmc_dask as ml

OSCILLATOR = PROBLEMS["learnt-oscillator"]
NEEDLE = learnt.with_a_pocket(1.2, 0.1)  # which most rounds of learning miss
TRUTH = linear()
OPTIONS = {"tolerance": 0.03, "costs": [1e-3, 1]}


def solves(result):
    return int(result.terms["evaluations"][-1])


def problem(hook=lambda theta: None, **options):
    def forward(theta):
        return hook(theta) or TRUTH.forward(theta)

    return ml.InverseProblem(forward, TRUTH.prior, TRUTH.data, TRUTH.noise_std, **options)


@pytest.fixture(scope="module")
def unbroken(tmp_path_factory):
    store = tmp_path_factory.mktemp("learnt") / "run.zarr"
    return run([ml.Surrogate(), problem()], store=store, **OPTIONS)


def test_the_oscillator_takes_a_few_hundred_solves():
    level, calls = OSCILLATOR.levels[-1], itertools.count()
    priors = [stats.uniform(a, b - a) for a, b in [(0.2, 3), (0, 1.5), (0.5, 5), (-1.5, 2)]]

    def forward(theta):
        next(calls)
        return level.forward(theta)

    counted = ml.InverseProblem(forward, priors, level.likelihood.outline.mean, 0.05)
    for seed in range(3):
        tolerance = 0.02 * OSCILLATOR.truth.variance**0.5
        result = run([ml.Surrogate(), counted], tolerance=tolerance, seed=seed)
        assert errors_off(result, OSCILLATOR.truth.mean) < 4
        assert not result.warnings
    assert next(calls) <= 3 * 400
    assert "Level 0 was learnt from" in str(result)


@pytest.mark.parametrize(
    "name",
    [
        *("two-modes", "curved-10d", "jump", "failures", "long-series", "density"),
        *("dose-response", "three-levels"),
    ],
)
@pytest.mark.slow
def test_it_copes_and_stays_exact(name):
    case = PROBLEMS[f"learnt-{name}"]
    result = run(case.levels, **case.options)
    assert errors_off(result, case.truth.mean) < 4
    assert not result.warnings and not result.settings["skipped"]
    assert solves(result) < 1500


@pytest.mark.slow
def test_a_poor_fit_is_corrected():
    """With too few solves to learn it, the learnt posterior is off by many errors."""
    level = ml.Density(lambda t: -0.5 * t[0] ** 2 + 0.7 * np.sign(np.sin(40 * t[0])) * (t[0] > 0))
    grid = np.linspace(-7, 7, 1_400_001)
    weights = np.exp(level.log_density(grid[None]))
    result = run([ml.Surrogate(), level], samples=[20_000, 6000], start=0.0)
    assert errors_off(result, weights @ grid / weights.sum()) < 4
    assert result.terms["acceptance"][1] < 0.9


@pytest.mark.filterwarnings("ignore:.*not mixed")
def test_where_it_cannot_help_the_run_says_so_and_goes_on():
    def log_density(theta):
        return -0.5 * theta.dot(theta)

    level = ml.Density(log_density, lambda t: t[0], gradient=np.negative)
    result = run([ml.Surrogate(), level], start=np.zeros(101), samples=[10, 400])
    assert result.settings["skipped"] == [0]
    assert "101 parameters are too many" in str(result)
    assert errors_off(result, 0) < 4


def test_a_qoi_is_called_only_after_its_own_solve_unless_it_needs_none():
    last, asked = [], []

    def qoi(theta, solution):
        asked.append(np.array_equal(theta, last[-1]))
        return solution[0]

    result = run([ml.Surrogate(), problem(last.append, qoi=qoi)], **OPTIONS)
    assert all(asked) and len(asked) < len(last)
    assert errors_off(result, TRUTH.matrix[0] @ TRUTH.mean) < 4


def test_a_slow_qoi_is_learnt_too():
    calls = itertools.count()

    def qoi(theta):
        time.sleep(0.001)
        return theta[0] + 0 * next(calls)

    result = run([ml.Surrogate(), problem(qoi=qoi)], **OPTIONS)
    assert next(calls) <= solves(result) + 3
    assert errors_off(result, TRUTH.mean[0]) < 4


def test_the_store_keeps_every_solve_and_another_run_learns_from_them(unbroken):
    kept = xr.open_datatree(unbroken.store, engine="zarr")["solves/level_1"]
    assert solves(unbroken) <= kept.sizes["draw"] <= solves(unbroken) + 2
    np.testing.assert_allclose(kept["predictions"], TRUTH.forward(kept["theta"].values))
    for known in unbroken.store, (kept["theta"][0], kept["predictions"][0]):
        again = run([ml.Surrogate(known), problem()], seed=2, **OPTIONS)
        assert errors_off(again, TRUTH.mean) < 4
        assert solves(again) < solves(unbroken) - 15


def test_known_solves_of_another_model_are_set_aside():
    thetas = np.random.default_rng(0).standard_normal((50, 2))
    result = run([ml.Surrogate((thetas, TRUTH.forward(thetas) + 1)), problem()], **OPTIONS)
    assert "no use of the known solves" in str(result)
    assert errors_off(result, TRUTH.mean) < 4


@pytest.mark.filterwarnings("ignore::mlmc_dask.SamplingWarning")
@pytest.mark.slow
def test_it_resumes_from_any_point_to_the_same_draws(unbroken, tmp_path):
    count = itertools.count(1)

    def press_ctrl_c(theta):
        if next(count) % 23 == 0:
            signal.raise_signal(signal.SIGINT)

    for attempt in itertools.count():
        result = run(
            [ml.Surrogate(), problem(press_ctrl_c)], store=tmp_path, resume=True, **OPTIONS
        )
        if result.status == "finished":
            assert attempt > 4
            break
    assert_same_run(result, unbroken)
    with pytest.raises(ValueError, match="surrogate was True"):
        run([problem(), problem()], store=tmp_path, resume=True, **OPTIONS)


@pytest.mark.filterwarnings("ignore::mlmc_dask.SamplingWarning")
@pytest.mark.slow
def test_it_learns_on_where_a_chain_finds_a_gap_and_repeats_on_any_course(tmp_path):
    level, count, options = NEEDLE.levels[0], itertools.count(1), OPTIONS | {"tolerance": 0.02}
    for seed in range(12):
        whole = run([ml.Surrogate(), level], **options, seed=seed)
        if "began anew" in str(whole):
            break
    assert "began anew" in str(whole) and solves(whole) < 1500 and not whole.warnings
    assert errors_off(whole, NEEDLE.moments().mean) < 4

    def forward(theta):
        if next(count) % 71 == 0:
            signal.raise_signal(signal.SIGINT)
        return level.forward(theta)

    broken = ml.InverseProblem(forward, [stats.norm()] * 2, np.zeros(3), 1.0)
    options |= {"seed": seed}
    for _ in range(30):
        result = run([ml.Surrogate(), broken], store=tmp_path, resume=True, **options)
        if result.status == "finished":
            break
    assert_same_run(result, whole)
    assert_same_run(SimulatedCluster(3).sample([ml.Surrogate(), level], **options), whole)


@pytest.mark.filterwarnings("ignore::mlmc_dask.SamplingWarning")
@pytest.mark.slow
def test_a_stopped_run_keeps_its_draws_under_another_goal(tmp_path):
    count = itertools.count(1)

    def forward(theta):
        if next(count) in (450, 550):
            signal.raise_signal(signal.SIGINT)
        return NEEDLE.levels[0].forward(theta)

    levels = [ml.Surrogate(), ml.InverseProblem(forward, [stats.norm()] * 2, np.zeros(3), 1.0)]
    options = {"costs": OPTIONS["costs"], "store": tmp_path, "resume": True}
    stopped = run(levels, samples=[4000, 2000], **options)
    before = stopped.posterior["theta"].values
    assert stopped.status == "stopped" and before.size
    after = run(levels, tolerance=0.004, **options).posterior["theta"].values
    np.testing.assert_array_equal(after[:, : before.shape[1]], before)


@pytest.mark.xfail(strict=True, reason="175 solves may all miss it, and then nothing shows it")
@pytest.mark.slow
def test_a_feature_far_narrower_than_the_posterior_is_never_missed():
    truth = NEEDLE.moments().mean
    for seed in range(12):
        result = run([ml.Surrogate(), *NEEDLE.levels], tolerance=0.02, costs=[1e-3, 1], seed=seed)
        assert result.warnings or errors_off(result, truth) < 3


@pytest.mark.slow
def test_solves_run_side_by_side():
    cluster = SimulatedCluster(64)
    level = problem(lambda theta: Clock.spend(100.0))
    result = cluster.sample([ml.Surrogate(), level], tolerance=0.02, seed=1)
    assert errors_off(result, TRUTH.mean) < 4
    assert cluster.time < 30 * 100


def test_advice_names_it_where_it_would_pay():
    def advice(seconds):
        level = problem(lambda theta: Clock.spend(seconds))
        return str(SimulatedCluster(1).sample(level, samples=2000, seed=1).advice())

    assert "ml.Surrogate()" in advice(0.01)
    assert "ml.Surrogate()" not in advice(1e-5)


@pytest.mark.parametrize(
    ("levels", "message"),
    [
        (lambda: [ml.Surrogate()], "put it first"),
        (lambda: [problem(), ml.Surrogate(), problem()], "put it first"),
        (lambda: {(0,): ml.Surrogate(), (1,): problem()}, "put it first in a list"),
        (lambda: [ml.Surrogate, problem()], "with the brackets"),
        (lambda: [ml.Surrogate(), ml.ForwardProblem(np.sin, stats.norm())], "has none"),
        (lambda: [ml.Surrogate(np.ones((3, 2))), problem()], "known must be"),
        (lambda: [ml.Surrogate((np.ones((3, 2)), np.ones(4))), problem()], "3 thetas but 4"),
        (lambda: [ml.Surrogate((np.ones((3, 2)), np.ones(3))), problem()], "and 3 predictions"),
        (lambda: [ml.Surrogate("missing.zarr"), problem()], "no store at"),
    ],
)
def test_bad_input_is_named(levels, message):
    with pytest.raises((ValueError, TypeError, ml.StoreError), match=message):
        run(levels(), tolerance=0.1)


def test_a_store_of_cheap_levels_has_no_solves_to_learn_from(tmp_path):
    run(normal(0, 1), samples=400, burn_in=50, start=0.0, store=tmp_path)
    with pytest.raises(ml.StoreError, match="holds no solves"):
        run([ml.Surrogate(tmp_path), normal(0, 1)], tolerance=0.1, start=0.0)


@pytest.mark.filterwarnings("ignore:.*not mixed")
def test_a_costly_level_keeps_its_solves_unasked(tmp_path):
    level = problem(lambda theta: Clock.spend(0.2))
    result = SimulatedCluster(2).sample(level, samples=400, burn_in=100, seed=1, store=tmp_path)
    kept = xr.open_datatree(tmp_path, engine="zarr")["solves/level_0"]
    assert kept.sizes["draw"] >= solves(result) > 800
    np.testing.assert_allclose(kept["log_density"][0, -1], level.log_density(kept["theta"][0, -1]))


@pytest.mark.slow
def test_rates_near_nought_leave_no_holes_in_the_learnt_level():
    times, priors = np.linspace(0, 10, 20), [stats.uniform(1, 99), stats.uniform(0.1, 3)]
    counts = np.r_[32, 6, 9, 5, 0, 0, 1, 0, 0, 2, np.zeros(10)]

    def rates(theta):
        return theta[0] * np.exp(-theta[1] * times)

    def own(data, predictions, scale):
        return stats.poisson.logpmf(data, predictions)

    truth = quadrature(
        lambda t: own(counts, rates(t[..., None]), None).sum(axis=1),
        [(1, 100), (0.1, 3.1)],
        nodes=300,
    )
    for likelihood in ml.Poisson(), own:
        level = ml.InverseProblem(rates, priors, counts, likelihood=likelihood)
        result = run([ml.Surrogate(), level], samples=[8000, 600], burn_in=100, subsampling=3)
        assert errors_off(result, truth.mean) < 4


@pytest.mark.filterwarnings("ignore::mlmc_dask.SamplingWarning")
def test_a_small_budget_takes_the_same_course_when_resumed(tmp_path):
    count, options = itertools.count(1), OPTIONS | {"budget": 140, "costs": [1e-4, 1]}
    level = problem(lambda theta: signal.raise_signal(signal.SIGINT) if next(count) == 25 else None)
    for _ in range(2):
        result = run([ml.Surrogate(), level], store=tmp_path, resume=True, **options)
    assert not result.settings["skipped"] and result.posterior.sizes["draw"]
