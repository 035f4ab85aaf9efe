"""Batch commands and a session's life, against shell scripts that stand in for the commands."""

import logging
import os
import stat
import subprocess
import sys
from contextlib import closing
from types import SimpleNamespace

import dask
import psutil
import pytest
from cluster.support import LOOPBACK, calls, credentials, guards_of, install_commands, wait_until

import mlmc_dask as ml
from mlmc_dask.cluster import fleet, guard, pause, submitter
from mlmc_dask.cluster.batch import BatchError, Status
from mlmc_dask.cluster.fleets import Fleets
from mlmc_dask.cluster.pbs import Pbs
from mlmc_dask.cluster.pools import Pool, Pools
from mlmc_dask.cluster.slurm import Slurm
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
    monkeypatch.setattr(submitter, "POLL_SECONDS", (0.2, 1.0))
    monkeypatch.setattr(pause, "PAUSE_SECONDS", (0.1, 0.2))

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
    assert f"--user={os.getuid()}" in calls(folder, "squeue")[0]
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


NEVER = [
    *("QOSMinCpuNotSatisfied", "QOSMinGRES", "QOSMaxMemoryPerNode", "MaxMemPerLimit"),
    *("PartitionNodeLimit", "QOSNotAllowed", "AccountNotAllowed", "AssocMaxCpuPerNode"),
    *("launch failed requeued held", "launch_failed_requeued_held", "JobHoldMaxRequeue"),
]
IN_TIME = ["Priority", "QOSMaxJobsPerUserLimit", "QOSMaxCpuPerUserLimit", "AssocGrpCpuLimit"]


def test_slurm_jobs_that_wait_in_vain_are_told_from_those_that_will_start(commands):
    states = {
        **{("PENDING", reason): "unrunnable" for reason in NEVER},
        **{("PENDING", reason): "pending" for reason in IN_TIME},
        **{("PENDING", reason): "held" for reason in ("JobHeldUser", "JobHeldAdmin")},
        **{(name, "None"): "held" for name in ("REQUEUE_HOLD", "SPECIAL_EXIT", "RESV_DEL_HOLD")},
        **{(name, "None"): "suspended" for name in ("SUSPENDED", "STOPPED")},
    }
    lines = [f"{i}|{name}|5:00|0:00|{reason}" for i, (name, reason) in enumerate(states)]
    commands(squeue="echo '" + "\n".join(lines) + "'")
    statuses = Slurm().poll([str(i) for i in range(len(states))])
    assert dict(zip(states, (s.state for s in statuses.values()), strict=True)) == states


def test_pbs_jobs_that_are_suspended_or_held(commands):
    jobs = ["S", "U", "H\n    Hold_Types = s", "H\n    depend = afterok:9.head", "W"]
    listing = "".join(f"Job Id: {i}.head\n    job_state = {job}\n\n" for i, job in enumerate(jobs))
    commands(qstat=f"echo '{listing}'")
    states = [status.state for status in Pbs().poll(list("01234")).values()]
    assert states == ["suspended", "suspended", "held", "pending", "pending"]


FAILED = "sbatch: error: Batch job submission failed: "
POLICY = FAILED + "Job violates accounting/QOS policy (job submit limit, size and/or time limits)"
TIMED_OUT = FAILED + "Socket timed out on send/recv operation"
AT_LIMIT = f"sbatch: error: QOSMaxSubmitJobPerUserLimit\n{POLICY}"


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (AT_LIMIT, "limit"),
        (f"sbatch: error: AssocMaxSubmitJobLimit\n{POLICY}", "limit"),
        (f"sbatch: error: QOSMaxWallDurationPerJobLimit\n{POLICY}", "refusal"),
        (TIMED_OUT, "outage"),
        (FAILED + "Unable to contact slurm controller (connect failure)", "outage"),
        (FAILED + "Resource temporarily unavailable", "outage"),
        (FAILED + "Requested time limit is invalid (missing or exceeds some limit)", "refusal"),
        ("qsub: would exceed queue generic's per-user limit", "limit"),
        ("qsub: submit error (Maximum number of jobs already in queue for user)", "limit"),
        ("qsub: cannot connect to server head (errno=111)", "outage"),
        ("qsub: Job violates queue and/or server resource limits", "refusal"),
    ],
)
def test_only_refusals_that_will_pass_are_waited_for(words, cause, commands):
    commands(**dict.fromkeys(["sbatch", "qsub"], f'echo "{words}" >&2; exit 1'))
    with pytest.raises(BatchError) as caught:
        (Pbs() if words.startswith("qsub") else Slurm()).submit("job.sh", "log")
    assert (caught.value.cause, caught.value.maybe_queued) == (cause, cause == "outage")


def test_a_pbs_job_is_found_by_its_script(commands):
    table = "Job ID  Username\n------- ----\n11.hea* me\n12.hea* me"
    listing = (
        "Job Id: 11.head\n    Output_Path = login:/logs/run/level0-job10.log.pbs\n\n"
        "Job Id: 12.head\n    Output_Path = login:/logs/run/level0-jo\n\tb1.log.pbs\n"
    )
    commands(qstat=f"[ $1 = -u ] && echo '{table}' || echo '{listing}'")
    scripts = ["/logs/run/level0-job1.sh", "/logs/other/level0-job10.sh"]
    assert Pbs().find(scripts) == {scripts[0]: "12.head"}


