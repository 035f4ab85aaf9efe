"""Chains that hardly move in a direction that no single parameter shows."""

import numpy as np
import pytest
from support.models import errors_off, run
from truth import runs
from truth.families import rotation

import mlmc_dask as ml

AXES = rotation(4)
THIN = np.array([1, 1, 1, 1e-6])


def across_the_axes(widths):
    return ml.Density(lambda t: -0.5 * np.sum((AXES @ t / widths) ** 2), lambda t: AXES[-1] @ t)


def walk_with_thin_steps(level):
    steps = AXES.T @ np.diag((1.4 * THIN) ** 2) @ AXES
    proposal = ml.RandomWalk(cov=steps)
    return run(level, samples=20_000, burn_in=500, start=2e-6 * AXES[-1], proposal=proposal)


def test_chains_frozen_in_an_oblique_direction_have_not_mixed():
    with pytest.warns(ml.SamplingWarning, match="have not mixed"):
        walk_with_thin_steps(across_the_axes(np.ones(4)))


def test_the_same_steps_are_right_for_a_posterior_that_is_as_thin():
    result = walk_with_thin_steps(across_the_axes(THIN))
    assert not result.warnings
    assert errors_off(result, 0.0) < 4


def test_the_default_keeps_its_thin_proposal_on_a_thin_posterior():
    result = run(across_the_axes(THIN), tolerance=5e-8, start=np.zeros(4))
    assert not result.warnings
    assert errors_off(result, 0.0) < 4
    assert result.terms["autocorrelation_time"].max() < 8


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "seed"),
    [("gradient-funnel-30d", 6), ("gradient-funnel-30d", 19), ("centred-effects-12d", 18)],
)
def test_a_proposal_shaped_in_the_neck_of_a_funnel_is_widened(name, seed):
    """Left as they are, these chains end 24 errors off or more, and look mixed."""
    row = runs.run(name, seed)
    assert not row.warnings
    assert np.abs(row.z).max() < 4
