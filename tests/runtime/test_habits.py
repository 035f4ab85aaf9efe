"""What users' scripts and models do with processes works, or is told what to change."""

import multiprocessing
import os
import signal
import subprocess
import time

import psutil
import pytest
from support.processes import dask_client, script, wait_until

import mlmc_dask as ml

pytestmark = [
    pytest.mark.filterwarnings("ignore::mlmc_dask.SamplingWarning", "ignore:.*fork"),
    pytest.mark.timeout(300),
]

BRIEF = {"samples": 8, "start": 0.0, "chains": 1, "burn_in": 0, "progress": False}
FORK = multiprocessing.get_context("fork")


def density(habit):
    def log_density(theta):
        habit()
        return -0.5 * theta @ theta

    return ml.Density(log_density)


def test_children_of_a_model_die_of_sigterm_however_soon_it_comes():
    def start_and_end_a_child():
        child = FORK.Process(target=time.sleep, args=[30])
        child.start()
        child.terminate()
        child.join()
        assert child.exitcode == -signal.SIGTERM

    assert ml.sample(density(start_and_end_a_child), workers=0, **BRIEF).status == "finished"


def test_a_child_forked_during_a_submitted_run_exits():
    running = ml.submit(density(int), workers=0, **{**BRIEF, "samples": 1e9})
    child = FORK.Process(target=int)
    try:
        child.start()
        child.join(30)
        assert child.exitcode == 0
    finally:
        child.kill()
        running.stop()


@pytest.mark.slow
@pytest.mark.parametrize("client", ["None", "get_client()"])
def test_a_run_inside_the_only_task_thread(client):
    def fit():
        from distributed import get_client

        given = None if client == "None" else get_client()
        return [ml.sample(density(int), client=given, **BRIEF).status for _ in range(2)]

    with dask_client(1, processes=False, protocol="tcp") as dask, dask.as_current():
        assert dask.submit(fit).result(timeout=200) == ["finished"] * 2


@pytest.mark.slow
def test_a_model_under_a_nanny_may_use_a_pool():
    def use_a_pool():
        with multiprocessing.get_context("fork").Pool(1) as pool:
            assert pool.map(abs, [-1]) == [1]

    with dask_client(1) as client:
        assert ml.sample(density(use_a_pool), client=client, **BRIEF).status == "finished"
        wait_until(
            lambda: all(client.run(lambda: multiprocessing.current_process().daemon).values())
        )


@pytest.mark.slow
def test_on_a_local_worker_stdin_is_empty_and_no_child_outlives_the_worker(tmp_path):
    def read_fork_and_die_once():
        subprocess.run(["cat"], timeout=30, check=True)
        first = not list(tmp_path.iterdir())
        if not (child := os.fork()):
            time.sleep(600)  # with the worker's connections
            os._exit(0)
        (tmp_path / str(child)).touch()
        if first:
            os._exit(1)

    # A factory, since an object would be evaluated once in this process too.
    levels = [lambda: density(read_fork_and_die_once)]
    assert ml.sample(levels, workers=1, **BRIEF).status == "finished"
    children = {int(file.name) for file in tmp_path.iterdir()}
    assert len(children) > 1

    def alive():
        processes = psutil.process_iter(["status"])
        return [p for p in processes if p.pid in children and p.info["status"] != "zombie"]

    wait_until(lambda: not alive(), 30)


@pytest.mark.slow
def test_scripts_are_told_what_to_change(tmp_path):
    text = """
        import multiprocessing
        import mlmc_dask as ml

        Pool = multiprocessing.get_context("fork").Pool

        def square(x):
            return x * x

        def with_pool(theta):
            with Pool(1) as pool:
                return -0.5 * sum(pool.map(square, theta))

        def fit(log_density, **options):
            try:
                return ml.sample(ml.Density(log_density), 8, start=0.0, chains=1, burn_in=0,
                                 on_error="reject", progress=False, **options).status
            except Exception as error:
                return str(error).splitlines()[-1]

        def plain(theta):
            return -0.5 * theta @ theta

        print("1", fit(with_pool, workers=0))
        print("2", fit(with_pool, workers=1))
        with Pool(1) as pool:
            print("3", pool.apply(fit, [plain], {"workers": 1}))
            print("4", pool.apply(fit, [plain]))
            print("5", pool.apply(fit, [with_pool]))
    """
    with script(tmp_path, text) as process:
        output = process.communicate()[0]
    said = dict(line.split(" ", 1) for line in output.splitlines() if line[:1].isdigit())
    assert said["1"] == said["4"] == "finished"
    assert "move them to a module" in said["2"]
    assert "pass workers=0" in said["3"]
    assert "use ProcessPoolExecutor" in said["5"]
