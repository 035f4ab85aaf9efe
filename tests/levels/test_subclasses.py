"""What a subclass of a level overrides is what is sampled."""

import numpy as np
import pytest
from scipy import stats
from support.models import errors_off, run

import mlmc_dask as ml
from mlmc_dask.levels.building import build
from mlmc_dask.levels.model import Model
from mlmc_dask.outside.hosted import with_time_limit

SHORT = {"samples": 2000, "burn_in": 100}
INVERSE = (lambda t: t, stats.norm(0, 2**0.5), 0, 2**0.5)  # its posterior is N(0, 1)


def tilted(kind):
    """Turns N(0, 1) into N(1, 1)."""

    class Tilted(kind):
        def log_density(self, theta):
            return super().log_density(theta) + theta[0]

    return Tilted


def shifted(kind):
    class Shifted(kind):
        def qoi(self, theta):
            return super().qoi(theta) + 1

    return Shifted


def standard(change, kind):
    arguments = {
        ml.InverseProblem: INVERSE,
        ml.Density: (lambda t: -0.5 * t @ t, lambda t: t),
        ml.ForwardProblem: (lambda t: t, stats.norm()),
    }[kind]
    return change(kind)(*arguments)


@pytest.mark.parametrize("kind", [ml.InverseProblem, ml.Density, ml.ForwardProblem])
@pytest.mark.parametrize("change", [tilted, shifted])
def test_override_is_used_and_can_call_super(change, kind):
    start = {"start": 0.0} if kind is ml.Density else {}
    assert errors_off(run(standard(change, kind), samples=2000, **start), 1.0) < 4


@pytest.mark.parametrize(
    "host",
    [
        lambda level: with_time_limit(level, 60),
        pytest.param(ml.Parallel, marks=pytest.mark.slow),
    ],
    ids=["time_limit", "Parallel"],
)
@pytest.mark.parametrize("change", [shifted, lambda kind: tilted(shifted(kind))])
def test_override_is_used_in_a_models_own_process(change, host):
    level, theta = standard(change, ml.InverseProblem), np.array([0.7])
    model = Model(build(host(level)), 0)
    try:
        log_density, solution = model.evaluate(theta)
        assert log_density == pytest.approx(level.log_density(theta))
        assert model.qoi(theta, solution) == [1.7]
        assert model.traits().prior.std == pytest.approx([2**0.5])
    finally:
        model.problem.close()


def test_method_replaced_on_the_object_is_used():
    level = ml.InverseProblem(*INVERSE)
    level.log_density = lambda theta: -0.5 * (theta[0] - 1) ** 2
    assert errors_off(run(level, **SHORT), 1.0) < 4


def test_own_density_may_reach_beyond_the_prior():
    class Wider(ml.InverseProblem):
        def log_density(self, theta):
            return -0.5 * (theta[0] - 3) ** 2

    assert errors_off(run(Wider(lambda t: t, stats.uniform(), 0, 1), **SHORT), 3.0) < 4


def test_no_fit_or_correction_builds_on_the_likelihood_that_was_replaced():
    level = standard(tilted, ml.InverseProblem)
    traits = Model(build(level), 0).traits()
    assert traits.noise is None
    for options in ({"error_model": True}, {"proposal": ml.LaplacePCN()}):
        with pytest.raises(ValueError, match="no log_density of its own"):
            run([level, level], **options, **SHORT)


@pytest.mark.parametrize("change", [shifted, lambda kind: tilted(shifted(kind))])
def test_overriding_qoi_gets_the_solution_without_a_second_solve(change):
    solves = []

    def forward(theta):
        solves.append(theta)
        return 2 * theta

    level = change(ml.InverseProblem)(forward, *INVERSE[1:], lambda theta, solution: solution)
    model, theta = Model(build(level), 0), np.array([0.5])
    assert model.qoi(theta, model.evaluate(theta)[1]) == [2.0]
    assert len(solves) == 1


def test_overriding_qoi_may_take_the_solution_and_forward_may_be_a_method():
    class Own(ml.InverseProblem):
        def forward(self, theta):
            return super().forward(theta) * 3

        def qoi(self, theta, solution):
            return solution

    model, theta = Model(build(Own(*INVERSE)), 0), np.array([0.5])
    assert model.qoi(theta, model.evaluate(theta)[1]) == [1.5]
