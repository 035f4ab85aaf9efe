"""Pools on a real SLURM, driven as a run drives them."""

import contextlib
import os
import signal
import socket
import ssl
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import psutil
import pytest
from cluster.support import (
    NO_DASHBOARD,
    assert_no_job_is_left,
    credentials,
    guards_of,
    slurm_jobs,
    wait_until,
)

from mlmc_dask.cluster.pools import Pool, Pools
from mlmc_dask.errors import ClusterError

pytestmark = pytest.mark.cluster


def workers(client):
    return sorted(w["name"] for w in client.scheduler_info(n_workers=-1)["workers"].values())


def tls_version(address, ca_file, *certificate):
    """That of a connection to one of the run's servers, once it has begun Dask's own handshake."""
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.check_hostname = False
    context.load_verify_locations(ca_file)
    if certificate:
        context.load_cert_chain(*certificate)
    host, port = address.removeprefix("tls://").split(":")
    with context.wrap_socket(socket.create_connection((host, port), 60)) as line:
        if not line.recv(1):
            raise ConnectionResetError
        return line.version()


def test_workers_on_other_hosts_use_tls_see_our_modules_and_follow_the_load(slurm, monkeypatch):
    home = slurm / """a b 'c' "d" $(touch hacked) %j"""
    (home / "lib").mkdir(parents=True)
    (home / "lib" / "my_solver.py").write_text("ANSWER = 42")
    monkeypatch.chdir(home)
    monkeypatch.syspath_prepend(home / "lib")

    def look_around():
        import my_solver
        import numpy  # noqa: F401
        import threadpoolctl

        threads = {pool["num_threads"] for pool in threadpoolctl.threadpool_info()}
        return my_solver.ANSWER, threads, os.getcwd(), socket.gethostname()

    pools = Pools("slurm", [Pool(cores=8, evaluations=1, memory="1GB", max_jobs=2)])._backend()
    try:
        client = pools.connect(1)
        wait_until(
            lambda: len(workers(client)) == 2, "jobs", lambda: pools.follow_load([5], set(), [0])
        )
        seen = client.run(look_around)
        assert sorted(seen.values()) == [(42, {1}, str(home), node) for node in ("node1", "node2")]
        scheduler, (ca_file, cert, key) = client.scheduler.address, credentials(home)
        assert scheduler.startswith(f"tls://{socket.gethostbyname('login')}:")
        for address in [scheduler, *seen]:
            assert tls_version(address, ca_file, cert, key) in ("TLSv1.2", "TLSv1.3")
            with pytest.raises((ssl.SSLError, ConnectionError)):
                tls_version(address, ca_file)
        sockets = psutil.Process().net_connections()
        listening = {f"{c.laddr.ip}:{c.laddr.port}" for c in sockets if c.status == "LISTEN"}
        assert [f"tls://{a}" for a in listening if not a.startswith("127.")] == [scheduler]
        assert client.dashboard_link.startswith("http://127.0.0.1:")
        assert len(list(home.glob("mlmc-dask-logs/*/level0-job?.log"))) == 2

        idle, busy = workers(client)
        wait_until(
            lambda: len(slurm_jobs(home)) == 1,
            "a release",
            lambda: pools.follow_load([0], {busy}, [0]),
        )
        assert workers(client) == [busy]
        assert pools.seconds_left(idle) == 0
        assert 0 < pools.seconds_left(busy) < 29 * 60
    finally:
        pools.close()
    assert_no_job_is_left(home)
    assert not credentials(slurm)
    assert not list(slurm.rglob("hacked"))


def test_pools_that_cannot_work_are_reported(slurm):
    faults = [
        ("slurm", {"queue": "nosuch"}, ["invalid partition specified: nosuch", "job3.sh"], 0),
        ("pbs", {"queue": "nosuch"}, ["invalid partition specified: nosuch"], 0),
        ("slurm", {"cores": 64}, ["PENDING (PartitionConfig)"], 3),
        ("slurm", {"python": "/no/python"}, ["FAILED", "job3.log", "/no/python: No such"], 3),
        ("pbs", {"python": "/no/python"}, ["job_state = C", "job3.log", "/no/python: No"], 3),
    ]

    def error_of(pools):
        with pytest.raises(ClusterError) as caught:
            wait_until(lambda: False, "an error", lambda: pools.follow_load([1], set(), [0]))
        return str(caught.value)

    # All at once, because each spends its time waiting between tries.
    with contextlib.ExitStack() as stack, ThreadPoolExecutor(len(faults)) as threads:
        errors = []
        for case, (system, options, _, _) in enumerate(faults):
            shared = {"cores": 1, "memory": "1GB", "job_name": f"case{case}"}
            pools = Pools(
                system, [Pool(**options)], scheduler_options=NO_DASHBOARD, **shared
            )._backend()
            stack.callback(pools.close)
            pools.connect(1)
            errors.append(threads.submit(error_of, pools))
    names = [job["name"] for job in slurm_jobs(slurm, "all")]
    for case, (_, _, words, submitted) in enumerate(faults):
        for text in words:
            assert text in errors[case].result()
        assert names.count(f"case{case}") == submitted
    assert_no_job_is_left(slurm)


CLIENT = f"""
import time
from mlmc_dask.cluster.pools import Pool, Pools
late = Pool(job_extra_directives=["--begin=now+1hour"])
pools = Pools("slurm", [Pool(), late], cores=1, memory="1GB", scheduler_options={NO_DASHBOARD})
pools = pools._backend()
pools.connect(2).wait_for_workers(1)
while "BeginTime" not in pools.waiting_for():
    time.sleep(0.1)
print("ready", flush=True)
time.sleep(600)
"""


@pytest.mark.parametrize("guard_too", [False, True])
def test_no_job_outlives_a_killed_client(guard_too, slurm):
    command = [sys.executable, "-c", CLIENT]
    with subprocess.Popen(command, stdout=subprocess.PIPE, start_new_session=True) as client:
        try:
            assert client.stdout.readline() == b"ready\n"
            running, pending = slurm_jobs(slurm)
            assert (running["state"], pending["state"]) == ("RUNNING", "PENDING")
            assert credentials(slurm)
            if guard_too:  # as when the client's machine goes down
                (guard,) = guards_of(client.pid)
                client.send_signal(signal.SIGSTOP)
                guard.kill()
        finally:
            os.killpg(client.pid, signal.SIGKILL)
    if guard_too:
        try:
            wait_until(lambda: slurm_jobs(slurm) == [pending], "the worker to end its job")
        finally:
            subprocess.run(["scancel", pending["id"]], check=True)
    else:
        wait_until(lambda: not slurm_jobs(slurm), "the jobs to be cancelled")
        assert not credentials(slurm)
