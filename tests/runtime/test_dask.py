"""Runs on real Dask processes."""

import ctypes
import os
import signal
import threading
import time

import dask
import numpy as np
import pytest
from support.models import (
    SETTINGS,
    assert_same_run,
    linear,
    normal,
    run,
    three_levels,
    with_gradient,
)
from support.processes import dask_client, hooked, left_on_scheduler, script, steps, wait_until

import mlmc_dask as ml

pytestmark = pytest.mark.filterwarnings("ignore::mlmc_dask.SamplingWarning")

TINY = {**SETTINGS, "samples": [1, 1, 24], "burn_in": [8, 2, 1]}
ENDLESS = {**SETTINGS, "samples": 1e9}


@pytest.fixture(scope="module")
def client():
    with dask_client(3) as client:
        yield client


def test_three_workers_give_the_in_process_draws_and_leave_nothing(client, unbroken):
    assert_same_run(ml.sample(three_levels(), client=client, **SETTINGS), unbroken)
    wait_until(lambda: not left_on_scheduler(client))


def test_hamiltonian_paths_give_the_in_process_draws_and_solves(client):
    options = {"samples": [400, 40], "seed": 1, "progress": False}
    result, alone = (
        ml.sample(with_gradient(), client=client, **options),
        run(with_gradient(), **options),
    )
    assert_same_run(result, alone)
    assert result.terms["evaluations"].equals(alone.terms["evaluations"])


def test_a_learnt_level_gives_the_in_process_draws(client):
    levels = [ml.Surrogate(), linear().problem]
    options = {"tolerance": 0.05, "costs": [1e-3, 1], "seed": 1, "progress": False}
    assert_same_run(ml.sample(levels, client=client, **options), run(levels, **options))


def test_samples_cross_a_queue_between_processes(client, tmp_path):
    def logged(number, level):
        def log(theta):
            with open(tmp_path / f"{number}-{os.getpid()}", "a") as file:
                print(theta.tobytes().hex(), file=file)

        return hooked(level, log)

    def count_queue_traffic(dask_scheduler):
        put, dask_scheduler.sent = dask_scheduler.handlers["queue_put"], []

        async def counting_put(name=None, key=None, data=None, client=None, timeout=None):
            dask_scheduler.sent.append((name, data))
            await put(name=name, key=key, data=data, client=client, timeout=timeout)

        dask_scheduler.handlers["queue_put"] = counting_put

    client.run_on_scheduler(count_queue_traffic)
    levels = [logged(number, level) for number, level in enumerate(three_levels())]
    result = ml.sample(levels, client=client, balance=False, **TINY)
    assert_same_run(result, run(three_levels(), **TINY))

    last = result.posterior["theta"].values[0, -1].tobytes()
    solved_in = {
        tuple(file.name.split("-")) for file in tmp_path.iterdir() if last.hex() in file.read_text()
    }
    assert {level for level, _ in solved_in} == {"0", "1", "2"}
    assert len({pid for _, pid in solved_in} - {str(os.getpid())}) == 3
    carriers = {
        name for name, data in client.cluster.scheduler.sent if data and last in bytes(data)
    }
    assert len(carriers) >= 3  # the Queues of two finer levels' workers, and the one back


@pytest.mark.slow
def test_two_runs_share_a_cluster_and_stop_cleanly(client, unbroken):
    endless = ml.submit(three_levels(), client=client, **ENDLESS)
    wait_until(lambda: steps(endless) > 200)
    assert_same_run(ml.sample(three_levels(), client=client, **SETTINGS), unbroken)
    assert client.submit(abs, -3).result() == 3
    assert not endless.done()
    with pytest.raises(TimeoutError):
        endless.result(timeout=0.01)
    endless.stop()
    assert endless.result().status == "stopped"
    assert endless.result().posterior.sizes["draw"] > 0
    wait_until(lambda: not left_on_scheduler(client))


def test_current_client_is_the_default_and_factories_run_once_per_worker(client, tmp_path):
    def factory():
        with open(tmp_path / "built", "a") as file:
            print(os.getpid(), file=file)
        lock = threading.Lock()  # which no pickle can carry
        return ml.Density(lambda theta: -0.5 * theta @ theta - lock.locked())

    with client.as_current():
        ml.sample([factory], samples=20_000, burn_in=100, start=[0.0], progress=False)
    builders = (tmp_path / "built").read_text().split()
    assert len(builders) == len(set(builders))
    assert set(map(int, builders)) <= set(client.run(os.getpid).values())


def test_exception_on_a_worker_comes_with_the_users_traceback(client):
    def solver_of_mine(theta):
        return -0.5 * theta[0] ** 2 if theta[0] < 2 else 1 // 0

    with pytest.raises(ml.ModelError) as caught:
        ml.sample(ml.Density(solver_of_mine), 1e5, start=0.0, client=client, progress=False)
    for words in ("level 0", "test_dask.py", "solver_of_mine", "else 1 // 0", "ZeroDivisionError"):
        assert words in str(caught.value)
    assert caught.value.theta[0] >= 2


def test_module_missing_on_the_workers_is_named(client, tmp_path, monkeypatch):
    (tmp_path / "only_here.py").write_text("def log_density(theta):\n    return 0.0\n")
    monkeypatch.syspath_prepend(tmp_path)
    import only_here

    with pytest.raises(ml.ClusterError, match="only_here"):
        ml.sample(ml.Density(only_here.log_density), 10, start=0.0, client=client, progress=False)


