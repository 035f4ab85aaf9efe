"""Arrays of PyTorch and JAX. Each library's tests are skipped where it is not installed."""

import numpy as np
import pytest
from scipy import stats
from support.models import assert_same_run, run

import mlmc_dask as ml

pytestmark = pytest.mark.filterwarnings("ignore::mlmc_dask.SamplingWarning")
QUICK = {"seed": 1, "chains": 2, "burn_in": 10}


@pytest.fixture(params=["torch float32", "torch bfloat16", "jax float32", "jax bfloat16"])
def forms(request):
    """A function that makes the library's array, and one that makes the same numbers in NumPy."""
    name, precision = request.param.split()
    if name == "torch":
        torch = pytest.importorskip("torch")

        def foreign(values):
            return torch.tensor(values, dtype=getattr(torch, precision), requires_grad=True)

        return foreign, lambda values: np.array(foreign(values).tolist())
    jnp = pytest.importorskip("jax.numpy")

    def of_jax(values):
        return jnp.asarray(np.asarray(values), dtype=precision)

    return of_jax, lambda values: np.array(of_jax(values).tolist())


def inverse(form):
    level = ml.InverseProblem(
        lambda p: form(p["gain"] * p["x"]),
        {"x": stats.norm([0, 0]), "gain": form(2.0)},
        form([1.0, 2.0]),
        form([0.5, 1.0]),
        lambda p: {"sum": form(p["x"].sum()), "x": form(p["x"])},
        gradient=lambda p, weights: {"x": form(2 * weights)},
    )
    options = {"start": {"x": form([0.5, 0.5])}, "tolerance": {"x": form(0.25)}}
    return run(level, proposal=ml.MALA(), costs=[form(1.0)], **options, **QUICK)


def density(form):
    level = ml.Density(
        lambda t: form(-t @ t), lambda t: [form(t[0]), 1.0 + t[1]], gradient=lambda t: form(-2 * t)
    )
    options = {"start": [form([0.5, 0.5]), form([0.0, 1.0])], "tolerance": form([0.25, np.inf])}
    return run(level, proposal=ml.MALA(), costs=1, **options, **QUICK)


def batches(form):
    level = ml.InverseProblem(
        form,
        stats.norm([0, 0]),
        [form(1.0), 2.0],
        noise_cov=form(np.eye(2)),
        qoi=form,
        batched=True,
    )
    return run(level, samples=20, start=form([0.5, 0.5]), **QUICK)


@pytest.mark.parametrize("sample", [inverse, density, batches])
def test_run_is_that_of_the_same_numbers_in_numpy(sample, forms):
    assert_same_run(*map(sample, forms))


def test_known_solves_and_fields(forms):
    known = [ml.Surrogate((form([[0.1], [0.2]]), form([1.1, np.nan]))).known for form in forms]
    np.testing.assert_equal(*known)
    fields = [
        ml.GaussianField(form([0, 0.5, 1]), form(0.5), modes=2)(form([1, 2])) for form in forms
    ]
    np.testing.assert_array_equal(*fields)


def test_jax_can_trace_the_dict():
    jax = pytest.importorskip("jax")
    forward = jax.jit(lambda p: p["gain"] * p["x"] ** 2)
    problem = ml.InverseProblem(
        forward,
        {"gain": 2.0, "x": stats.norm([0, 0])},
        [1, 1],
        1,
        gradient=jax.grad(lambda p, weights: weights @ forward(p)),
    )
    np.testing.assert_allclose(problem.adjoint(np.array([1.0, 2.0]), np.ones(2)), [4, 8])
