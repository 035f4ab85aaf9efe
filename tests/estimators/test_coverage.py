"""Error bars, judged over many seeds."""

import numpy as np
import pytest
from scipy import signal, special, stats
from support.models import normal, run

import mlmc_dask as ml
from mlmc_dask.estimators.diagnostics import effective_size, r_hat, squared_error

pytestmark = pytest.mark.filterwarnings("ignore::mlmc_dask.SamplingWarning")


def scores(results, truth):
    return np.array([((result.mean - truth) / result.stderr).values.flat[0] for result in results])


@pytest.mark.parametrize(
    "options",
    [
        {"samples": [4000, 400], "coarse_chains": 1},
        {"samples": [1, 600], "coarse_chains": 4, "proposal": ml.RandomWalk(0.8)},
        {"samples": [1, 600], "coupling": "mlda"},
    ],
    ids=["two families", "shared samples", "mlda"],
)
@pytest.mark.slow
def test_95_percent_intervals_cover_about_95_percent(options):
    seeds = 100
    levels = [normal(0, 1), normal(0.4, 0.8)]
    common = {"subsampling": 3, "burn_in": [60, 20], "start": 0.0}
    z = scores([run(levels, seed=seed, **common, **options) for seed in range(seeds)], 0.4)
    assert abs(np.mean(np.abs(z) < 1.96) - 0.95) < 3 * np.sqrt(0.95 * 0.05 / seeds)
    assert abs(np.log(z.std())) < 3 / np.sqrt(2 * seeds)  # neither too narrow nor too wide
    assert abs(z.mean()) < 3 / np.sqrt(seeds)


def gamma(shape):
    return ml.Density(lambda t: (shape - 1) * np.log(t[0]) - t[0] if t[0] > 0 else -np.inf)


def banana(widening, shift):
    """Levels with different bends would break the rule that coarse ones err on the wide side."""

    def log_density(t):
        return -(0.5 * t[0] ** 2 + 2 * (t[1] - 0.5 * t[0] ** 2 - shift) ** 2) / widening

    return ml.Density(log_density, lambda t: t[1])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("levels", "start", "truth", "tolerance"),
    [
        ([normal(0, 1), normal(0.3, 0.8)], 3.0, 0.3, 0.05),
        ([gamma(2.3), gamma(2.0)], 8.0, special.poch(2.0, 1), 0.08),
        ([banana(1.3, 0.1), banana(1, 0)], [2.0, -2.0], 0.5, 0.06),
    ],
    ids=["gaussian", "skewed", "curved"],
)
def test_tolerance_is_met_and_honest_over_100_seeds(levels, start, truth, tolerance):
    options = {"tolerance": tolerance, "start": start, "costs": [1, 10]}
    results = [run(levels, seed=seed, **options) for seed in range(100)]
    assert max(result.stderr.item() for result in results) <= tolerance
    assert np.mean(np.abs(scores(results, truth)) < 1.96) >= 0.9


def test_error_allows_for_coarse_chains_taken_in_turn():
    """Four slow series, interleaved: neighbours are independent, and yet the mean is poor."""
    noise = np.random.default_rng(0).standard_normal((4, 164, 4, 300))
    series = signal.lfilter([1], [1, -0.7], noise, axis=1)[:, 100:].reshape(4, 256, 300)
    z = series.mean(axis=(0, 1)) / np.sqrt(squared_error(series, cycle=4))
    assert abs(np.log(z.std())) < 3 / np.sqrt(2 * 300)
    assert (series.mean(axis=(0, 1)) / np.sqrt(squared_error(series))).std() > 1.5


