"""Faults of a model that more samples cannot cure are named, with their cure."""

import importlib
import itertools
import math
import sys
import warnings

import numpy as np
import pytest
from distributed import Client, LocalCluster
from scipy import stats
from support.models import assert_same_run, linear, normal, run
from support.simulated import SimulatedCluster, slow

import mlmc_dask as ml
from mlmc_dask import api
from mlmc_dask.scheduling.backend import InProcess

pytestmark = pytest.mark.filterwarnings("ignore::mlmc_dask.SamplingWarning")

SHORT = {"samples": 600, "burn_in": 100}
TINY = {"samples": 32, "burn_in": 8}


def saying(result, words):
    return [message for message in result.warnings if words in message]


def noisy(size):
    rng = np.random.default_rng(0)
    return ml.InverseProblem(lambda t: t + size * rng.normal(size=8), stats.norm(), [1] * 8, 0.05)


def test_noisy_model_is_named_before_any_sampling():
    warnings.simplefilter("error", ml.SamplingWarning)
    with pytest.raises(ml.SamplingWarning, match=r"level 0 is noisy.*seed"):  # not "stopped early"
        run(noisy(0.2), samples=10**9, max_seconds=20)


def test_noisy_model_is_named_once_in_the_result():
    assert len(saying(run(noisy(0.2), **SHORT), "is noisy")) == 1


def test_noise_that_matters_only_at_a_far_start_is_no_fault():
    assert not saying(run(noisy(1e-4), start=50.0, **SHORT), "The model")


def test_noisy_fine_level_is_named_when_it_does_not_mix():
    rng = np.random.default_rng(0)
    fine = ml.Density(lambda t: -0.5 * t @ t + 10 * rng.normal())
    result = run([normal(0, 1), fine], start=0.0, subsampling=2, **SHORT)
    assert saying(result, "level 1 is noisy")


def test_model_that_remembers_earlier_calls_is_told_from_a_noisy_one():
    calls = itertools.count()
    level = ml.Density(lambda t: -0.5 * t @ t + 50 * (40 < next(calls) < 50))
    result = run(level, start=0.0, proposal=ml.RandomWalk(1), **SHORT)
    assert saying(result, "depends on more than its parameters")


@pytest.mark.parametrize(
    ("log_density", "dimension", "words"),
    [
        (lambda t: -0.5 * t[0] ** 2, 2, "constrains b:"),
        (lambda t: -0.5 * (t[0] ** 2 + min(t[1], 0) ** 2), 2, "constrains b from above:"),
        (lambda t: -((t[0] - t[1]) ** 4), 2, "moves a by 1 and b by 1:"),
        (lambda t: -((t[0] + 2 * t[1]) ** 2) - t[2:] @ t[2:], 5, "moves a by 1 and b by -0.5:"),
    ],
    ids=["parameter", "one side", "difference", "sum among others"],
)
def test_what_nothing_constrains_is_named(log_density, dimension, words):
    level = ml.Density(log_density, parameters=list("abcde"[:dimension]))
    assert saying(run(level, start=0.0, **SHORT), words)


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_parameter_that_has_overflowed_is_named():
    def leap(theta, rng):
        return theta + [1, 1e150] * rng.normal(size=2), 0.0

    result = run(ml.Density(lambda t: -0.5 * t[0] ** 2), start=[0, 0], proposal=leap, **SHORT)
    assert saying(result, "Nothing constrains theta[1]:")
    assert np.abs(result.posterior["theta"]).max() > 1e150


