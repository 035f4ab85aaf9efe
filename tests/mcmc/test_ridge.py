"""The string of components along a funnel, on posteriors whose slices are exactly Gaussian."""

import numpy as np
import pytest
from scipy import special, stats
from support.models import errors_off, run
from truth.problems import PROBLEMS
from truth.problems.gradients import funnel

import mlmc_dask as ml
from mlmc_dask.levels.gaussian import Gaussian
from mlmc_dask.levels.model import Model
from mlmc_dask.levels.questions import answer
from mlmc_dask.mcmc.mixture import Mixture
from mlmc_dask.mcmc.mixture_ridge import with_a_ridge


def ridged(level, draws):
    whole = Gaussian(draws.mean(axis=0), draws.std(axis=0))
    present, model = Mixture.of(np.ones(1), [whole], 1, rough=False), Model(level, 0)
    asking = with_a_ridge(present, draws)
    try:
        questions = next(asking)
        while True:
            questions = asking.send([answer(model, question) for question in questions])
    except StopIteration as end:
        return present, end.value


@pytest.mark.parametrize("unit", [1.0, 1e-9])
def test_jumps_reach_the_neck_of_a_funnel_that_the_draws_have_missed(unit):
    rng, log_density = np.random.default_rng(0), funnel(6).levels[0].log_density
    logs = stats.truncnorm(-1.5, 1.5, scale=1.5).rvs(400, random_state=rng)
    draws = np.c_[logs, np.exp(logs / 2)[:, None] * rng.standard_normal((400, 5))]
    units = np.r_[1, np.full(5, unit)]
    mixture = ridged(ml.Density(lambda t: log_density(t / units)), draws * units)[1]
    points = mixture.draw(20_000, rng) / units
    weights = special.softmax(list(map(log_density, points)) - mixture.log_density(points * units))
    neck = points[:, 0] < -4.5
    error = np.sqrt(np.sum((weights * (neck - weights @ neck)) ** 2))
    assert abs(weights @ neck - stats.norm.cdf(-3)) < 4 * error < stats.norm.cdf(-3) / 2


def test_a_ring_has_no_ridge_and_keeps_its_mixture():
    angles = np.random.default_rng(0).uniform(0, 2 * np.pi, 300)
    ring = ml.Density(lambda t: -50 * (np.hypot(*t) - 1) ** 2)
    present, mixture = ridged(ring, np.c_[np.cos(angles), np.sin(angles)])
    assert mixture is present


@pytest.mark.slow
def test_random_effects_take_few_steps_with_a_seed_that_once_stuck_in_the_neck():
    problem = PROBLEMS["random-effects-10d"]
    result = run(problem.levels, seed=27, **problem.options)
    assert result.terms["autocorrelation_time"].max() < 10
    assert errors_off(result, problem.truth.mean) < 4
