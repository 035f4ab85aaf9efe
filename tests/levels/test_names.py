"""Priors that are dicts: what the user's functions get, and where the names reach."""

import numpy as np
import pytest
from scipy import stats

import mlmc_dask as ml

PRIOR = {"rate": stats.norm(1, 2), "gain": 2.0, "weights": stats.norm(np.zeros(2), 1)}
NAMES = ["rate", "weights[0]", "weights[1]"]
MATRIX = np.array([[1.0, 0.5, 0.0], [0.0, 1.0, -1.0], [1.0, 0.0, 1.0]])
DATA, NOISE = np.array([1.0, -1.0, 2.0]), 1.0
QUICK = {"workers": 0, "progress": False, "seed": 1, "chains": 2, "burn_in": 20, "samples": 60}

pytestmark = pytest.mark.filterwarnings("ignore::mlmc_dask.SamplingWarning")


def forward(p):
    return p["gain"] * np.r_[p["rate"], p["weights"]] @ MATRIX.T


def flat_problem(**options):
    prior = [PRIOR["rate"], PRIOR["weights"]]
    return ml.InverseProblem(lambda theta: 2.0 * theta @ MATRIX.T, prior, DATA, NOISE, **options)


def draws(level, **options):
    return ml.sample(level, **QUICK | options).posterior["theta"]


def test_a_dict_gives_the_draws_of_the_same_prior_as_a_list():
    named = draws(ml.InverseProblem(forward, PRIOR, DATA, NOISE))
    assert list(named["parameter"].values) == NAMES
    np.testing.assert_array_equal(named, draws(flat_problem()))
