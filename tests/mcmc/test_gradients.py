"""What the default proposal makes of a gradient, good or bad."""

import numpy as np
import pytest
from scipy import stats
from support.models import Linear, errors_off, run, with_gradient
from truth.families import rotation
from truth.problems.gradients import funnel, saturating, skewed

import mlmc_dask as ml
from mlmc_dask.levels.model import Model
from mlmc_dask.mcmc.proposals.base import ChainContext
from mlmc_dask.mcmc.proposals.leapfrog import Leapfrog
from mlmc_dask.mcmc.proposals.mass import Mass, pooled_root

# Short runs may not have mixed by R-hat; the tests look at errors and costs themselves.
pytestmark = pytest.mark.filterwarnings("ignore:The chains on level")

LIMIT = 4.0  # standard errors


def gaussian(precision, gradient=None, qoi=lambda theta: theta[:2]):
    gradient = gradient or (lambda theta: -precision @ theta)
    return ml.Density(lambda t: -0.5 * t @ precision @ t, qoi, gradient=gradient)


def counting(function):
    def counted(*arguments):
        counted.calls += 1
        return function(*arguments)

    counted.calls = 0
    return counted


def solves_per_draw(result):
    terms = result.terms
    return float(
        terms["evaluations"][0] / terms["samples"][0] * terms["autocorrelation_time"].max()
    )


def covariance(mass, size):
    root = np.array([mass.colour(axis) for axis in np.eye(size)]).T
    np.testing.assert_allclose([mass.pull(axis) for axis in np.eye(size)], root, atol=1e-12)
    return root @ root.T


def test_mass_of_a_gaussian_is_exact_after_few_paths():
    root = rotation(12) * np.geomspace(1e-3, 1e3, 12)
    inverse, moves = np.linalg.inv(root), np.random.default_rng(0).standard_normal((30, 12))
    mass = Mass(np.ones(12)).learnt(moves, -moves @ inverse.T @ inverse, doubt=0.0)
    # Long rows are shortened, which here leaves them as they are or nearly so.
    np.testing.assert_allclose(np.linalg.svd(inverse @ mass.root)[1], 1, rtol=0.05)


def test_pooled_mass_is_the_geometric_mean():
    root = pooled_root([np.diag([1.0, 9.0]), np.diag([4.0, 1.0])])
    np.testing.assert_allclose(root @ root.T, np.diag([4.0, 9.0]), atol=1e-12)


@pytest.mark.parametrize("scaled", [False, True])
def test_low_rank_mass_finds_stiff_directions_or_scales(scaled):
    size, rng = 300, np.random.default_rng(0)
    axes = rotation(size)[:, :3]
    precision = (
        np.diag(np.geomspace(1e-4, 1e4, size)) if scaled else np.eye(size) + 1e4 * axes @ axes.T
    )
    moves = rng.standard_normal((40, size))
    mass = Mass(np.ones(size)).learnt(moves, -moves @ precision, doubt=1.0)
    assert mass.root.ndim == 1 and mass.stretch[1].shape[1] < 40
    values = np.linalg.eigvals(covariance(mass, size) @ precision).real
    assert values.max() / values.min() < 1e-2 * np.linalg.cond(precision)


def test_a_retried_path_is_its_own_way_back():
    """From draws of a funnel, with a step that is far too long for its neck."""
    model, rng = Model(funnel(3).levels[0], 0), np.random.default_rng(0)
    proposer = Leapfrog(ChainContext(3, None, None, 0, model=model), {}, np.ones(3))
    retried = one_way = 0
    for theta, momentum in rng.standard_normal((600, 2, 3)):
        theta *= 1.5, *[np.exp(0.75 * theta[0])] * 2
        proposer.noise = momentum[None]
        there, log_ratio, _ = proposer.follow(theta, 0, 0.8, 2, retries=3)
        path = proposer.path
        one_way += not there.size and abs(path.gain) < 1
        if there.size:
            retried += path is not proposer.first
            proposer.noise = -path.end.momentum[None]
            back, log_ratio_back, _ = proposer.follow(there, 0, 0.8, 2, retries=3)
            np.testing.assert_allclose([*back, log_ratio_back], [*theta, -log_ratio], atol=1e-7)
    assert retried > 50 and one_way > 5


def test_paths_need_several_times_fewer_solves():
    options = {"start": np.zeros(20), "burn_in": 150}
    paths = run(skewed(20).levels, samples=2000, **options)
    assert errors_off(paths, skewed(20).moments().mean) < LIMIT
    assert solves_per_draw(paths) < 30  # a random walk takes 66 on a Gaussian that it knows


@pytest.mark.parametrize("proposal", [None, ml.HMC()], ids=["default", "hmc"])
def test_many_parameters_with_a_few_stiff_directions(proposal):
    rng = np.random.default_rng(0)
    matrix, data = rng.standard_normal((4, 500)), rng.standard_normal(4)
    level = ml.InverseProblem(
        lambda t: matrix @ t,
        stats.norm(np.zeros(500)),
        data,
        0.3,
        lambda t: [t[0], matrix[0] @ t],
        gradient=lambda t, weights: weights @ matrix,
    )
    mean = matrix.T @ np.linalg.solve(matrix @ matrix.T + 0.09 * np.eye(4), data)
    result = run(level, samples=400, burn_in=120, chains=2, proposal=proposal)
    assert errors_off(result, [mean[0], matrix[0] @ mean]) < LIMIT
    assert solves_per_draw(result) < 150  # a path under the prior's mass takes 200


