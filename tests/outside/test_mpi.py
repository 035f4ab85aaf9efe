"""Groups of real MPI ranks."""

import os
import runpy
import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from functools import partial
from multiprocessing import AuthenticationError
from pathlib import Path

import numpy as np
import psutil
import pytest
from outside.processes import (
    StandardNormal,
    assert_all_end,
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
from mlmc_dask.outside.rendezvous import Listener, connect

pytestmark = pytest.mark.cluster

EXAMPLE = Path(__file__).parents[2] / "examples" / "mpi_model.py"
THETA = np.array([0.3, -0.2])


def split_sum(folder, before=lambda comm, theta: None):
    """A factory in which rank r holds theta[r], and only rank 0 gets the results."""

    def factory(comm):
        sign(folder)

        def forward(theta):
            before(comm, theta)
            return comm.gather(2 * theta[comm.rank])

        return ml.InverseProblem(
            forward,
            prior=StandardNormal(),
            data=[1.0, -1.0],
            noise_std=1,
            qoi=lambda theta: comm.reduce(theta[comm.rank] ** 2),
            gradient=lambda theta, weights: comm.gather(2 * weights[comm.rank]),
        )

    return factory


def assert_right(model):
    value, solution = model.evaluate(THETA)
    misfit = np.array([1.0, -1.0]) - 2 * THETA
    assert value == pytest.approx(stats.norm.logpdf([*THETA, *misfit]).sum())
    assert model.qoi(THETA, solution) == pytest.approx([THETA @ THETA])
    assert model.gradient(THETA, solution) == pytest.approx(2 * misfit - THETA)


def test_ranks_work_in_lock_step_sleep_when_idle_and_open_no_port(tmp_path, capfd):
    factory = split_sum(tmp_path, lambda comm, theta: print(f"hello from {comm.rank}"))
    with opened(ml.Parallel(factory, ranks=2)) as model:
        for _ in range(10):
            assert_right(model)
        ranks = [psutil.Process(pid) for pid in signed(tmp_path)]
        assert len(ranks) == 2
        for rank in ranks:  # one that spins or polls is for ever being switched in and out

            def undisturbed(rank=rank):
                before = rank.num_ctx_switches()
                time.sleep(0.2)
                return rank.status() == psutil.STATUS_SLEEPING and rank.num_ctx_switches() == before

            wait_until(undisturbed, "the rank sleeps")
        for process in [*ranks, ranks[0].parent()]:
            assert process.net_connections("inet") == []
    assert_all_end(signed(tmp_path))
    assert capfd.readouterr().out.count("hello from 1") == 10


@pytest.mark.parametrize("culprit", [0, 1])
def test_an_exception_on_one_rank_comes_back_with_its_traceback(tmp_path, culprit):
    def check_mesh(comm, theta):
        if theta[0] > 5 and comm.rank == culprit:
            raise ValueError("negative volume")
        comm.Barrier()

    with opened(ml.Parallel(split_sum(tmp_path, check_mesh), ranks=2)) as model:
        words = rf"(?s)on rank {culprit} of 2.*in check_mesh.*ValueError: negative volume"
        with pytest.raises(ml.ModelError, match=words):
            model.evaluate(np.array([9.0, 0.0]))
        assert_all_end(signed(tmp_path))
        assert_right(model)


def test_a_message_that_a_failed_rank_never_received_cannot_reach_the_next_call(tmp_path):
    def fail_on_the_receiver(comm, theta):
        if theta[0] > 5 and comm.rank == 0:
            raise ValueError("rank 1 has sent its part, and returns as if all were well")

    level = ml.Parallel(split_sum(tmp_path, fail_on_the_receiver), ranks=2)
    with opened(level, reject_errors=True) as model:
        assert model.evaluate(np.array([9.0, 9.0])) == (-np.inf, None)
        assert_right(model)


def test_the_group_outlives_an_exception_that_all_ranks_raise(tmp_path):
    def diverge(comm, theta):
        if theta[0] > 5:
            raise ArithmeticError("diverged")

    with opened(ml.Parallel(split_sum(tmp_path, diverge), ranks=2), reject_errors=True) as model:
        assert model.evaluate(np.array([9.0, 0.0])) == (-np.inf, None)
        assert_right(model)
    assert len(signed(tmp_path)) == 2


def test_a_factory_that_fails_on_one_rank_leaves_no_rank(tmp_path):
    def factory(comm):
        sign(tmp_path)
        comm.Barrier()
        if comm.rank == 1:
            raise FileNotFoundError("part 1 of the mesh")
        comm.Barrier()

    with pytest.raises(FileNotFoundError, match="part 1 of the mesh"):
        ml.Parallel(factory, ranks=2)()
    assert_all_end(signed(tmp_path))


def test_a_dead_rank_is_replaced_and_a_deadly_parameter_is_named(tmp_path):
    def die(comm, theta):
        if theta[0] > 5 and comm.rank == 1:
            os.kill(os.getpid(), signal.SIGKILL)

    with opened(ml.Parallel(split_sum(tmp_path, die), ranks=2)) as model:
        rank = psutil.Process(signed(tmp_path)[1])
        shared = [area.path for area in rank.memory_maps() if area.path.startswith("/dev/shm")]
        rank.kill()
        assert_right(model)
        with pytest.raises(ml.ModelError, match=r"(?s)theta = \[9.0, 0.0\].*2 ranks died"):
            model.evaluate(np.array([9.0, 0.0]))
    assert len(signed(tmp_path)) == 2 * 4
    assert shared and not any(map(os.path.exists, shared))
    assert_all_end(signed(tmp_path))


def test_a_deadlock_meets_the_time_limit(tmp_path):
    def deadlock(comm, theta):
        if theta[0] > 5:
            comm.recv(source=1 - comm.rank)

    with opened(with_time_limit(ml.Parallel(split_sum(tmp_path, deadlock), ranks=2), 2)) as model:
        with pytest.raises(ml.ModelError, match="time limit of 2 s"):
            model.evaluate(np.array([9.0, 0.0]))
        assert_all_end(signed(tmp_path))
        assert_right(model)


@pytest.mark.parametrize("wrapper", ["", "setsid --wait"])
def test_no_rank_outlives_a_killed_worker(tmp_path, wrapper):
    """Also if the launcher takes the ranks out of the worker's reach, as Hydra and srun do."""
    launcher = Path(sys.executable).with_name("mpiexec.gforker")
    script = f"""
import ctypes, sys
import mlmc_dask as ml
from outside.processes import sign
folder = sys.argv[1]
stuck = lambda theta: (sign(folder), ctypes.PyDLL(None).sleep(600))
launcher = [{str(launcher)!r}, "-n", "{{ranks}}", *{wrapper!r}.split()]
ml.Parallel(lambda comm: ml.Density(stuck), ranks=2, launcher=launcher)().log_density([0.0])
"""
    kill_worker_in_mid_call(script, tmp_path, processes=2)


def test_the_port_for_ranks_on_other_nodes_admits_only_those_with_the_key():
    with closing(Listener(1, ("127.0.0.1",))) as listener, ThreadPoolExecutor(1) as threads:
        address, key = listener.contact
        assert address[0] == "127.0.0.1"
        stale = threads.submit(connect, [address, "00" * 32], "calls")
        assert listener.accept() is None
        assert isinstance(stale.exception(), AuthenticationError)
        rank = threads.submit(connect, [address, key], "calls")
        purpose, connection = listener.accept()
        rank.result().send("hello")
        assert (purpose, connection.recv()) == ("calls", "hello")


def test_a_launcher_of_another_mpi_library_is_noticed(tmp_path):
    launcher = ["sh", "-c", '"$@" & "$@"; wait', "{ranks}"]  # each copy is alone in its world
    with pytest.raises(ValueError, match="communicator of size 1, but ranks=2"):
        ml.Parallel(split_sum(tmp_path), ranks=2, launcher=launcher)()


@pytest.mark.parametrize("ranks", [2, 3])
def test_the_example_solver_agrees_with_its_serial_solution(ranks):
    example = runpy.run_path(str(EXAMPLE))
    data, n = example["measurements"](), example["FINE"]
    serial = Model(example["serial_level"](data, n), 1)
    factory = partial(example["decomposed_level"], data=data, n=n)
    with opened(ml.Parallel(factory, ranks=ranks)) as model:
        for theta in [np.array([0.5, 1.0, -0.7]), np.zeros(3)]:
            (_, whole), (_, strips) = serial.evaluate(theta), model.evaluate(theta)
            expected = serial.problem.predictions(whole)
            assert model.problem.predictions(strips) == pytest.approx(expected, rel=1e-9)
            assert model.qoi(theta, strips) == pytest.approx(serial.qoi(theta, whole), rel=1e-9)
    # With k = 1 this is the torsion of a square bar, whose centre value has a series.
    odd = np.arange(1, 40, 2)
    centre = 1 / 8 - 4 / np.pi**3 * np.sum((-1) ** (odd // 2) / odd**3 / np.cosh(odd * np.pi / 2))
    assert expected[4] == pytest.approx(centre, rel=2e-3)


def test_the_example_runs_and_recovers_the_truth():
    output = subprocess.run(
        [sys.executable, EXAMPLE], check=True, stdout=subprocess.PIPE, text=True
    )
    estimate, truth = (line.split(": ")[1] for line in output.stdout.splitlines()[-2:])
    # Nine sensors fix the integral to about 3 %.
    assert float(estimate.split()[0]) == pytest.approx(float(truth), rel=0.1)
