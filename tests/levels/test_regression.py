"""The regression behind learnt levels and error models, against functions that are known."""

import numpy as np
import pytest
from scipy import optimize

from mlmc_dask.levels.gaussian import Gaussian
from mlmc_dask.levels.learnt.regression_fit import fit_regression

RNG = np.random.default_rng


def fitted(function, size, count, **options):
    points = RNG(0).standard_normal((count, size))
    outputs = function(points)
    frame = Gaussian(np.zeros(size), np.ones(size))
    return fit_regression(points, outputs, frame, np.ones(outputs.shape[1]), **options)


def error(fit, function, size):
    fresh = RNG(1).standard_normal((300, size))
    return np.median(np.abs(fit.regression(fresh) - function(fresh)), axis=0)


def mixed(x):
    return np.c_[np.sin(x[:, 0] + x[:, 1] / 2), x[:, 0] * x[:, 1] + (x[:, 1] > 0)]


def test_a_jump_in_one_output_spoils_no_other():
    smooth, jumping = error(fitted(mixed, 2, 80), mixed, 2)
    assert smooth < 1e-3 and jumping < 0.1


def test_left_out_errors_foretell_fresh_ones():
    def function(x):
        return np.tanh(x @ RNG(2).standard_normal((4, 3)))

    fit = fitted(function, 4, 120)
    assert np.median(np.abs(fit.misses)) == pytest.approx(error(fit, function, 4).mean(), rel=0.5)


def test_one_bent_direction_among_thirty_needs_fewer_points_than_a_quadratic():
    def function(x):
        return np.exp(0.1 * x.sum(axis=1, keepdims=True))

    assert error(fitted(function, 30, 200), function, 30) < 0.01


def ridged(x, bend=np.tanh):
    """Each output bends along a direction of its own, so that together they bend in all."""
    return bend(x @ np.linalg.qr(RNG(2).standard_normal((6, 6))).Q)


def test_outputs_that_bend_in_directions_of_their_own_get_a_metric_each():
    common, own = (error(fitted(ridged, 6, 90, ridges=one), ridged, 6) for one in (False, True))
    assert (own < common / 10).all()


@pytest.mark.parametrize("bend", [np.tanh, lambda u: np.abs(u) ** 3], ids=["gaussian", "cubic"])
def test_ridges_agree_by_rows_by_points_and_with_their_gradient(bend):
    regression = fitted(lambda x: ridged(x, bend), 6, 60, ridges=True).regression
    assert regression.ridges is not None
    weights, *points = RNG(3).standard_normal((4, 6))
    assert regression(np.array(points))[0] == pytest.approx(regression(points[0]), abs=1e-6)
    steps = 1e-3 * np.eye(6)
    differences = (regression(points[0] + steps) - regression(points[0] - steps)) @ weights / 2e-3
    assert regression.gradient(points[0], weights) == pytest.approx(differences, abs=1e-3)


def test_a_metric_that_is_sought_on_some_of_many_points_serves_all():
    def function(x):
        return np.sin(x[:, :1] + x[:, 1:2])

    assert error(fitted(function, 8, 400), function, 8) < 1e-3


def test_a_flat_fit_is_linear_and_needs_no_nodes():
    def function(x):
        return 3 + x @ RNG(2).standard_normal((5, 2))

    fit = fitted(function, 5, 20, flat=True)
    assert not len(fit.regression.nodes) and (error(fit, function, 5) < 1e-6).all()


@pytest.mark.parametrize("copies", [1, 40], ids=["few outputs", "many"])
def test_gradient_agrees_with_differences(copies):
    regression = fitted(lambda x: np.tile(mixed(x), copies), 2, 30).regression
    weights, at = RNG(3).standard_normal(2 * copies), np.array([0.3, -0.4])
    differences = optimize.approx_fprime(at, lambda x: regression(x) @ weights, 1e-5)
    assert regression.gradient(at, weights) == pytest.approx(differences, rel=1e-3, abs=1e-3)