@pytest.mark.slow
def test_killed_client_leaves_nothing_on_the_scheduler(client, tmp_path):
    text = """
        import sys
        import mlmc_dask as ml
        from support.models import SETTINGS, three_levels
        SETTINGS["samples"] = 1e9
        ml.sample(three_levels(), client=sys.argv[1], store="run.zarr", **SETTINGS)
    """
    with script(tmp_path, text, client.scheduler.address) as process:
        wait_until(lambda: (tmp_path / "run.zarr/posterior").exists())
        assert left_on_scheduler(client)
        process.kill()
    wait_until(lambda: not left_on_scheduler(client))


@pytest.mark.slow
def test_run_says_what_it_waits_for_and_uses_workers_as_they_come_and_retire(
    unbroken, capsys, monkeypatch
):
    monkeypatch.setattr("mlmc_dask.views.progress._PATIENCE_SECONDS", 0.1)
    levels = [*three_levels()[:2], hooked(three_levels()[2], lambda theta: time.sleep(0.06))]
    with dask_client(0, processes=False, protocol="tcp", threads_per_worker=2) as client:
        running = ml.submit(levels, client=client, **SETTINGS)
        wait_until(lambda: "Waiting for workers" in capsys.readouterr().err)
        assert client.scheduler.address in running.status()["waiting_for"]
        client.cluster.scale(1)
        wait_until(lambda: steps(running) > 10)
        first = list(client.nthreads())
        client.cluster.scale(2)
        client.wait_for_workers(2)
        client.retire_workers(first)
        assert not running.done()
        assert_same_run(running.result(), unbroken)


@pytest.mark.slow
def test_model_that_holds_the_gil_is_not_taken_for_dead(tmp_path):
    def hold_once(theta):
        with open(tmp_path / "pids", "a") as file:
            print(os.getpid(), file=file)
            first = file.tell() < 9
        if first:
            ctypes.PyDLL(None).sleep(8)  # Dask waits for at least ten heartbeats of 0.5 s

    with dask.config.set({"distributed.scheduler.worker-ttl": "1s"}), dask_client(1) as client:
        ml.sample(
            hooked(normal(0, 1), hold_once), 8, burn_in=0, start=0.0, client=client, progress=False
        )
        assert client.cluster.scheduler.worker_ttl == 1
    assert len(set((tmp_path / "pids").read_text().split())) == 1


@pytest.mark.slow
def test_script_without_guard_on_one_local_worker_cleans_up(tmp_path, unbroken):
    text = """
        import os, psutil, threadpoolctl
        import mlmc_dask as ml
        from support.models import SETTINGS, three_levels

        print("script begins")
        def checked(level):
            threads = {pool["num_threads"] for pool in threadpoolctl.threadpool_info()}
            parent = psutil.Process().parent()
            sockets = [c for p in (parent, *parent.children()) for c in p.net_connections()]
            print("worker", os.getpid(), threads, {c.laddr.ip for c in sockets})
            return ml.Density(lambda theta: level.log_density(theta))

        levels = [lambda level=level: checked(level) for level in three_levels()]
        ml.sample(levels, workers=1, store="run.zarr", **{**SETTINGS, "progress": True})
        print("children", psutil.Process().children())
    """
    with script(tmp_path, text) as process:
        output = process.communicate()[0]
    assert process.returncode == 0, output
    assert output.count("script begins") == 1
    assert output.count("{1} {'127.0.0.1'}") == 3
    assert "children []" in output
    assert "level 2 100%" in output
    assert "Traceback" not in output
    assert_same_run(ml.open_run(tmp_path / "run.zarr"), unbroken)


@pytest.mark.slow
def test_workers_killed_again_and_again_change_no_draw(unbroken, tmp_path):
    calls = []

    def kill_now_and_then(theta):
        calls.append(theta)
        deaths = len(list(tmp_path.iterdir()))
        if deaths < 5 and len(calls) > 4 + 3 * deaths:  # Dask itself gives up at the fourth
            (tmp_path / str(os.getpid())).touch()
            os.kill(os.getpid(), signal.SIGKILL)

    levels = [*three_levels()[:2], hooked(three_levels()[2], kill_now_and_then)]
    result = ml.sample(levels, workers=2, **SETTINGS)
    assert_same_run(result, unbroken)
    assert result.trace.attrs["lost_workers"] == len(list(tmp_path.iterdir())) >= 5


@pytest.mark.parametrize("on_error", ["raise", "reject"])
@pytest.mark.slow
def test_parameter_that_kills_its_worker_is_named(on_error):
    options = {
        "samples": 300,
        "burn_in": 0,
        "chains": 1,
        "start": 0.0,
        "seed": 1,
        "progress": False,
    }
    deadly = run(normal(0, 1), **options).posterior["theta"].values[0, 200]

    def crash(theta):
        if theta == deadly:
            os._exit(1)

    level = hooked(normal(0, 1), crash)
    if on_error == "reject":
        result = ml.sample(level, workers=2, on_error="reject", **options)
        assert deadly not in result.posterior["theta"].values
        assert result.summary()["errors"][0] == 1
        return
    with pytest.raises(ml.ModelError, match="killed its worker") as caught:
        ml.sample(level, workers=2, **options)
    np.testing.assert_array_equal(caught.value.theta, deadly)