def test_variables_hold_only_where_the_header_is_silent(commands, workdir, monkeypatch):
    commands(sbatch="env >seen; echo 1")
    kept = {"SBATCH_ACCOUNT", "SBATCH_RESERVATION", "SLURM_CONF"}
    dropped = {
        f"SBATCH_{name}" for name in ("PARTITION", "QOS", "MEM_PER_CPU", "TIMELIMIT", "WAIT")
    }
    for name in kept | dropped | {"SLURM_JOB_ID", "SLURM_MEM_PER_CPU"}:
        monkeypatch.setenv(name, "site")
    (script,) = one_pool(queue="mine", job_extra_directives=["--qos=long"]).job_scripts()
    (workdir / "job.sh").write_text(script)
    Slurm().submit("job.sh", "log")
    seen = (workdir / "seen").read_text().splitlines()
    assert {line.removesuffix("=site") for line in seen if line.endswith("=site")} == kept


@pytest.mark.parametrize(
    ("version", "resources"),
    [
        ("pbs_version = 20.0.1", "select=2:ncpus=4:mpiprocs=4:mem=8192MB\n"),
        ("Version: 6.1.2", "nodes=2:ppn=4,mem=16384mb\n"),
    ],
)
def test_each_kind_of_pbs_gets_its_own_header(version, resources, commands):
    commands(qstat=f"echo '{version}' >&2")
    (script,) = Pools("pbs", [Pool(nodes=2, cores=4, memory="8GiB")]).job_scripts()
    assert f"#PBS -l {resources}" in script
    assert "#PBS -V\n" in script
    assert ("#PBS -l place=scatter\n" in script) == ("select" in resources)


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


@pytest.mark.cluster
@pytest.mark.filterwarnings("ignore::mlmc_dask.errors.SamplingWarning")
def test_a_pool_with_too_few_cores_for_its_model_is_pointed_out(commands, caplog):
    commands(**WAITING)
    level = ml.Parallel(lambda comm: None, ranks=3, threads=2)
    for cores in (4, 2):
        pools = Pools(
            "slurm", [Pool(nodes=2, cores=cores, memory="1GB")], scheduler_options=LOOPBACK
        )
        ml.sample([level], 10, client=pools, max_seconds=0.01, progress=False, start=[0.0])
        assert ("needs 4 cores on a node, but its pool gives" in caplog.text) == (cores == 2)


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
    program = (
        f"from {guard.__name__} import Guard; Guard('slurm', 'secrets').submit('job.sh', 'log')"
    )
    with subprocess.Popen([sys.executable, "-B", "-c", program]) as client:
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


def slow_controller(arrives):
    """Its sbatch times out, but queues job 41 once the shell condition `arrives` holds."""
    return {
        "sbatch": f'for f; do :; done; echo "$f" >>scripts; echo "{TIMED_OUT}" >&2; exit 1',
        "squeue": f"""{arrives} && [ ! -e "${{0%/*}}/scancel.calls" ] || exit 0
            case "$*" in *%o*) echo "40|/other/job.sh"; echo "41|$(head -n 1 scripts)" ;;
            *) echo "41|PENDING|30:00|0:00|Priority" ;; esac""",
        "scancel": "",
    }


def test_a_job_whose_submission_timed_out_is_found_and_used(commands):
    folder = commands(**slow_controller("true"))
    with closing(one_pool(security=False)._backend()) as backend:
        backend.connect(1)
        wait_until(
            lambda: "job 41, PENDING" in backend.waiting_for(),
            "the job",
            lambda: backend.follow_load([1], set(), [0]),
        )
    assert (len(calls(folder, "sbatch")), calls(folder, "scancel")) == (1, ["41"])


@pytest.mark.cluster
def test_a_job_that_is_queued_after_the_run_has_ended_is_cancelled(commands, workdir):
    folder = commands(**slow_controller("[ -e arrived ]"))
    keeper = guard.Guard("slurm", None)
    with pytest.raises(BatchError, match="timed out"):
        keeper.submit("run/job.sh", "log")
    try:
        assert keeper.close(60)
        assert not calls(folder, "scancel")
    finally:
        (workdir / "arrived").touch()
    assert wait_until(lambda: calls(folder, "scancel"), "the cancellation") == ["41"]


@pytest.mark.cluster
def test_a_run_waits_at_a_limit_on_jobs_and_says_so(commands, caplog):
    refuse = f'[ $(wc -l <"$0.calls") -gt 6 ] || {{ echo "{AT_LIMIT}" >&2; exit 1; }}'
    commands(**{**WAITING, "sbatch": f"{refuse}; echo 41"})
    with closing(one_pool(security=False)._backend()) as backend:
        backend.connect(1)
        wait_until(
            lambda: "job 41" in backend.waiting_for(),
            "room",
            lambda: backend.follow_load([1], set(), [0]),
        )
    assert caplog.text.count("takes no more jobs for now") == 1
    assert "QOSMaxSubmitJobPerUserLimit" in caplog.text


@pytest.mark.parametrize(("answer_seconds", "most_polls"), [(0, 67), (30, 21)])
def test_polls_thin_out_and_spare_a_slow_controller(
    answer_seconds, most_polls, workdir, monkeypatch
):
    clock, polls = SimpleNamespace(now=0.0), []
    monkeypatch.setattr(submitter, "time", SimpleNamespace(monotonic=lambda: clock.now))

    def poll(ids):
        polls.append(clock.now)
        clock.now += answer_seconds
        return {"41": Status("pending", "PENDING")}

    fleets = Fleets([fleet.Fleet(one_pool()._templates[0], workdir, 0.0)])
    keeper = SimpleNamespace(revive=lambda: None, submit=lambda script, log: "41")
    loop = submitter.Submitter(SimpleNamespace(poll=poll), keeper, fleets, lambda *_: "")
    while clock.now < 3600:
        loop.turn()
        clock.now += 1
    assert sum(when <= 30 for when in polls) <= 4
    assert 15 < len(polls) <= most_polls
