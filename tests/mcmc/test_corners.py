"""Multi-index MCMC and plain multilevel Monte Carlo."""

import itertools

import numpy as np
import pytest
from scipy import stats
from support.models import errors_off, run

import mlmc_dask as ml


def mean_of(i, j):
    return (1 + 0.6 * 0.3**i) * (1 + 0.5 * 0.3**j)


def level(i, j):
    """Each has a constant of its own, which no result may depend on."""
    return ml.Density(lambda theta: 900.0 * (i - j) - 0.5 * (theta[0] - mean_of(i, j)) ** 2)


def mixed_difference(i, j):
    corners = itertools.product({i, max(i - 1, 0)}, {j, max(j - 1, 0)})
    return sum((-1) ** (i + j - a - b) * mean_of(a, b) for a, b in corners)


def test_multi_index_matches_closed_forms_and_its_differences_shrink():
    indices = [(0, 0), (0, 1), (1, 0), (1, 1), (2, 0), (2, 1), (0, 2)]
    result = run({index: level(*index) for index in indices}, samples=6000, burn_in=200, start=1.0)
    assert errors_off(result, sum(mixed_difference(*index) for index in indices)) < 4
    terms = result.terms.squeeze("parameter")
    for index in indices:
        term = terms.sel(level=str(index))
        assert abs(term["mean"] - mixed_difference(*index)) < 4 * term["stderr"]
    variances = terms["variance"].sel(level=["(0, 0)", "(1, 0)", "(1, 1)", "(2, 1)"]).values
    assert (np.diff(variances) < 0).all()
    assert variances[-1] < variances[0] / 10


@pytest.mark.filterwarnings("ignore::mlmc_dask.SamplingWarning")
def test_multi_index_to_a_tolerance_gives_the_last_index_draws():
    levels = {index: level(*index) for index in itertools.product((0, 1), repeat=2)}
    result = run(
        levels, tolerance=0.04, start=1.0, costs={(0, 0): 1, (0, 1): 4, (1, 0): 4, (1, 1): 16}
    )
    assert result.stderr <= 0.04
    assert errors_off(result, mean_of(1, 1)) < 4
    samples = result.summary()["samples"]
    assert samples["(0, 0)"] > samples["(1, 1)"]

    result = run(levels, samples=[100, 100, 100, 20_000], burn_in=200, start=1.0, chains=20)
    means = result.posterior["theta"].mean("draw").values.ravel()
    assert abs(means.mean() - mean_of(1, 1)) < 4 * stats.sem(means)
    assert abs(means.mean() - np.mean([mean_of(*index) for index in levels])) > 8 * stats.sem(means)


def test_index_set_must_be_downward_closed():
    with pytest.raises(ValueError, match=r"\(1, 1\) but not \(1, 0\)"):
        run({(0, 0): level(0, 0), (0, 1): level(0, 1), (1, 1): level(1, 1)}, samples=9, start=0)


def euler(steps):
    """Growth at a random rate in (0, 1), by Euler's method."""
    return ml.ForwardProblem(lambda rate: (1 + rate[0] / steps) ** steps, stats.uniform(0, 1))


def euler_mean(steps):
    return steps / (steps + 1) * ((1 + 1 / steps) ** (steps + 1) - 1)


def test_forward_problem_matches_closed_form_and_reports_its_rates():
    steps = [4, 8, 16, 32]
    result = run([euler(n) for n in steps], tolerance=0.006, costs=steps)
    assert result.stderr <= 0.006
    assert errors_off(result, euler_mean(32)) < 4
    assert result.summary()["acceptance"].eq(1).all()
    advice = result.advice()
    assert advice.cost_rate == pytest.approx(1)
    assert advice.mean_rate == pytest.approx(1, abs=0.3)  # Euler's order
    assert advice.variance_rate == pytest.approx(2, abs=0.5)
    assert advice.bias == pytest.approx(np.e - 1 - euler_mean(32), rel=0.5)
    assert advice.gain > 3


def test_forward_levels_may_add_parameters():
    def partial_sum(count):
        weights = 0.5 ** np.arange(count)
        return ml.ForwardProblem(lambda z: (z @ weights) ** 2, [stats.norm()] * count)

    result = run([partial_sum(1), partial_sum(2), partial_sum(4)], samples=[8000, 4000, 2000])
    assert errors_off(result, (0.25 ** np.arange(4)).sum()) < 4


def test_forward_problems_refuse_what_belongs_to_chains():
    with pytest.raises(ValueError, match="subsampling has no meaning"):
        run([euler(1), euler(2)], samples=10, subsampling=3)
    with pytest.raises(ValueError, match="on all or none"):
        run([euler(1), level(0, 0)], samples=10)


def test_forward_priors_must_nest():
    def brownian(steps):
        return ml.ForwardProblem(lambda w: w.sum() ** 2, stats.norm(np.zeros(steps), steps**-0.5))

    with pytest.raises(ValueError, match="prior of level 0 is not that of the leading"):
        run([brownian(1), brownian(2)], samples=10)
    skewed = [ml.ForwardProblem(sum, [stats.gamma(2)] * count) for count in (1, 2)]
    assert errors_off(run(skewed, samples=400), 4.0) < 4
