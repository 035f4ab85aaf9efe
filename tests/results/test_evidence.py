"""The evidence against closed forms and quadrature."""

import math
import pickle
from collections import Counter

import numpy as np
import pytest
from scipy import stats
from support.models import normal, run
from truth.problems import PROBLEMS

import mlmc_dask as ml

pytestmark = pytest.mark.filterwarnings("ignore::mlmc_dask.SamplingWarning")

DATA, NOISE = np.array([0.8, -0.4]), 0.5
TRUTH = stats.norm(0, math.hypot(1, NOISE)).logpdf(DATA).sum()
BY_HAND = {"samples": 800, "burn_in": 100, "seed": 3, "progress": False}


def level(gain=1.0, solves=None, qoi=None):
    def forward(theta):
        if solves is not None:
            solves[gain] += 1
        return gain * theta

    return ml.InverseProblem(forward, stats.norm([0, 0], 1), DATA, NOISE, qoi)


def assert_right(result, truth, largest_error=0.1):
    value, stderr = result.log_evidence
    assert abs(value - truth) < 3.5 * stderr < 3.5 * largest_error


@pytest.mark.parametrize(
    "name",
    [
        "easy-heat-30d",
        "shifted-by-3",  # which takes the error model
        "useless-coarse",  # which skips a level
        "phase",  # bounds, and an angle
        "learnt-two-modes",
        "growing-heat-50d",
    ],
)
@pytest.mark.slow
def test_a_run_with_a_tolerance(name):
    problem = PROBLEMS[name]
    result = run(problem.levels, seed=0, progress=False, **problem.options)
    assert_right(result, problem.hierarchy.log_evidence())


@pytest.mark.parametrize(
    "options", [{"coupling": "mlda"}, {"coupling": "paper", "subsampling": 20}, {"thin": 0}]
)
def test_each_coupling_and_no_coarse_draws(options):
    assert_right(run([level(0.8), level()], **BY_HAND | {"subsampling": 3} | options), TRUTH)


@pytest.mark.slow
def test_more_parameters_than_the_draws_could_shape():
    rng = np.random.default_rng(0)
    matrix = rng.standard_normal((15, 150)) / np.arange(1, 151)
    data = matrix @ rng.standard_normal(150) + 0.1 * rng.standard_normal(15)
    problem = ml.InverseProblem(lambda t: matrix @ t, stats.norm(np.zeros(150)), data, 0.1)
    truth = stats.multivariate_normal(cov=matrix @ matrix.T + 0.01 * np.eye(15)).logpdf(data)
    assert_right(run(problem, proposal=ml.LaplacePCN(), **BY_HAND), truth, 0.2)


def test_multi_index_gives_that_of_the_last_index():
    levels = {(0, 0): level(0.7), (0, 1): level(0.8), (1, 0): level(0.9), (1, 1): level()}
    assert_right(run(levels, **BY_HAND), TRUTH)


def test_a_level_that_adds_a_parameter():
    coarse = ml.InverseProblem(lambda t: np.r_[t, 0.0], stats.norm(), DATA, NOISE)
    assert_right(run([coarse, level()], subsampling=3, **BY_HAND), TRUTH)


def test_a_coarse_level_needs_no_constant_and_a_failed_qoi_is_zero_density():
    def positive(theta):
        return theta[0] if theta[0] > 0.5 else math.nan

    share = stats.norm(DATA[0] / (1 + NOISE**2), NOISE / math.hypot(1, NOISE)).sf(0.5)
    options, truth = BY_HAND | {"start": [1.0, 0.0]}, TRUTH + math.log(share)
    coarse = normal([0.7, -0.3], 0.5, qoi=lambda theta: theta[0])
    assert_right(run([coarse, level(qoi=positive)], subsampling=3, **options), truth)
    assert_right(run(level(qoi=positive), **options), truth)


def test_only_the_coarsest_level_pays_and_only_once(tmp_path):
    solves, store = Counter(), tmp_path / "run.zarr"
    levels = [level(gain, solves) for gain in (0.8, 0.9, 1.0)]
    options = BY_HAND | {"samples": 200, "subsampling": 3, "store": store}
    result = run(levels, **options)
    with pytest.raises(ValueError, match="resume=True"):
        _ = ml.open_run(store).log_evidence
    counted = result.terms["evaluations"]
    solves.clear()
    assert_right(result, TRUTH)
    assert list(solves) == [0.8]
    assert result.terms["evaluations"].identical(counted)

    solves.clear()
    result.save(tmp_path / "copy.zarr")
    kept = [result, pickle.loads(pickle.dumps(result)), *map(ml.open_run, tmp_path.iterdir())]
    assert {one.log_evidence for one in kept} == {result.log_evidence}
    assert not solves

    longer = run(levels, **options | {"samples": 400}, resume=True)
    assert longer.log_evidence != result.log_evidence
    assert_right(longer, TRUTH)


def test_a_model_that_has_changed_since_is_refused():
    gain = [1.0]
    problem = ml.InverseProblem(lambda t: gain[0] * t, stats.norm([0, 0], 1), DATA, NOISE)
    result = run(problem, **BY_HAND)
    gain[0] = 3.0
    with pytest.raises(ValueError, match="changed since the run"):
        _ = result.log_evidence


def test_levels_that_do_not_overlap_give_no_error_bar():
    result = run([normal([9.0, 9.0], 0.1), level()], subsampling=3, start=[9.0, 9.0], **BY_HAND)
    assert result.log_evidence.stderr == math.inf


class Tempered(ml.InverseProblem):
    def log_density(self, theta):
        return 0.5 * super().log_density(theta)


@pytest.mark.parametrize(
    ("problem", "options", "reason"),
    [
        (normal(0, 1), {"start": 0.0, "burn_in": 8}, "constant"),
        (Tempered(lambda t: t, stats.norm(), [1.0], 1.0), {"burn_in": 8}, "constant"),
        (ml.ForwardProblem(lambda t: t[0], stats.norm()), {}, "no data"),
        (level(), {"samples": 8, "burn_in": 8}, "too few draws"),
    ],
)
def test_refusals_give_their_reason(problem, options, reason):
    result = run(problem, **{"samples": 40, "progress": False} | options)
    with pytest.raises(ValueError, match=reason):
        _ = result.log_evidence
