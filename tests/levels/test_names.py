"""Priors that are dicts: what the user's functions get, and where the names reach."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support.models import errors_off, run

import mlmc_dask as ml
from mlmc_dask.control.by_name import FREE
from mlmc_dask.levels.building import build
from mlmc_dask.levels.model import Model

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


def test_what_the_functions_get():
    field = ml.GaussianField(np.linspace(0, 1, 5), 0.3, modes=2)
    prior = {
        "k": field,
        "steps": 100,
        "table": stats.gamma(np.ones((2, 2))),
        "shares": [1.0, stats.expon(), stats.norm([0, 0])],
        "times": np.array([0.5, 1.5]),
        "m": ml.GaussianField(np.linspace(0, 1, 5), 0.3, modes=1),
    }
    problem, theta = ml.InverseProblem(lambda p: p, prior, 0, 1), np.arange(10.0)
    assert problem.parameters == [
        *["table[0,0]", "table[0,1]", "table[1,0]", "table[1,1]"],
        *["shares[1]", "shares[2]", "shares[3]", "k[0]", "m[0]", "k[1]"],
    ]
    expected = {
        "k": field([7, 9]),
        "steps": 100,
        "table": [[0, 1], [2, 3]],
        "shares": [1, 4, 5, 6],
        "times": [0.5, 1.5],
        "m": prior["m"]([8]),
    }
    for _ in range(2):
        given = problem.solve(theta)
        assert type(given) is dict and list(given) == list(prior) and type(given["steps"]) is int
        np.testing.assert_equal(given, expected)
        np.testing.assert_array_equal(problem.qoi(given), theta)
        given["table"][:] = given["times"][:] = given["shares"][:] = given["k"][:] = -1
    rows = problem.solve_rows(np.array([theta, theta, theta]))
    np.testing.assert_equal(rows, {name: [value] * 3 for name, value in expected.items()})
    np.testing.assert_array_equal(theta[problem.prior.layout["table"]], expected["table"])


def adjoint(p, weights):
    flat = p["gain"] * weights @ MATRIX
    return {"weights": flat[1:], "rate": flat[0]}


@pytest.mark.parametrize(
    "gradient",
    [
        adjoint,
        lambda p, w: adjoint(p, w) | {"gain": 99.0},
        lambda p, w: 2.0 * w @ MATRIX,
        lambda p, w: np.insert(2.0 * w @ MATRIX, 1, 99.0),
    ],
)
def test_gradient_as_a_dict_or_flat_with_or_without_fixed_values(gradient):
    theta = np.array([0.3, -0.2, 1.0])
    model = Model(ml.InverseProblem(forward, PRIOR, DATA, NOISE, gradient=gradient), 0)
    expected = 2 * (DATA - 2 * MATRIX @ theta) @ MATRIX - (theta - [1, 0, 0]) / [4, 1, 1]
    np.testing.assert_allclose(model.gradient(theta, model.evaluate(theta)[1]), expected)


@pytest.mark.parametrize(
    ("gradient", "words"),
    [
        ({"rates": 1, "weights": [1, 1]}, "did you mean 'rate'"),
        ({"rate": 1}, r"lacks \['weights'\]"),
        ({"rate": 1, "weights": 1}, "for 'weights'"),
        ([1, 2], "returned 2 values"),
    ],
)
def test_wrong_gradient_is_never_a_rejection(gradient, words):
    problem = ml.InverseProblem(forward, PRIOR, DATA, NOISE, gradient=lambda p, w: gradient)
    with pytest.raises(ml.ModelError, match=words):
        Model(problem, 0, reject_errors=True).gradient(np.zeros(3), DATA)


def batched(p):
    return p["gain"][:, None] * np.column_stack([p["rate"], p["weights"]]) @ MATRIX.T


@pytest.mark.parametrize("options", [{}, {"time_limit": 60}], ids=["here", "hosted"])
def test_batches_a_qoi_and_a_gradient(options):
    named = ml.InverseProblem(
        batched, PRIOR, DATA, NOISE, lambda p, y: p["rate"] + y[0], gradient=adjoint, batched=True
    )
    flat = flat_problem(qoi=lambda t, y: t[0] + y[0], gradient=lambda t, w: 2.0 * w @ MATRIX)
    got, expected = (
        ml.sample(level, proposal=ml.MALA(), **QUICK, **more).posterior
        for level, more in ((named, options), (flat, {}))
    )
    assert list(got["parameter"].values) == NAMES
    np.testing.assert_allclose(got["qoi"], expected["qoi"], atol=1e-6)


class OwnEverything(ml.InverseProblem):
    def forward(self, p):
        return super().forward(p) + p["k"][0]

    def log_density(self, p):
        return super().log_density(p) - p["rate"] ** 2

    def qoi(self, p):
        return np.r_[super().qoi(p), p["gain"]]


class OwnQoi(ml.InverseProblem):
    def qoi(self, p, solution):
        return p["gain"] + solution


def test_methods_of_subclasses_get_the_dict_too():
    field = ml.GaussianField([0, 1], 0.3, modes=2)
    prior, theta = PRIOR | {"k": field}, np.array([0.3, -0.2, 1.0, 0.5, 2.0])
    model = Model(build(OwnEverything(forward, prior, DATA, NOISE)), 0)
    expected = stats.norm(2 * MATRIX @ theta[:3] + field(theta[3:])[0]).logpdf(DATA).sum()
    expected += stats.norm([1, 0, 0, 0, 0], [2, 1, 1, 1, 1]).logpdf(theta).sum() - 0.3**2
    assert model.evaluate(theta)[0] == pytest.approx(expected)
    np.testing.assert_array_equal(model.qoi(theta, None), [*theta, 2])
    assert list(model.traits().layout) == ["rate", "weights", "k"]
    model = Model(build(OwnQoi(forward, PRIOR, DATA, NOISE)), 0)
    np.testing.assert_array_equal(model.qoi(theta[:3], DATA), 2 + DATA)


@pytest.mark.parametrize("options", [{}, {"time_limit": 60}], ids=["here", "hosted"])
def test_forward_problem(options):
    level = ml.ForwardProblem(lambda p: p["gain"] * p["rate"], PRIOR)
    result = run(level, samples=400, seed=1, **options)
    assert errors_off(result, 2.0) < 4
    assert float(result.variance) == pytest.approx(16, abs=4 * 16 * (2 / 400) ** 0.5)


def test_under_a_learnt_level_with_a_tolerance_and_a_start_by_name():
    levels = [ml.Surrogate(), ml.InverseProblem(forward, PRIOR, DATA, NOISE)]
    result = run(levels, tolerance={"rate": 0.03}, start={"rate": 0.5}, seed=1, costs=[1, 100])
    precision = np.diag([0.25, 1, 1]) + 4 * MATRIX.T @ MATRIX
    assert errors_off(result, np.linalg.solve(precision, [0.25, 0, 0] + 2 * DATA @ MATRIX)) < 4
    assert result.stderr.sel(parameter="rate") <= 0.03


def test_levels_whose_names_do_not_line_up_are_refused():
    def level(size):
        return ml.InverseProblem(len, {"w": stats.norm([0] * size), "rate": stats.norm()}, 0, 1)

    with pytest.raises(ValueError, match=r"'rate' on level 0, but 'w\[1\]' on level 1"):
        ml.sample([level(1), level(2)], **QUICK)


def test_resuming(tmp_path):
    def sample(store=tmp_path / "run.zarr", prior=PRIOR, **options):
        level = ml.InverseProblem(forward, prior, DATA, NOISE)
        return ml.sample(level, store=store, resume=True, **QUICK | {"samples": None} | options)

    first = sample(tolerance={"rate": 0.1}, start={"rate": 1, "weights": 0})
    assert first.settings["tolerance"] == {"rate": 0.1}
    with pytest.raises(ValueError, match="fixed value of 'gain' of level 0 differs"):
        sample(prior=PRIOR | {"gain": 2.5}, tolerance=0.1)
    with pytest.raises(ValueError, match="start is another"):
        sample(tolerance=0.1, start={"rate": 0, "weights": 1})
    with pytest.raises(ValueError, match="did you mean 'weights'"):
        sample(tolerance={"weight": 0.1})
    result = sample(tolerance={"weights": 0.03}, start={"weights": 0, "rate": 1})
    assert first.stderr[1:].max() > 0.03 >= result.stderr[1:].max()
    assert not ml.open_run(tmp_path / "run.zarr").warnings


def first_states(level, start, **options):
    frozen = {"proposal": lambda theta, rng: (theta, 0.0), "burn_in": 0, "samples": 8}
    return draws(level, start=start, **frozen | options).values[:, 0]


def test_start_by_name():
    level = ml.InverseProblem(forward, PRIOR, DATA, NOISE)
    start = {"weights[1]": 3, "weights": 2, "rate": 1}
    np.testing.assert_array_equal(first_states(level, start), [[1, 2, 3]] * 2)
    rows = first_states(level, [{"weights": [k, 5]} for k in range(3)], chains=None)
    np.testing.assert_array_equal(rows[:, 1:], [[0, 5], [1, 5], [2, 5]])
    assert len(set(rows[:, 0])) == 3  # drawn from the prior
    assert list(first_states(level, pd.Series({"weights[1]": 4}))[:, 2]) == [4, 4]
    unnamed = draws(ml.Density(lambda t: -t @ t), start={"rate": 1, "weights": [0, 0]})
    assert list(unnamed["parameter"].values) == NAMES


@pytest.mark.parametrize(
    ("absolute", "relative", "expected"),
    [
        ({"weights": 0.1}, None, [FREE, 0.1, 0.1]),
        ({"weights[1]": np.inf, "weights": [0.1, 0.2]}, None, [FREE, 0.1, FREE]),
        (None, {"rate": 0.1}, [None, FREE, FREE]),
        ({"weights[0]": 0.1}, {"rate": 0.1}, [None, 0.1, FREE]),
        (0.5, {"rate": 0.1}, [None, 0.5, 0.5]),
    ],
)
def test_tolerance_by_name(absolute, relative, expected):
    seen = []

    def allocation(standing):
        seen.append(standing.tolerance)
        return standing.samples

    level = ml.ForwardProblem(lambda p: {name: 99 * p[name] for name in ("rate", "weights")}, PRIOR)
    options = {"tolerance": absolute, "relative_tolerance": relative, "allocation": allocation}
    mean = abs(float(run(level, seed=1, **options).mean[0]))
    np.testing.assert_allclose(seen[0], [0.1 * mean if e is None else e for e in expected])


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"start": {"rat": 1}}, "did you mean 'rate'"),
        ({"start": {"gain": 2}}, "prior fixes"),
        ({"start": {"weights[2]": 1}}, r"'weights\[0\]' to 'weights\[1\]'"),
        ({"start": {"rate": [1, 2]}}, "list of dicts"),
        ({"start": [{"rate": 1}, {"weights": 1}]}, "same names"),
        ({"tolerance": {"rates": 0.1}}, "did you mean 'rate'"),
        ({"tolerance": {}}, "everything free"),
        ({"relative_tolerance": {"rate": -1}}, r"relative_tolerance\['rate'\] must be positive"),
        ({"tolerance": {"rate": 0.1}, "qoi": lambda p: p["rate"]}, "no labels"),
    ],
)
def test_wrong_names(options, words):
    options = dict(options)
    level = ml.InverseProblem(forward, PRIOR, DATA, NOISE, options.pop("qoi", None))
    with pytest.raises(ValueError, match=words):
        ml.sample(level, **QUICK | {"samples": 8 if "start" in options else None} | options)


def test_executable_takes_the_names(tmp_path):
    text = "{gain} {weights[1]} {weights} {steps} {α} {{rate}} ${rate} {3} \xe9"
    (tmp_path / "in.template").write_bytes(text.encode() + b"\xff")
    solver = ml.Executable(
        ["printf", "%s|", "{weights}", "r={rate}"],
        template=tmp_path / "in.template",
        output=lambda at: [(at / n).read_bytes() for n in ("in", "stdout.txt", "parameters.txt")],
    )
    problem = ml.InverseProblem(solver, PRIOR | {"steps": 7, "α": 0.25}, DATA, NOISE)
    assert problem.solve(np.array([0.5, 1.5, 2.5])) == [
        "2.0 2.5 1.5 2.5 7 0.25 {rate} ${rate} 2.5 \xe9".encode() + b"\xff",
        b"1.5|2.5|r=0.5|",
        b"0.5\n2.0\n1.5\n2.5\n7\n0.25\n",
    ]


@pytest.mark.parametrize(
    ("word", "words"), [("{rat}", "did you mean 'rate'"), ("{weights[2]}", r"shape \(2,\)")]
)
def test_wrong_name_in_a_command_is_never_a_rejection(word, words):
    problem = ml.InverseProblem(ml.Executable(["echo", word]), PRIOR, DATA, NOISE)
    with pytest.raises(ml.ModelError, match=words):
        Model(problem, 0, reject_errors=True).evaluate(np.zeros(3))
