"""Levels in a process of their own: the same problem, a time limit, and nothing left behind."""

import os
import pickle
import signal
import sys
import threading
import time
import weakref

import numpy as np
import pytest
import xarray as xr
from outside.processes import (
    StandardNormal,
    assert_all_end,
    is_running,
    kill_worker_in_mid_call,
    opened,
    sign,
    signed,
    wait_until,
)
from scipy import stats

import mlmc_dask as ml
from mlmc_dask.levels.model import Model
from mlmc_dask.outside.hosted import with_time_limit

THETA = np.array([0.3, -0.2])


def test_an_inverse_problem_is_the_same_when_hosted():
    matrix = np.array([[1.0, 2.0], [0.5, -1.0], [3.0, 0.0]])
    like = xr.DataArray([0.0, 0.0], coords={"gauge": ["a", "b"]}, attrs={"units": "m"})
    problem = ml.InverseProblem(
        lambda rows: [None if row[0] > 5 else {"u": matrix @ row} for row in rows],
        prior=[stats.norm(0, 1), stats.uniform(-1, 2)],
        data=[0.1, 0.2, 0.3],
        noise_cov=np.eye(3) + 0.3,
        observe=lambda solution: solution["u"],
        qoi=lambda theta, solution: like + solution["u"][:2],
        gradient=lambda theta, weights: matrix.T @ weights,
        batched=True,
        parameters=["slope", "offset"],
    )
    local, thetas = Model(problem, 1), [THETA, np.array([9.0, 0.0]), -THETA]
    with opened(with_time_limit(problem, 60)) as hosted:
        assert vars(problem).keys() - {"_given", "naming"} <= vars(hosted.problem).keys()
        ours, theirs = local.traits(), hosted.traits()
        for field in ["kind", "digests", "parameters", "has_qoi", "has_gradient", "batched"]:
            assert getattr(theirs, field) == getattr(ours, field)
        here, there = local.evaluate_many(thetas), hosted.evaluate_many(thetas)
        assert [value for value, _ in there] == [value for value, _ in here]
        assert there[1] == (-np.inf, None)
        for i in (0, 2):
            a, b = (thetas[i], here[i][1]), (thetas[i], there[i][1])
            np.testing.assert_array_equal(hosted.qoi(*b), local.qoi(*a))
            np.testing.assert_array_equal(hosted.gradient(*b), local.gradient(*a))
        assert hosted.problem.log_density(THETA) == problem.log_density(THETA)
        xr.testing.assert_identical(hosted.problem.qoi(THETA), problem.qoi(THETA))


def test_solutions_stay_remote_while_needed_and_are_solved_again_only_if_lost():
    def factory():
        class Field:
            def __reduce__(self):
                raise AssertionError("a solution must not travel")

        alive, solves = weakref.WeakSet(), []

        def forward(theta):
            field = Field()
            field.value = theta.sum()
            alive.add(field)
            solves.append(theta)
            return field

        return ml.InverseProblem(
            forward,
            prior=StandardNormal(),
            data=[0.0],
            noise_std=1,
            observe=lambda field: [field.value],
            qoi=lambda theta, field: [field.value, len(solves), len(alive), os.getpid()],
        )

    with opened(with_time_limit(factory, 60)) as model:
        _, first = model.evaluate(THETA)
        for step in range(20):
            model.evaluate(THETA + step)
        *seen, pid = model.qoi(THETA, first)
        assert seen == [THETA.sum(), 21, 1]
        assert model.qoi(THETA, pickle.loads(pickle.dumps(first)))[1] == 22
        os.kill(int(pid), signal.SIGKILL)
        assert model.qoi(THETA, first)[:2].tolist() == [THETA.sum(), 1]


def test_a_forward_problem_keeps_its_kind_and_the_users_import_path(tmp_path, monkeypatch):
    (tmp_path / "private_solver.py").write_text("def cube(theta):\n    return theta**3\n")
    with monkeypatch.context() as patch:
        patch.syspath_prepend(tmp_path)
        from private_solver import cube

        level = pickle.dumps(ml.Parallel(ml.ForwardProblem(cube, stats.norm([0, 0], 1))))
    del sys.modules["private_solver"]
    with opened(pickle.loads(level)) as model:
        assert model.traits().kind == "forward"
        np.testing.assert_array_equal(model.qoi(THETA, None), THETA**3)


def test_a_hung_model_is_killed_and_the_next_call_works(tmp_path):
    class Stateful:
        def __init__(self):
            time.sleep(0 if signed(tmp_path) else 0.6)  # building is not timed
            sign(tmp_path)

        def log_density(self, theta):
            while theta[0] > 5:
                pass
            self.square = theta @ theta
            return -self.square

        def qoi(self, theta):
            return self.square

        def close(self):
            (tmp_path / "closed").touch()

    with opened(with_time_limit(Stateful, 0.5)) as model:
        with pytest.raises(
            ml.ModelError, match=r"(?s)theta = \[9.0\].*time limit of 0.5 s"
        ) as caught:
            model.evaluate(np.array([9.0]))
        assert isinstance(caught.value.__cause__, TimeoutError)
        assert not is_running(*signed(tmp_path))
        assert model.qoi(THETA, None) == THETA @ THETA  # the new process lacks that solve
        assert model.evaluate(THETA)[0] == -THETA @ THETA
    assert len(signed(tmp_path)) == 2
    assert (tmp_path / "closed").exists()
    assert not any(map(is_running, signed(tmp_path)))