@pytest.mark.parametrize("draws", [4, 7, 16, 201])
@pytest.mark.parametrize("memory", [-0.5, 0.0, 0.5, 0.9])
def test_a_wide_series_gets_the_sizes_and_r_hats_of_arviz(memory, draws):
    noise = np.random.default_rng(0).standard_normal((4, draws, 30))
    series = signal.lfilter([1], [1, -memory], noise, axis=1)
    series[..., 0], series[0, :, 1] = 0.1, series[0, :, 1] + 5  # constant; one chain apart
    series[..., 2] = series[..., 2].round()  # ties, as where a chain rejects
    for statistic in (effective_size, r_hat):
        one_by_one = [statistic(series[..., [k]])[0] for k in range(30)]
        assert statistic(series) == pytest.approx(one_by_one)


def test_error_does_not_depend_on_the_units():
    series = np.cumsum(np.random.default_rng(0).standard_normal((4, 100, 1)), axis=1)
    assert squared_error(1e-20 * series) * 1e40 == pytest.approx(squared_error(series))


def test_a_correction_that_was_never_rejected_still_has_an_error():
    levels = [normal(0, 1), normal(0.004, 1)]
    options = {"subsampling": 10, "burn_in": [100, 5], "start": 0.0, "coupling": "paper"}
    result = run(levels, samples=[1, 40], **options)
    correction = result.summary().loc[1]
    assert correction["variance"] == 0
    assert correction["stderr"] > 0.004 / 2


def test_diagnostics_agree_with_arviz_on_the_draws():
    from arviz_stats.base import array_stats

    options = {"burn_in": 200, "start": 0.0, "proposal": ml.RandomWalk(0.5)}
    result = run(normal(0, 1), samples=80_000, **options)
    draws, row = result.posterior["theta"].values[..., 0], result.summary().loc[0]
    assert row["mean"] == pytest.approx(draws.mean(), abs=1e-12)
    assert row["variance"] == pytest.approx(draws.var(ddof=1))
    relative_error = np.sqrt(2 / 640)  # of a variance from that many batches
    assert row["ess"] == pytest.approx(
        array_stats.ess(draws, method="mean"), rel=4 * relative_error
    )
    assert row["acceptance"] == pytest.approx(
        2 / np.pi * np.arctan(2 / 0.5), abs=4 * stats.sem(np.diff(draws).ravel() != 0)
    )


def test_one_unlucky_chain_among_many_short_ones_is_not_stuck():
    options = {"chains": 500, "burn_in": 50, "start": 0.0, "proposal": ml.RandomWalk(5)}
    result = run(normal(0, 1), samples=500 * 16, **options)
    assert (result.posterior["theta"].std("draw") == 0).any()
    assert abs(result.mean) < 4 * result.stderr < 0.2


@pytest.mark.parametrize(("std", "flagged"), [(0.3, True), (0.5, True), (1.0, False)])
def test_coarse_posterior_that_is_too_narrow_is_named(std, flagged):
    options = {"samples": [1, 2000], "subsampling": 8, "burn_in": [200, 20], "start": 0.0}
    result = run([normal(0, std), normal(0.5, 1)], **options)
    assert any("too narrow" in warning for warning in result.warnings) == flagged


@pytest.mark.parametrize(("rate", "flagged"), [(1, True), (40, False)])
def test_paper_coupling_owns_up_to_its_bias(rate, flagged):
    options = {"samples": [1, 400], "burn_in": [200, 20], "start": 0.0, "coupling": "paper"}
    result = run([normal(0, 1), normal(0.5, 0.7)], subsampling=rate, **options)
    assert any("biased" in warning for warning in result.warnings) == flagged


def test_rare_event_is_not_reported_as_impossible():
    level = ml.ForwardProblem(lambda z: z[0] > 2.8, stats.norm())
    z = scores([run(level, tolerance=5e-4, seed=seed) for seed in range(3)], stats.norm.sf(2.8))
    assert np.abs(z).max() < 4
    assert "never varied" in run(level, samples=8).warnings[0]


def test_wide_qoi_raises_no_false_alarm_about_mixing():
    level = normal(np.zeros(30), 1, qoi=lambda theta: np.resize(theta, 2100))
    exact = ml.PCN(1.0, mean=0, cov=1)
    assert not run(level, samples=1024, burn_in=0, start=np.zeros(30), proposal=exact).warnings
