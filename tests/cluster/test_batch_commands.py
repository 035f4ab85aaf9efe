"""Batch commands and a session's life, against shell scripts that stand in for the commands."""

import logging
import os
import stat
import subprocess
import sys
from contextlib import closing

import dask
import psutil
import pytest
from cluster.support import LOOPBACK, calls, credentials, guards_of, install_commands, wait_until

from mlmc_dask.cluster import fleet, guard
from mlmc_dask.cluster.batch import BatchError, Pbs, Slurm, Status
from mlmc_dask.cluster.pools import Pool, Pools
from mlmc_dask.errors import ClusterError

QSTAT = """Job Id: 11.head.example
    job_state = Q
    comment = Can Never Run: Insufficient amount of resource: nc
\tpus (R: 999 A: 8)

Job Id: 12.head.example
    job_state = R
    Resource_List.walltime = 02:00:00
"""

# A queue in which job 41 waits until it is cancelled.
WAITING = {
    "sbatch": 'rm -f "${0%/*}/scancel.calls"; echo 41',
    "squeue": '[ -e "${0%/*}/scancel.calls" ] || echo "41|PENDING|30:00|0:00|Priority"',
    "scancel": "",
}


@pytest.fixture
def commands(workdir, monkeypatch):
    def install(**bodies):
        install_commands(monkeypatch, workdir / "bin", **bodies)
        return workdir / "bin"

    return install


def test_slurm_answers_are_read(commands):
    folder = commands(
        sbatch="echo 'You have 300 hours left'; echo '17;other'",
        squeue="echo '17|RUNNING|1-00:00:00|1:05|None\n18|PENDING|5:00|0:00|PartitionConfig'",
        scancel="",
    )
    assert Slurm().submit("job.sh", "50%j.log") == "17;other"
    assert "--output=50%%j.log" in calls(folder, "sbatch")[0]
    assert Slurm().poll(["17;other", "18", "19"]) == {
        "17;other": Status("running", "RUNNING", 86400, 65),
        "18": Status("unrunnable", "PENDING (PartitionConfig)"),
    }
    Slurm().cancel(["17;other", "18"])
    assert calls(folder, "scancel") == ["--clusters=other 17", "18"]


def test_pbs_answers_are_read(commands):
    commands(qsub="echo 11.head", qstat=f"printf '%s' '{QSTAT}'; exit 153")
    assert Pbs().submit("job.sh", "log") == "11.head"
    statuses = Pbs().poll(["11.head", "12.head", "13.head"])
    assert statuses.keys() == {"11.head", "12.head"}
    assert statuses["11.head"].state == "unrunnable"
    assert "ncpus (R: 999 A: 8)" in statuses["11.head"].words
    assert statuses["12.head"] == Status("running", "job_state = R", 7200)


@pytest.mark.parametrize("system", [Slurm(), Pbs()])
def test_a_failed_poll_is_not_taken_for_an_empty_queue(system, commands):
    commands(**dict.fromkeys(("squeue", "qstat"), "echo 'cannot connect' >&2; exit 1"))
    with pytest.raises(BatchError, match="cannot connect"):
        system.poll(["1"])


def one_pool(**options):
    return Pools("slurm", [Pool(cores=1, memory="1GB")], scheduler_options=LOOPBACK, **options)


def test_a_session_is_private_reports_its_wait_and_leaves_nothing(commands, workdir):
    folder = commands(**WAITING)
    pools = one_pool()
    for _ in range(2):  # the same object serves a second run
        backend = pools._backend()
        try:
            with dask.config.set({"distributed.scheduler.idle-timeout": "1s"}):
                client = backend.connect(1)
            scheduler = client.cluster.scheduler
            assert scheduler.address.startswith("tls://127.0.0.1:")
            assert (scheduler.worker_ttl, scheduler.idle_timeout) == (None, None)
            files = credentials(workdir)
            assert [stat.S_IMODE(file.stat().st_mode) for file in files] == [0o600] * 3
            assert stat.S_IMODE(files[0].parent.stat().st_mode) == 0o700
            wait_until(lambda b=backend: "job 41, PENDING (Priority)" in b.waiting_for(), "a poll")
            assert "--host 127.0.0.1" in max(workdir.rglob("*.sh")).read_text()
        finally:
            backend.close()
        assert calls(folder, "scancel") == ["41"]
        assert not credentials(workdir)
        assert not guards_of(os.getpid())
    backend.close()