def test_errors_and_prints_come_back_and_the_process_lives_on(tmp_path, capfd):
    class Diverged(Exception):
        pass

    def noisy_solver(theta):
        sign(tmp_path)
        print("iteration 1", sys.stdin.read())
        os.write(1, b"\x00\x00\x00\x05binary")
        if theta[0] == 1:
            raise Diverged("residual grew")
        if theta[0] == 2:
            sys.exit(3)
        return np.zeros(5 if theta[0] == 3 else 2)

    problem = ml.InverseProblem(noisy_solver, stats.norm(0, 1), data=[0, 0], noise_std=1)
    with opened(with_time_limit(problem, 60)) as model:
        words = r'(?s)test_hosted.py", line \d+, in noisy_solver\s+raise Diverged.*: residual grew'
        with pytest.raises(ml.ModelError, match=words):
            model.evaluate(np.array([1.0]))
        model.reject_errors = True
        assert model.evaluate(np.array([2.0])) == (-np.inf, None)
        with pytest.raises(ml.ModelError, match=r"predictions of shape \(5,\)"):
            model.evaluate(np.array([3.0]))
        assert model.evaluate(np.zeros(1))[0] == pytest.approx(3 * stats.norm.logpdf(0))
    assert len(signed(tmp_path)) == 1
    assert capfd.readouterr().out.count("iteration 1") == 4


def test_a_parameter_that_always_crashes_is_named_after_three_tries(tmp_path):
    def crash(theta):
        sign(tmp_path)
        os.write(2, b"mesh is tangled\n")
        os._exit(7)

    words = r"(?s)theta = \[0.3, -0.2\].*exited with status 7.*mesh is tangled"
    with opened(ml.Parallel(ml.Density(crash))) as model, pytest.raises(ml.ModelError, match=words):
        model.evaluate(THETA)
    assert len(signed(tmp_path)) == 3


def test_a_model_that_cannot_be_built_again_is_no_reason_to_reject(tmp_path):
    def factory():
        sign(tmp_path)
        if len(signed(tmp_path)) > 1:
            raise OSError("no licence left")
        return ml.Density(lambda theta: os._exit(1))

    with (
        opened(ml.Parallel(factory), reject_errors=True) as model,
        pytest.raises(ml.ModelError, match="could not be built again: no licence left"),
    ):
        model.evaluate(THETA)
    assert not any(map(is_running, signed(tmp_path)))


def hanging(folder):
    return with_time_limit(ml.Density(lambda theta: (sign(folder), time.sleep(600))), 600)


def test_an_interrupt_in_mid_call_leaves_no_process(tmp_path):
    def interrupt():
        wait_until(lambda: signed(tmp_path), "the model runs")
        signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)

    problem = hanging(tmp_path)()
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        threading.Thread(target=interrupt, daemon=True).start()
        with pytest.raises(KeyboardInterrupt):
            problem.log_density(THETA)
    finally:
        signal.signal(signal.SIGINT, previous)
    assert not is_running(*signed(tmp_path))


def test_closing_from_another_thread_ends_a_call_without_a_restart(tmp_path):
    def close():
        wait_until(lambda: signed(tmp_path), "the model runs")
        problem.close()

    problem = hanging(tmp_path)()
    threading.Thread(target=close, daemon=True).start()
    with pytest.raises(ml.ModelError, match="closed during this evaluation"):
        Model(problem, 1).evaluate(THETA)
    assert_all_end(signed(tmp_path))


@pytest.mark.skipif(sys.platform != "linux", reason="elsewhere the host needs the GIL to notice")
@pytest.mark.cluster
def test_a_model_that_holds_the_gil_ends_with_its_killed_worker(tmp_path):
    script = """
import ctypes, sys
import mlmc_dask as ml
from outside.processes import sign
folder = sys.argv[1]
stuck = lambda theta: (sign(folder), ctypes.PyDLL(None).sleep(600))
ml.Parallel(ml.Density(stuck))().log_density([0.0])
"""
    kill_worker_in_mid_call(script, tmp_path, processes=1)


@pytest.mark.cluster
def test_threads_are_set_for_that_level_alone():
    def thread_counts(theta):
        import numba
        import threadpoolctl

        pools = threadpoolctl.threadpool_info()
        return [numba.get_num_threads(), *(pool["num_threads"] for pool in pools)]

    before = dict(os.environ)
    level = with_time_limit(
        ml.Parallel(ml.Density(lambda theta: 0.0, thread_counts), threads=3), 60
    )
    assert (level.ranks, level.threads) == (1, 3)
    with opened(level) as model:
        numba_threads, *pools = model.qoi(THETA, None)
    assert numba_threads == 3
    assert pools and min(pools) >= min(3, len(os.sched_getaffinity(0)))  # BLAS stops at the cores
    assert dict(os.environ) == before


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: ml.Parallel(lambda comm: None), "only with ranks=2 or more"),
        (lambda: ml.Parallel(lambda: None, ranks=2), "must take the communicator"),
        (lambda: ml.Parallel(ml.Density(sum), ranks=2), "must take the communicator"),
        (lambda: ml.Parallel(ml.Parallel(lambda: None)), "in one call"),
        (lambda: ml.Parallel(lambda: None, ranks=0), "ranks must be a whole number"),
        (lambda: ml.Parallel(lambda: None, threads=1.5), "threads must be a whole number"),
        (lambda: ml.Parallel(lambda: None, launcher=[]), "launcher is empty"),
        (lambda: ml.Parallel(lambda: None, launcher="/no/such")(), "'/no/such' cannot be run"),
        (lambda: ml.Parallel(lambda: None, launcher="false")(), "3 tries.*exited with status 1"),
        (lambda: with_time_limit(ml.Density(sum), 0), "time_limit must be one positive"),
        (lambda: with_time_limit(ml.Density(threading.Lock().acquire), 1), "builds the solver"),
    ],
)
def test_bad_arguments_are_explained(call, words):
    with pytest.raises((TypeError, ValueError), match=words):
        call()
