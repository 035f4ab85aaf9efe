"""Gaussian fields against their covariance in closed form."""

import pickle

import numpy as np
import pytest
from scipy import special, stats
from support.models import errors_off, run

import mlmc_dask as ml
from mlmc_dask.levels import field_modes

X, Y = np.linspace(0, 1, 9), np.linspace(2, 4, 7)


def points_of(*axes):
    return np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(axes))


def matern(points, length, smoothness):
    r = np.linalg.norm((points[:, None] - points) / length, axis=-1)
    if smoothness == np.inf:
        return np.exp(-r * r / 2)
    z = np.sqrt(2 * smoothness) * np.maximum(r, 1e-30)
    return (
        2 ** (1 - smoothness)
        / special.gamma(smoothness)
        * z**smoothness
        * special.kv(smoothness, z)
    )


def modes_of(field):
    return (field(np.eye(field.modes)) - field(np.zeros(field.modes))).reshape(field.modes, -1)


@pytest.mark.parametrize(
    ("axes", "length", "smoothness", "share"),
    [
        ((X,), 0.5, 0.5, 0.999),
        ((X,), 0.5, 0.8, 0.9999),
        ((X, X), 0.3, 1.5, 0.999),
        ((X, Y), (0.3, 1.5), 1.5, 0.999),
        ((X, Y), (0.3, 0.6), np.inf, 1 - 1e-9),
        ((X[::2], X[::4], Y), (1, 1, 2), 2.5, 0.999),
    ],
)
def test_covariance_is_the_closed_form(axes, length, smoothness, share):
    field = ml.GaussianField(axes, length, smoothness=smoothness, share=share, std=3, mean=1)
    modes = modes_of(field) / 3
    gaps = np.abs(modes.T @ modes - matern(points_of(*axes), np.array(length), smoothness))
    assert gaps.mean() < 1 - share
    assert gaps.max() < (1 - share) ** 0.5  # the spread of what is left out; corners come nearest
    np.testing.assert_array_equal(field(np.zeros(field.modes)), np.ones(field.shape))


def test_share_is_the_mean_variance_and_near_the_best_possible():
    centres = (np.arange(24) + 0.5) / 24
    field = ml.GaussianField((centres, centres), 0.3, modes=20, domain=(0, 1))
    best = np.linalg.eigvalsh(matern(points_of(centres, centres), 0.3, 1.5) / 24**2)[-20:].sum()
    assert (modes_of(field) ** 2).sum(axis=0).mean() == pytest.approx(field.share, abs=2e-3)
    assert best - 0.005 < field.share < best


def test_same_coefficients_give_one_field_on_any_grid_or_points():
    z, fine = np.random.default_rng(0).normal(size=30), np.linspace(0, 1, 33)

    def values(*grid, **where):
        return ml.GaussianField(*grid, length=0.3, modes=30, **where)(z)

    expected = values((fine, fine))[::4, ::4]
    np.testing.assert_allclose(values((X, X)), expected, atol=1e-12)
    x, y = np.meshgrid(X, X[::2])
    np.testing.assert_allclose(values((x, y)), expected[:, ::2].T, atol=1e-12)
    np.testing.assert_allclose(values((x * y, y))[-1], expected[:, -1], atol=1e-12)
    np.testing.assert_allclose(values(np.ogrid[0:1:9j, 0:1:9j]), expected, atol=1e-12)
    np.testing.assert_allclose(values(points=points_of(X, X)), expected.ravel(), atol=1e-12)
    np.testing.assert_allclose(values((X[2:5], X), domain=(0, 1)), expected[2:5], atol=1e-12)


def test_more_modes_only_add_what_is_orthogonal_to_the_fewer():
    centres = (np.arange(200) + 0.5) / 200
    few, many = (
        modes_of(ml.GaussianField((centres, centres), 0.3, modes=n, domain=(0, 1))) for n in (7, 25)
    )
    added = many - np.vstack([few, np.zeros((18, 200**2))])
    assert np.abs(few @ added.T / 200**2).max() < 1e-4