@pytest.mark.parametrize(
    ("level", "options"),
    [
        (normal([5, 5], 1), {"proposal": ml.RandomWalk(1e-9)}),
        (normal([0, 0], [1, 1e5]), {"proposal": ml.RandomWalk(1)}),
        (
            ml.Density(lambda t: -((t[0] - t[1]) ** 2) - 1e-8 * t @ t),
            {"proposal": ml.RandomWalk(1)},
        ),
        (
            ml.Density(lambda t: -((abs(t[0]) - 30) ** 2) - t[1] ** 2),
            {"start": [[30, 0], [-30, 0]], "proposal": ml.RandomWalk(1)},
        ),
        (
            normal([5, 5], 1, qoi=lambda t: np.random.default_rng().normal()),
            {"proposal": ml.RandomWalk(1e-9)},
        ),
    ],
    ids=["creeping", "wide", "long ridge", "two modes", "random QoI"],
)
def test_sound_model_is_not_blamed_for_chains_that_do_not_mix(level, options):
    result = run(level, **{"start": [0, 0], **SHORT, **options})
    assert saying(result, "not mixed")
    assert not saying(result, "Nothing constrains") + saying(result, "The model")


def test_short_chains_of_a_slow_model_do_not_end_in_a_long_search():
    options = {"samples": 64, "burn_in": 0, "chains": 8, "proposal": ml.RandomWalk(1e-3), "seed": 1}
    result = SimulatedCluster(8).sample([slow(normal(0, 1), 1.0)], start=0.0, **options)
    assert saying(result, "not mixed")
    assert result.trace.attrs["seconds"] - result.trace["end"].max() < 2


def test_resumed_run_names_a_cause_once_and_only_while_it_holds(tmp_path):
    def level(bound):
        return ml.Density(lambda t: -0.5 * t[0] ** 2 if abs(t[1]) < bound else -np.inf)

    options = {"start": [0, 0], "burn_in": 50, "proposal": ml.RandomWalk(1)}
    stored = {"store": tmp_path, "resume": True, **options}
    for samples in (400, 400, 600):
        result = run(level(np.inf), samples=samples, **stored)
        assert len(saying(result, "Nothing constrains")) == 1
    assert saying(ml.open_run(tmp_path), "Nothing constrains")
    assert_same_run(result, run(level(np.inf), samples=600, **options))
    assert not saying(run(level(1000), samples=600, **stored), "Nothing constrains")


def test_run_that_was_stopped_in_its_last_check_can_go_on_sampling(tmp_path):
    def impatient(theta):
        if abs(theta[1]) > 1e4:
            raise KeyboardInterrupt
        return -0.5 * theta[0] ** 2

    options = {"start": [0, 0], "burn_in": 50, "proposal": ml.RandomWalk(1), "store": tmp_path}
    assert run(ml.Density(impatient), samples=400, **options).status == "stopped"
    result = run(ml.Density(lambda t: -0.5 * t[0] ** 2), samples=600, resume=True, **options)
    assert result.posterior.sizes["draw"] == 150
    assert saying(result, "Nothing constrains")


SOLVER = """
import os, time
import numpy as np
import mlmc_dask as ml

GAIN, TYPE, block, calls = 1.0, np.float32, [0.0], []
program = ml.Executable(["true"])

def scaled(theta):
    calls.append(theta)
    return GAIN * theta

def rounded(theta):
    return np.sin(theta.astype(TYPE))

def beside_a_program(theta):
    return scaled(theta) if program else None

def shared(theta):
    block[:] = theta
    time.sleep(1e-4)
    return list(block)

def leaves_solution(theta):
    block[:] = theta
    time.sleep(1e-4)
    return theta
"""


@pytest.fixture
def solver(tmp_path, monkeypatch):
    (tmp_path / "legacy_solver.py").write_text(SOLVER)
    monkeypatch.syspath_prepend(tmp_path)
    yield importlib.import_module("legacy_solver")
    del sys.modules["legacy_solver"]