def test_a_second_run_cannot_take_or_close_pools_in_use(commands):
    commands(**WAITING)
    pools = one_pool(security=False)
    with closing(pools._backend()) as first:
        client = first.connect(1)
        for _ in range(2):
            with (
                closing(pools._backend()) as other,
                pytest.raises(ClusterError, match="another run"),
            ):
                other.connect(1)
        assert client.status == "running"


def test_a_larger_pool_stands_in_for_a_failed_one_but_not_a_smaller(commands, monkeypatch, caplog):
    monkeypatch.setattr(fleet, "TRIES_AT_FIRST", 1)
    refuse_bad = 'for f; do :; done; ! grep -q "p bad" "$f" || { echo "no partition" >&2; exit 1; }'
    commands(**{**WAITING, "sbatch": f"{refuse_bad}; echo 41"})

    def run(queues, condition):
        levels = [Pool(memory=f"{i + 1}GB", queue=queue) for i, queue in enumerate(queues)]
        pools = Pools("slurm", levels, cores=1, security=False, scheduler_options=LOOPBACK)
        backend = pools._backend()
        try:
            backend.connect(2)
            wait_until(condition, "the refusal", lambda: backend.follow_load([1, 1], set(), [0, 0]))
        finally:
            backend.close()

    with caplog.at_level(logging.WARNING):
        run(["bad", "good"], lambda: "level 1's does its work" in caplog.text)
    with pytest.raises(ClusterError, match=r"Level 1 can get no workers.*no partition"):
        run(["good", "bad"], lambda: False)


def test_a_machine_that_cannot_submit_says_so(workdir, monkeypatch):
    monkeypatch.setenv("PATH", str(workdir))
    with pytest.raises(ClusterError, match="sbatch is not on the PATH"):
        one_pool()._backend().connect(1)


def test_a_failed_start_leaves_no_credentials(commands, workdir):
    commands(**WAITING)
    pools = Pools("slurm", [Pool(cores=1, memory="1GB")], interface="nosuch0")
    with closing(pools._backend()) as backend, pytest.raises(ClusterError, match="nosuch0"):
        backend.connect(1)
    assert not credentials(workdir)
    assert not guards_of(os.getpid())


def test_a_job_is_cancelled_even_if_the_client_dies_while_submitting_it(commands, workdir):
    folder = commands(**{**WAITING, "sbatch": "until [ -e go ]; do sleep 0.05; done; echo 41"})
    (workdir / "secrets").mkdir()
    program = "import guard; guard.Guard('slurm', 'secrets').submit('job.sh', 'log')"
    env = {**os.environ, "PYTHONPATH": os.path.dirname(guard.__file__)}
    with subprocess.Popen([sys.executable, "-B", "-c", program], env=env) as client:
        wait_until(lambda: calls(folder, "sbatch"), "the submission")
        client.kill()
    (workdir / "go").touch()
    assert wait_until(lambda: calls(folder, "scancel"), "the cancellation") == ["41"]
    assert not (workdir / "secrets").exists()


def test_a_killed_guard_is_replaced_and_knows_the_jobs(commands):
    folder = commands(**WAITING)
    keeper = guard.Guard("slurm", None)
    keeper.submit("job.sh", "log")
    (process,) = guards_of(os.getpid())
    process.kill()
    wait_until(lambda: process.status() == psutil.STATUS_ZOMBIE, "the guard's end")
    assert keeper.close(60)
    assert calls(folder, "scancel") == ["41"]
