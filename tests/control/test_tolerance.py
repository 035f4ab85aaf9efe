"""Runs that choose their own settings."""

import numpy as np
import pytest
from support.models import (
    Linear,
    assert_same_run,
    beyond_the_search,
    errors_off,
    linear,
    normal,
    run,
    three_levels,
)

import mlmc_dask as ml
from mlmc_dask.estimators.allocation import Standing, allocate

TWO = [normal(0, 1), normal(0.1, 0.95)]


def test_burn_in_lasts_until_chains_agree_from_afar_on_a_badly_scaled_posterior():
    mean, std = np.array([5.0, -3e4, 0.2]), np.array([1e-3, 1e3, 1.0])
    mixing = np.linalg.inv(np.linalg.cholesky([[1, 0.95, 0], [0.95, 1, 0], [0, 0, 1]]))

    def level(shift):
        return ml.Density(lambda t: -0.5 * np.sum((mixing @ ((t - mean) / std - shift)) ** 2))

    result = run([level(0.1), level(0)], tolerance=0.05 * std, start=[50, 1e6, -300], costs=[1, 9])
    assert (result.stderr <= 0.05 * std).all()
    assert errors_off(result, mean) < 4
    assert not result.warnings


def test_subsampling_grows_with_autocorrelation_and_with_the_fine_cost():
    def rate(step, cost):
        options = {"start": 0.0, "proposal": ml.RandomWalk(step), "costs": [1, cost]}
        return run(TWO, tolerance=1, **options).settings["subsampling"][0]

    assert rate(2.4, 4) < rate(0.4, 4) < rate(0.4, 100)


def test_samples_follow_the_square_root_rule():
    seen = []

    def recording(standing):
        seen.append(standing)
        return standing.samples

    options = {"start": 0.0, "costs": [1, 30], "subsampling": 2, "burn_in": 200}
    table = run(TWO, tolerance=0.012, **options).summary()
    with pytest.warns(ml.SamplingWarning, match="allocation asked for no more"):
        run(TWO, tolerance=0.012, allocation=recording, **options)
    assert seen[0].cost.tolist() == [1, 30 + 2 + (30 + 1) / 8]  # an own step after every eighth
    best = np.sqrt(table["variance"] * table["autocorrelation_time"] / seen[0].cost)
    assert table["samples"][0] / table["samples"][1] == pytest.approx(best[0] / best[1], rel=0.5)
    assert table["samples"][0] > 10 * table["samples"][1]


def test_own_allocation_rule_decides():
    def equal(standing):
        return [2 * standing.samples.max()] * 2

    result = run(TWO, tolerance=0.03, start=0.0, subsampling=1, burn_in=100, allocation=equal)
    assert result.stderr <= 0.03
    assert result.summary()["samples"].nunique() == 1


def test_wide_qoi_ends_on_the_errors_that_the_store_gives(tmp_path):
    def qoi(theta):
        return np.sin(theta[0] + np.linspace(0, 3, 40))

    levels = [normal(0, 1, qoi=qoi), normal(0.1, 0.95, qoi=qoi)]
    result = run(levels, tolerance=0.02, start=0.0, costs=[1, 10], store=tmp_path / "run.zarr")
    assert 0.01 < result.stderr.max() <= 0.02
    assert result.terms.equals(ml.open_run(result.store).terms)
    assert errors_off(result, qoi([0.1]) * np.exp(-(0.95**2) / 2)) < 4


@pytest.mark.parametrize(("fading", "power"), [(0.0, 1.0), (1.0, 0.5)])
def test_an_error_from_one_rare_value_needs_fewer_samples(fading, power):
    """Such an error falls as 1/n, and the usual one as 1/sqrt(n)."""
    one, excess = np.ones(1), 1.8
    standing = Standing(1000 * one, one, one[None], one[None], excess**0.5 * one, one)
    wanted = allocate(
        standing, excess * one[None], fading * one[None], lambda ask: np.fmax(ask, 1000)
    )
    assert wanted[0] == pytest.approx(1000 * (1.06 * excess) ** power)


def test_relative_tolerance():
    result = run(normal([10, 0.5], 1), relative_tolerance=0.06, start=[0, 0])
    assert (result.stderr <= 0.06 * abs(result.mean)).all()
    assert result.stderr[1] > 0.02 * 0.5


def test_budget_caps_the_cost():
    with pytest.warns(ml.SamplingWarning, match="budget of 40000 is spent"):
        result = run(TWO, tolerance=1e-4, budget=40_000, costs=[1, 10], start=0.0)
    assert 30_000 < result.summary()["evaluations"] @ [1, 10] <= 40_000
    assert errors_off(result, 0.1) < 4