@pytest.fixture(scope="module")
def threads():
    options = {"host": "127.0.0.1", "protocol": "tcp", "dashboard_address": None}
    with (
        LocalCluster(n_workers=1, threads_per_worker=4, processes=False, **options) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield {"client": client, "workers": None}


def inverse(forward, **options):
    return ml.InverseProblem(forward, stats.norm(), 1.0, 0.05, **options)


def test_model_that_is_not_thread_safe_is_named(solver, threads):
    result = run(inverse(solver.shared), **threads, **SHORT)
    assert len(saying(result, "threads_per_worker=1")) == 1
    assert not saying(result, "noisy")


@pytest.mark.slow
def test_qoi_that_is_not_thread_safe_is_named_although_the_chains_mix(solver, threads):
    level = inverse(solver.leaves_solution, qoi=lambda theta: solver.block[0])
    result = run(level, chains=8, samples=8000, **threads)
    assert not saying(result, "mixed")
    assert saying(result, "its QoI changed") == saying(result, "threads_per_worker=1") != []


def test_sound_model_on_threads_keeps_its_draws_and_counts(solver, threads):
    levels, options = [inverse(solver.scaled, qoi=np.exp)] * 2, {"subsampling": 2, **TINY}
    there, here = run(levels, **threads, **options), run(levels, **options)
    assert_same_run(there, here)
    assert there.warnings == here.warnings
    assert there.summary()["evaluations"].tolist() == here.summary()["evaluations"].tolist()


@pytest.mark.slow
def test_setting_that_does_not_reach_a_real_worker_is_named_until_it_does(solver, tmp_path):
    solver.GAIN = 2.0
    options = {"workers": 1, "store": tmp_path / "run.zarr", "resume": True, **TINY}
    for _ in range(2):
        assert len(saying(run(inverse(solver.scaled), **options), "other values on the")) == 1
    solver.GAIN = 1.0
    assert not saying(run(inverse(solver.scaled), **options), "other values on the")


@pytest.fixture
def forgetful(solver, monkeypatch):
    """Workers that see the module as it was imported. Gives the calls made outside them."""

    class Forgetful(InProcess):
        in_process = False

        def receive(self, timeout):
            with monkeypatch.context() as worker:
                for name, value in {"GAIN": 1.0, "TYPE": np.float32, "calls": []}.items():
                    worker.setattr(solver, name, value)
                return super().receive(timeout)

    monkeypatch.setattr(api, "_backend", lambda *_: Forgetful())
    solver.GAIN, solver.TYPE = 2.0, np.float64
    return solver.calls


def test_an_error_model_is_not_taken_for_a_lost_setting_on_resuming(solver, forgetful, tmp_path):
    solver.GAIN, solver.TYPE = 1.0, np.float32
    levels = [linear(error=0.2).problem(), linear().problem()]
    options = {"samples": [400, 100], "error_model": True, "store": tmp_path / "run.zarr"}
    run(levels, **options)
    result = run(levels, resume=True, **options)
    assert not saying(result, "other values on the")
    assert math.isnan(result.advice().bias)


def test_lost_setting_is_named_also_from_a_start_at_nought(solver, forgetful):
    result = run(inverse(solver.scaled), start=0.0, **TINY)
    assert saying(result, "a prediction is 0.002 here and 0.001 there")
    assert saying(run(inverse(solver.rounded), **TINY), "in single precision")
    levels = [inverse(np.copy, qoi=np.copy), inverse(np.copy, qoi=solver.scaled)]
    assert saying(run(levels, subsampling=1, **TINY), "level 1 gives other values")


@pytest.mark.parametrize("kind", ["factory", "outside", "outside, by name", "slow"])
def test_only_a_plain_and_quick_level_is_evaluated_here(kind, solver, forgetful, monkeypatch):
    program = solver.program
    level = {
        "factory": lambda: inverse(solver.scaled),
        "outside": inverse(lambda theta: solver.scaled(theta) if program else None),
        "outside, by name": inverse(solver.beside_a_program),
        "slow": inverse(solver.scaled),
    }[kind]
    if kind == "slow":
        monkeypatch.setattr("mlmc_dask.levels.model.perf_counter", itertools.count(0, 3).__next__)
    run(level, **TINY)
    assert not forgetful


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_draws_that_have_become_nan_can_be_read():
    level, leaps = ml.Density(lambda t: -0.5 * t[0] ** 2), ml.RandomWalk([1, 1e308])
    result = run(level, start=[0, 0], proposal=leaps, **SHORT)
    assert saying(result, "Nothing constrains theta[1]:")
    assert np.isnan(result.posterior["theta"]).any()
