"""Faults of a learnt level that a hundred fine samples would not show."""

import numpy as np
import pytest
from scipy import stats
from support.models import errors_off, run
from truth.problems import learnt

import mlmc_dask as ml
from mlmc_dask.control.stages.audit_level import AuditLevel
from mlmc_dask.levels.learnt.ceiling import ABOVE_THE_SOLVES, Ceiling
from mlmc_dask.levels.learnt.model import LearntModel

COSTS = [1e-3, 1]


@pytest.fixture
def lumpy(monkeypatch):
    """A standard normal, whose learnt level has ten times the mass beyond 3.2 however it is fitted.

    The rounds of learning evaluate rows at once, by another method, and so do not see that.
    """
    honest = LearntModel._emulate

    def emulate(self, theta, log_prior):
        value, outputs = honest(self, theta, log_prior)
        return value + np.log(10) * (theta[0] > 3.2), outputs

    monkeypatch.setattr(LearntModel, "_emulate", emulate)
    return [ml.Surrogate(), ml.InverseProblem(lambda t: t, stats.norm(0, 2**0.5), [0.0], 2**0.5)]


@pytest.mark.slow
def test_a_false_lump_that_the_fine_chains_miss_is_found_and_corrected(lumpy, monkeypatch):
    def worst():
        results = [run(lumpy, tolerance=0.005, costs=COSTS, seed=seed) for seed in range(3)]
        assert not any(result.warnings for result in results)
        return max(errors_off(result, 0.0) for result in results)

    assert worst() < 4
    monkeypatch.setattr(AuditLevel, "is_due", lambda run: False)
    assert worst() > 4


@pytest.mark.filterwarnings("ignore::mlmc_dask.SamplingWarning")
@pytest.mark.slow
@pytest.mark.parametrize("seed", range(6))
def test_the_ripples_of_a_learnt_indicator_are_not_taken_for_its_size(seed):
    hierarchy = learnt.overshoot()
    result = run([ml.Surrogate(), *hierarchy.levels], tolerance=0.001, costs=COSTS, seed=seed)
    truth = hierarchy.moments()
    assert errors_off(result, truth.mean) < 4
    assert abs(result.variance - truth.variance) < 4 * result.variance_stderr


def test_the_ceiling_clears_every_solve_and_falls_beyond_the_high_ones():
    radii, heights = np.array([0.0, 3.0, 5.0, 9.0]), np.array([0.0, -500.0, -2.0, -40.0])
    ceiling = Ceiling.over(radii, heights)
    places = np.array([0.0, 3.0, 5.0, 7.0, 9.0, 20.0])
    np.testing.assert_allclose(ceiling(places) - ABOVE_THE_SOLVES, [0, -2, -2, -4, -6, -17])
    assert [ceiling.fall(radius) for radius in (1.0, 4.0, 20.0)] == pytest.approx([2 / 3, 0, 1])


def test_a_parameter_that_spans_decades_is_learnt_by_its_logarithm():
    """The output is linear in that, so the fit is exact."""
    level = ml.InverseProblem(np.log, stats.loguniform(1e-9, 1e-3), [np.log(1e-6)], 1.0, np.log)
    result = run([ml.Surrogate(), level], tolerance=0.03, costs=COSTS)
    assert errors_off(result, np.log(1e-6)) < 4
    assert result.terms["variance"][1].item() < 1e-8