@pytest.mark.filterwarnings("ignore::mlmc_dask.SamplingWarning")
def test_resumed_budget_keeps_the_unit_of_its_costs(tmp_path):
    options = {"tolerance": 1e-4, "start": 0.0, "store": tmp_path / "run.zarr"}
    run(TWO, budget=10_000, costs=[1, 10], **options)
    result = run(TWO, budget=20_000, resume=True, max_seconds=20, **options)
    assert 15_000 < result.summary()["evaluations"] @ [1, 10] <= 20_000


def test_burn_in_grows_for_a_slow_chain():
    result = run(normal(0, 1), tolerance=0.2, start=0.0, proposal=ml.RandomWalk(0.2))
    assert result.settings["burn_in"][0] > 256
    assert errors_off(result, 0.0) < 4


@pytest.mark.slow
def test_chains_that_cannot_mix_end_the_run_and_say_so():
    level, options = beyond_the_search([-3, -3, 3, 3])
    with pytest.warns(ml.SamplingWarning) as caught:
        result = run(level, tolerance=0.1, burn_in=50, **options)
    assert "would not mix" in str(caught[0].message)
    assert np.isinf(result.stderr).all()


def test_chains_that_start_in_different_modes_mix_by_jumps():
    level = ml.Density(lambda t: -50 * (abs(t[0]) - 5) ** 2)
    options = {"start": [[-5], [-5], [5], [5]], "burn_in": 50, "proposal": ml.RandomWalk(0.2)}
    result = run(level, tolerance=0.1, **options)
    assert errors_off(result, 0.0) < 4
    assert not result.warnings


def test_with_samples_the_seed_alone_fixes_the_chosen_settings():
    options = {"samples": [2000, 300, 100], "start": 0.0}
    result = run(three_levels(), **options)
    assert (result.summary()["samples"] >= options["samples"]).all()
    assert_same_run(run(three_levels(), **options), result)


@pytest.mark.filterwarnings("ignore::mlmc_dask.SamplingWarning")
@pytest.mark.parametrize("coupling", ["swap", "mlda", "paper"])
def test_error_model_rescues_a_biased_coarse_level(coupling):
    levels = [linear(offset=np.array([2.0, -1.5, 1.0])).problem(), linear().problem()]
    options = {"samples": [1, 600], "subsampling": 10, "burn_in": [200, 20], "coupling": coupling}
    plain, corrected = (run(levels, error_model=on, **options) for on in (False, True))
    assert corrected.summary()["acceptance"][1] > 5 * plain.summary()["acceptance"][1]
    assert errors_off(corrected, linear().mean) < 4


@pytest.mark.filterwarnings("ignore::mlmc_dask.SamplingWarning")
def test_advice_names_poor_overlap_and_levels_that_do_not_pay():
    def sharp(offset):
        return Linear([[1.0]], [0.0], 0.2, [0.0], [[1.0]], offset).problem()

    options = {"samples": [1, 2000], "subsampling": 5, "burn_in": 100}
    assert "Levels 0 and 1 overlap too little" in str(
        run([sharp(0.6), sharp(0)], **options).advice()
    )
    dear, cheap = (run(TWO, tolerance=0.03, start=0.0, costs=[1, c]).advice() for c in (1.5, 300))
    assert "Level 0 does not pay" in str(dear)
    assert "pay" not in str(cheap)
    assert dear.gain < 1.5 < cheap.gain


@pytest.mark.filterwarnings("ignore::mlmc_dask.SamplingWarning")
@pytest.mark.parametrize("options", [{}, {"subsampling": 3, "burn_in": [100, 2]}])
def test_budget_covers_the_tuning_too(options):
    result = run(TWO, tolerance=1e-4, budget=5000, costs=[1, 100], start=0.0, **options)
    assert result.summary()["evaluations"] @ [1, 100] <= 5000
    assert np.isfinite(result.mean).all()


def test_tuning_ends_soon_when_chains_sit_in_different_modes():
    level, options = beyond_the_search([-3, -3, 3, 3])
    with pytest.warns(ml.SamplingWarning, match="not mixed"):
        result = run([level, level], samples=[1000, 100], subsampling=5, **options)
    assert result.summary()["evaluations"][0] < 50_000


def test_far_modes_mix_on_every_level():
    level = ml.Density(lambda t: -0.5 * (abs(t[0]) - 200) ** 2)
    result = run([level, level], samples=[1000, 100], start=[[-200], [-200], [200], [200]])
    assert errors_off(result, 0.0) < 4
    assert result.summary()["evaluations"][0] < 50_000