def test_few_parameters_do_without_the_gradient():
    gradient = counting(lambda theta: -theta)
    run(gaussian(np.eye(3), gradient), tolerance=0.1, start=np.zeros(3))
    assert gradient.calls == 0


def failing(theta):
    raise NotImplementedError


@pytest.mark.parametrize(
    ("gradient", "words"),
    [
        (lambda theta: theta, "% off the differences"),
        (lambda theta: np.r_[-theta[:-1], theta[-1]], "% off the differences"),
        (lambda theta: theta[:2], "has the wrong length"),
        (failing, "raises an error"),
    ],
    ids=["sign", "one entry", "length", "error"],
)
def test_a_wrong_gradient_is_named_and_left_out(gradient, words):
    gradient = counting(gradient)
    with pytest.warns(ml.SamplingWarning, match=f"gradient of level 0.*{words}.*did without it"):
        result = run(gaussian(np.eye(6), gradient), samples=3000, burn_in=300, start=np.ones(6))
    assert errors_off(result, 0.0) < LIMIT
    assert gradient.calls < 10


def test_a_right_gradient_of_rounded_output_is_kept():
    gradient = counting(lambda theta: -theta)
    level = ml.Density(lambda t: round(-0.5 * t @ t, 3), gradient=gradient)
    assert not run(level, samples=800, burn_in=50, start=np.ones(6)).warnings
    assert gradient.calls > 800


@pytest.mark.filterwarnings("ignore::mlmc_dask.SamplingWarning")
@pytest.mark.parametrize("beyond", [-np.inf, np.nan])
def test_paths_beside_a_wall(beyond):
    level = ml.Density(
        lambda t: -0.5 * t @ t if (t[:2] > 0).all() else beyond,
        lambda t: t[:3],
        gradient=lambda t: -t,
    )
    result = run(level, samples=4000, burn_in=200, start=np.ones(6))
    assert errors_off(result, np.sqrt(2 / np.pi) * np.array([1, 1, 0])) < LIMIT
    assert solves_per_draw(result) < 80


def test_a_gradient_that_is_wrong_only_elsewhere_costs_a_bounded_time():
    level = gaussian(np.eye(6), lambda theta: -theta + 30 * (theta[0] > 0))
    result = run(level, samples=4000, burn_in=300, start=np.r_[-3, np.zeros(5)])
    assert errors_off(result, 0.0) < LIMIT
    assert solves_per_draw(result) < 600


@pytest.mark.filterwarnings("ignore::mlmc_dask.SamplingWarning")
@pytest.mark.parametrize("seed", [3, 5])
def test_a_few_unlucky_walks_do_not_keep_a_chain_on_futile_paths(seed):
    """One chain of the four that stayed on them would take over 100,000 solves."""
    level = gaussian(np.eye(6), lambda theta: -theta + 30 * (theta[0] > 0))
    result = run(level, samples=4000, burn_in=300, start=np.r_[-3, np.zeros(5)], seed=seed)
    assert result.terms["evaluations"][0] < 70_000


def test_qoi_never_reads_what_the_gradient_left_behind():
    class Stateful:
        def log_density(self, theta):
            self.solution = theta[0]
            return -0.5 * theta @ theta

        def gradient(self, theta):
            self.solution = 100.0
            return -theta

        def qoi(self, theta):
            return self.solution

    assert errors_off(run(Stateful(), samples=800, burn_in=50, start=np.ones(6)), 0.0) < LIMIT


def test_finer_levels_are_never_asked_for_a_gradient():
    levels = with_gradient()
    for level in levels:
        level.adjoint = counting(level.adjoint)
    result = run(levels, tolerance=0.05, costs=[1, 9])
    assert levels[0].adjoint.calls > 1000 and levels[1].adjoint.calls == 0
    assert not result.settings["skipped"] and not result.warnings


@pytest.mark.slow
def test_the_level_after_a_skipped_one_may_lack_a_gradient():
    hierarchy = saturating(6, errors=(2.0, 0.0))
    result = run(hierarchy.levels, tolerance=0.15, costs=[1, 9], error_model=False)
    assert result.settings["skipped"] == [0]
    assert errors_off(result, hierarchy.moments().mean) < LIMIT


def test_multi_index_runs_do_without_the_gradient():
    gradient = counting(lambda theta: -theta)
    levels = {(0,): gaussian(np.eye(6), gradient), (1,): gaussian(1.1 * np.eye(6))}
    result = run(levels, samples=4000, burn_in=400, start=np.zeros(6))
    assert errors_off(result, 0.0) < LIMIT
    assert gradient.calls == 0


def test_budget_counts_every_solve_of_a_path():
    rng = np.random.default_rng(0)
    truth = Linear(rng.standard_normal((9, 40)), np.ones(9), 0.1, np.zeros(40), np.eye(40))
    with pytest.warns(ml.SamplingWarning, match="budget of 20000 is spent"):
        result = run(truth.problem(), tolerance=1e-4, budget=20_000, costs=[1])
    assert 15_000 < result.terms["evaluations"].item() < 21_000