def test_modes_do_not_depend_on_rounding_or_on_the_eigensolvers_signs(monkeypatch):
    expected, eigh = modes_of(ml.GaussianField((X, X), 0.3, modes=40)), np.linalg.eigh

    def of_another_machine(matrix):
        rng = np.random.default_rng(0)
        values, vectors = eigh(matrix * (1 + 1e-15 * rng.normal(size=matrix.shape)))
        return values, vectors * rng.choice([-1, 1], len(values))

    monkeypatch.setattr(np.linalg, "eigh", of_another_machine)
    monkeypatch.setattr(field_modes, "_line", field_modes._line.__wrapped__)
    field = pickle.loads(pickle.dumps(ml.GaussianField((X, X * (1 + 2e-16)), 0.3, modes=40)))
    np.testing.assert_allclose(modes_of(field), expected, atol=1e-9)


@pytest.mark.parametrize(
    "where",
    [
        {"grid": (X, X[::2], Y)},
        {"grid": np.meshgrid(X, X[::2], Y)},
        {"points": points_of(X, X[::2], Y).reshape(9, 5, 7, 3)},
    ],
)
def test_gradient_is_pulled_back_by_the_transpose(where, monkeypatch):
    monkeypatch.setattr("mlmc_dask.levels.field._NUMBERS_AT_ONCE", 100)
    field = ml.GaussianField(length=(0.3, 0.3, 1.5), modes=20, std=1 + Y, **where)
    weights = np.random.default_rng(0).normal(size=field.shape)
    np.testing.assert_allclose(field.pulled_back(weights), modes_of(field) @ weights.ravel())


def test_points_in_a_plane_of_space():
    flat = ml.GaussianField(points=points_of(X, X, [5.0]), length=0.3, modes=12)
    expected = ml.GaussianField((X, X), 0.3, modes=12)
    np.testing.assert_allclose(modes_of(flat), modes_of(expected), atol=1e-9)


def test_hierarchy_with_more_modes_on_the_finer_grid_finds_the_exact_posterior():
    data, noise = np.array([1.0, 0.2, -0.5]), 0.7
    fields = [ml.GaussianField(np.linspace(0, 1, n), 0.3, modes=m) for n, m in ((5, 3), (9, 6))]

    def level(field):
        every = field.shape[0] // 2
        return ml.InverseProblem(
            lambda p: p["k"][::every] + p["offset"],
            {"k": field, "offset": stats.norm()},
            data,
            noise,
            qoi=lambda p: {"k": p["k"][::every], "offset": p["offset"]},
        )

    result = run(list(map(level, fields)), tolerance={"k": 0.05}, seed=1, costs=[1, 4])
    at_data = modes_of(fields[1])[:, ::4]
    weights = np.linalg.solve(at_data.T @ at_data + 1 + noise**2 * np.eye(3), data)
    assert list(result.mean["component"].values) == ["k[0]", "k[1]", "k[2]", "offset"]
    assert errors_off(result, np.r_[at_data.T @ at_data @ weights, weights.sum()]) < 4


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"grid": None}, "either grid"),
        ({"grid": points_of(X, X)}, "pass points="),
        ({"grid": None, "points": points_of(X, X).T}, "transpose"),
        ({"length": None}, "correlation length"),
        ({"length": (1, 2, 3)}, "one for each of the 2 axes"),
        ({"length": 1e-4}, "unit of the coordinates"),
        ({"smoothness": 0}, "smoothness"),
        ({"std": -1}, "std must be positive"),
        ({"mean": Y}, "mean has shape"),
        ({"share": 95}, "below 1"),
        ({"share": 0.9, "modes": 3}, "not both"),
        ({"domain": (0, 0.5)}, "outside the domain"),
        ({"grid": X, "smoothness": np.inf, "modes": 100}, r"can have \d+ modes"),
        ({"grid": X, "share": 1 - 1e-13}, "out of reach"),
    ],
)
def test_bad_arguments(change, words):
    with pytest.raises((TypeError, ValueError), match=words):
        ml.GaussianField(**{"grid": (X, X), "length": 0.3} | change)


def test_field_needs_a_name():
    with pytest.raises(TypeError, match="without a name"):
        ml.ForwardProblem(sum, ml.GaussianField(X, 0.3))
