"""Clusters that adapt, and clusters of hundreds of workers."""

import contextlib
import subprocess
import sys
import time

import pytest
from support.models import assert_same_run, normal, run
from support.processes import dask_client, hooked, left_on_scheduler, script, wait_until

import mlmc_dask as ml
from mlmc_dask.runtime.adaptive import Sizing

pytestmark = pytest.mark.filterwarnings("ignore::mlmc_dask.SamplingWarning")


def test_workers_are_spared_after_a_lull_and_taken_back_at_once():
    sizing, threads = Sizing(now=0), {"a": 2, "b": 2, "c": 2}

    def follow(wanted, start, end):
        times = [tick / 2 for tick in range(2 * start, 2 * end)]
        return [sizing.follow(wanted, threads, {"a"}, [0.1], now) for now in times][-1]

    assert (follow(6, 0, 20), sizing.leaving) == (6, set())
    assert (follow(1, 20, 25), sizing.leaving) == (6, set())
    assert (follow(1, 25, 50), sizing.leaving) == (1, {"b", "c"})
    follow(4, 50, 51)
    assert len(sizing.leaving) == 1


@pytest.mark.slow
def test_an_adaptive_cluster_grows_and_shrinks_with_the_run(tmp_path):
    def wait_for_the_test(theta):
        """Slow until the cluster has grown. Then one call waits until it has shrunk."""
        if not (tmp_path / "grown").exists():
            time.sleep(0.02)
            return
        with contextlib.suppress(FileExistsError):
            (tmp_path / "held").touch(exist_ok=False)
            while not (tmp_path / "shrunk").exists():
                time.sleep(0.05)

    options = {"samples": 40_000, "chains": 4, "start": 0.0, "burn_in": 0, "seed": 1}
    options |= {"progress": False}
    with dask_client(0, processes=False, protocol="tcp") as client:
        scheduler = client.cluster.scheduler
        client.cluster.adapt(minimum=0, maximum=6, interval="200ms")
        running = ml.submit(hooked(normal(0, 1), wait_for_the_test), client=client, **options)
        try:
            wait_until(lambda: len(scheduler.workers) >= 4)
            (tmp_path / "grown").touch()
            wait_until(lambda: len(scheduler.workers) <= 2)
            assert not running.done()
        finally:
            for name in "grown", "shrunk":
                (tmp_path / name).touch()
        assert_same_run(running.result(), run(normal(0, 1), **options))
        wait_until(lambda: not scheduler.workers and not left_on_scheduler(client))
        assert scheduler.handlers["adaptive_target"].__self__ is scheduler


WORKERS = """
import asyncio, resource, sys
import dask
from distributed import Worker
from mlmc_dask.runtime.local import QUIET

async def main():
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "dashboard": False}
    for _ in range(int(sys.argv[2])):
        await Worker(sys.argv[1], nthreads=1, memory_limit=0, heartbeat_interval="60s", **options)
        await asyncio.sleep(0.05)
    await asyncio.Event().wait()

resource.setrlimit(resource.RLIMIT_NOFILE, 2 * resource.getrlimit(resource.RLIMIT_NOFILE)[1:])
dask.config.set({**QUIET, "distributed.admin.system-monitor.interval": "1h"})
dask.config.set({"distributed.admin.tick.interval": "1h", "distributed.comm.timeouts.connect": 300})
asyncio.run(main())
"""

CLIENT = """
    import os, resource, sys
    import mlmc_dask as ml
    from support.models import normal
    from support.processes import dask_client, steps, wait_until

    workers, soft, hard = map(int, sys.argv[1:])
    hard = hard or resource.getrlimit(resource.RLIMIT_NOFILE)[1]
    resource.setrlimit(resource.RLIMIT_NOFILE, (soft, hard))
    with dask_client(0) as client:
        running = ml.submit(
            normal(0, 1), 1e9, chains=1, start=0.0, burn_in=10, client=client, store="run.zarr",
            progress=False,
        )
        wait_until(lambda: running.status()["waiting_for"])
        print(client.scheduler.address, flush=True)
        level = lambda: running.status()["levels"][0]
        wait_until(lambda: running.done() or level()["workers"] == workers, 800)
        wait_until(lambda: running.done() or steps(running) > 100)
        print("workers", level()["workers"], "open", len(os.listdir("/dev/fd")))
        running.stop()
        print("status", running.result().status, flush=True)
        os._exit(0)
"""


def run_under_limits(folder, workers, soft, hard=0):
    """The scheduler is in the client's process, as with Pools. The workers share another."""
    with script(folder, CLIENT, workers, soft, hard) as client:
        # On a busy machine, a warning of Dask's may come first.
        address = next(line for line in client.stdout if line.startswith("tcp://")).strip()
        command = [sys.executable, "-c", WORKERS, address, str(workers)]
        with subprocess.Popen(command, stderr=subprocess.DEVNULL) as others:
            try:
                return client.communicate()[0]
            finally:
                others.kill()


@pytest.mark.slow
def test_300_workers_under_a_soft_limit_of_1024_descriptors(tmp_path):
    output = run_under_limits(tmp_path, 300, soft=1024)
    assert "status stopped" in output, output
    assert int(output.partition("workers 300 open ")[2].split()[0]) > 1024
    assert ml.open_run(tmp_path / "run.zarr").posterior.sizes["draw"] > 0


@pytest.mark.slow
def test_a_hard_limit_is_named_before_it_is_reached(tmp_path):
    output = run_under_limits(tmp_path, 44, soft=256, hard=256)
    assert output.count("half of its limit of 256 open files") == 1, output
    assert "status stopped" in output
