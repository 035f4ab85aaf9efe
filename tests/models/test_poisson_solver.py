"""The solvers against scikit-fem, a closed form and their own limits."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import skfem
from mlmc_dask_models.poisson import MODES, PRIOR_STD, Kappa, PoissonModel, forward, true_theta
from scipy.integrate import quad
from skfem.helpers import dot, grad

AXIS = np.array([2, 7, 13, 19, 25, 30]) / 32
ROUGH = PRIOR_STD * np.random.default_rng(1).standard_normal((40, MODES))


def solve_with_skfem(kappa):
    """u at the nodes, indexed [y, x], and at the measurement points."""
    cells = len(kappa)
    mesh = skfem.MeshQuad.init_tensor(*[np.linspace(0, 1, cells + 1)] * 2)
    basis = skfem.Basis(mesh, skfem.ElementQuad1(), intorder=2)
    column, row = (mesh.p[:, mesh.t].mean(axis=1) * cells).astype(int)
    form = skfem.BilinearForm(lambda u, v, _: kappa[row, column, None] * dot(grad(u), grad(v)))
    x = mesh.p[0]
    sides = np.flatnonzero((x == 0) | (x == 1))
    u = skfem.solve(*skfem.condense(form.assemble(basis), 0 * x, x=x.copy(), D=sides))
    points = np.array(np.meshgrid(AXIS, AXIS)).reshape(2, -1)
    return u[np.lexsort(mesh.p)].reshape(cells + 1, cells + 1), basis.probes(points) @ u


@pytest.mark.parametrize(
    ("cells", "allowed"),
    [(n, 1e-12) for n in (2, 3, 8, 16, 21)] + [(n, 1e-8) for n in (18, 50, 64, 256)],
)
def test_agrees_with_scikit_fem(cells, allowed):
    model = PoissonModel(cells)
    nodal, measured = solve_with_skfem(model.kappa(ROUGH[0]))
    assert np.abs(model.solution(ROUGH[0]) - nodal).max() < allowed
    assert np.abs(model(ROUGH[0]) - measured).max() < allowed


@pytest.mark.parametrize("cells", [2, 7, 16, 21, 20, 64])
def test_gradient_agrees_with_differences(cells):
    model, theta, weights = PoissonModel(cells), ROUGH[0], 1e4 * ROUGH[1, :36]
    moves = 1e-3 * np.eye(MODES)
    differences = [weights @ (model(theta + move) - model(theta - move)) / 2e-3 for move in moves]
    after_another_solve = model.gradient(theta, weights)
    assert np.abs(after_another_solve - differences).max() < 1e-4 * np.abs(differences).max()
    model(theta)
    np.testing.assert_array_equal(model.gradient(theta, weights), after_another_solve)


@pytest.mark.parametrize("cells", [16, 32])
def test_gradient_at_its_limits(cells):
    model = PoissonModel(cells)
    assert np.isnan(model.gradient(50 * ROUGH[0], np.ones(36))).all()
    assert not model.gradient(ROUGH[0], np.zeros(36)).any()
    with pytest.raises(ValueError, match="each of the 36 measurements"):
        model.gradient(ROUGH[0], np.ones(35))
    alone = [model.gradient(theta, theta[:36]) for theta in ROUGH]
    with ThreadPoolExecutor(4) as pool:
        shared = pool.map(lambda theta: model.gradient(theta, theta[:36]), ROUGH)
    np.testing.assert_array_equal(list(shared), alone)


@pytest.mark.parametrize("cells", [16, 64])
def test_stays_accurate_at_twice_the_prior_spread(cells):
    model = PoissonModel(cells)
    for theta in 2 * ROUGH[:8]:
        assert np.abs(model.solution(theta) - solve_with_skfem(model.kappa(theta))[0]).max() < 1e-8


def test_converges_at_second_order():
    values = np.array([PoissonModel(cells)(true_theta()) for cells in (32, 64, 128, 256)])
    changes = np.linalg.norm(np.diff(values, axis=0), axis=1)
    np.testing.assert_allclose(np.log2(changes[:-1] / changes[1:]), 2, atol=0.05)


def test_layered_field_converges_to_its_closed_form():
    theta = np.zeros(MODES)
    theta[3] = 8.0  # log kappa = a cos(pi x), so u is proportional to the integral of 1 / kappa
    amplitude = np.log(Kappa()(theta)[0, 0])
    resistance = [
        quad(lambda x: np.exp(-amplitude * np.cos(np.pi * x)), 0, b)[0] for b in [*AXIS, 1]
    ]
    exact = np.tile(np.divide(resistance[:-1], resistance[-1]), 6)
    coarse, fine = (np.abs(PoissonModel(cells)(theta) - exact).max() for cells in (64, 256))
    assert coarse / fine == pytest.approx(16, rel=0.01)


@pytest.mark.parametrize("cells", [16, 64, 256])
def test_prior_draws_solve_in_few_iterations(cells, monkeypatch):
    monkeypatch.setattr(forward, "MAX_ITERATIONS", 9)
    values = np.array([PoissonModel(cells)(theta) for theta in ROUGH])
    assert ((values > 0) & (values < 1)).all()


def test_unconverged_solve_gives_nan(monkeypatch):
    monkeypatch.setattr(forward, "MAX_ITERATIONS", 3)
    assert np.isnan(PoissonModel(64)(true_theta())).all()


@pytest.mark.parametrize("cells", [16, 21, 64])
@pytest.mark.parametrize("scale", [np.nan, np.inf, 1e300, 1e4, 30])
def test_hopeless_field_gives_nan(cells, scale):
    assert np.isnan(PoissonModel(cells)(scale * ROUGH[0])).all()


@pytest.mark.parametrize("cells", [16, 64])
@pytest.mark.parametrize("shift", [-1000, 1000])
def test_scale_of_kappa_does_not_matter(cells, shift):
    model, shifted = PoissonModel(cells), true_theta()
    shifted[0] += shift  # the constant mode: a factor far beyond single precision
    np.testing.assert_allclose(model(shifted), model(true_theta()), rtol=0, atol=1e-10)


@pytest.mark.parametrize("cells", [16, 64, 256])
def test_uniform_field_gives_u_equal_to_x(cells):
    np.testing.assert_array_equal(PoissonModel(cells)(np.zeros(MODES)), np.tile(AXIS, 6))


@pytest.mark.parametrize("cells", [16, 64, 256])
def test_answer_depends_on_theta_alone(cells):
    draws = ROUGH[:12].copy()
    fresh = [PoissonModel(cells)(theta) for theta in draws]
    with ThreadPoolExecutor(3) as threads:
        shared = list(threads.map(PoissonModel(cells), draws[::-1]))
    np.testing.assert_array_equal(shared[::-1], fresh)
    np.testing.assert_array_equal(draws, ROUGH[:12])


def test_accepts_lists_and_strided_arrays():
    model, theta = PoissonModel(16.0), np.arange(MODES) % 3 - 1
    expected = model(theta.astype(float))
    for variant in (theta, theta.tolist(), np.repeat(theta.astype(float), 2)[::2]):
        np.testing.assert_array_equal(model(variant), expected)


@pytest.mark.parametrize("function", [PoissonModel(16), PoissonModel(64), Kappa()])
@pytest.mark.parametrize("theta", [0.0, np.zeros(112), np.zeros((1, MODES))])
def test_refuses_theta_of_the_wrong_shape(function, theta):
    with pytest.raises(ValueError, match="theta must hold 113"):
        function(theta)


@pytest.mark.parametrize("cells", [1, -16, 16.5, "16", None, np.nan, 1001])
def test_refuses_a_bad_mesh(cells):
    with pytest.raises(ValueError, match="cells"):
        PoissonModel(cells)
