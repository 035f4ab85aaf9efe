"""Runs on the test hosts, while things go wrong. Each gives the draws of a run in one process."""

import os
import subprocess
from pathlib import Path

import dask
import pytest
from cluster.sleepy_model import jobs_that_evaluated
from cluster.support import (
    WHOLE_NODE,
    assert_no_job_is_left,
    assert_same_as_in_process,
    running,
    settings,
    slurm_jobs,
)

import mlmc_dask as ml
from mlmc_dask.cluster import fleet, job, pulses

pytestmark = [
    pytest.mark.cluster,
    pytest.mark.filterwarnings("ignore::mlmc_dask.errors.SamplingWarning"),
]


@pytest.fixture
def impatient(monkeypatch, slurm):
    Path("dawdle").touch()
    monkeypatch.setattr(pulses, "ANSWER_SECONDS", 3.0)
    for module in (job, fleet):
        monkeypatch.setattr(module, "STALL_SECONDS", 8.0)


def state_of(job_id):
    return {job["id"]: job["state"] for job in slurm_jobs(Path.cwd(), "all")}[job_id]


def catch_in_mid_evaluation(wait_for):
    """One of two jobs at work, held in an evaluation so that the run cannot end without it."""
    wait_for(lambda: len(jobs_that_evaluated(0)) >= 2, "two jobs at work")
    victim = next(j for j in slurm_jobs(Path.cwd(), "RUNNING") if j["id"] in jobs_that_evaluated(0))
    Path(f"hang-{victim['id']}").touch()
    wait_for(Path(f"hanging-{victim['id']}").exists, "an evaluation to be under way")
    return victim["id"], victim["nodes"]


@pytest.mark.usefixtures("impatient")
@pytest.mark.parametrize("fault", ["suspended", "frozen", "lost"])
def test_a_job_that_stands_still_is_replaced(fault, hosts, slurm, caplog):
    options = settings(1, 3000)
    pools = ml.Pools("slurm", [ml.Pool(evaluations=1, min_jobs=2)], **WHOLE_NODE)
    with running(options, pools) as (run, wait_for):
        victim, node = catch_in_mid_evaluation(wait_for)
        if fault == "suspended":
            subprocess.run(["scontrol", "suspend", victim], check=True)
        elif fault == "frozen":  # the worker alone, which SLURM does not notice
            Path(f"freeze-{victim}").touch()
        else:
            hosts("crash", node)
        wait_for(lambda: len(jobs_that_evaluated(0)) > 2, "a replacement at work")
        wait_for(lambda: state_of(victim) in ("CANCELLED", "COMPLETING"), "its cancellation")
        Path("hurry").touch()
        result = run.result(240)

    assert f"job {victim} " in caplog.text
    assert_no_job_is_left(slurm)
    assert_same_as_in_process(result, options)


@pytest.mark.usefixtures("impatient")
def test_a_node_that_is_cut_off_for_a_while_is_worked_around_and_comes_back(
    hosts, slurm, monkeypatch, caplog
):
    options = settings(1, 3000)
    # No node is free for a replacement, and the connections outlast the cut on a slow machine too.
    pool = ml.Pool(evaluations=1, min_jobs=2, job_extra_directives=["--exclude=node3"])
    monkeypatch.setenv("DASK_DISTRIBUTED__COMM__TIMEOUTS__TCP", "300s")
    with (
        dask.config.set({"distributed.comm.timeouts.tcp": "300s"}),
        running(options, ml.Pools("slurm", [pool], **WHOLE_NODE)) as (run, wait_for),
    ):
        victim, node = catch_in_mid_evaluation(wait_for)
        hosts("cut", node)
        repeated = Path(f"point-{victim}").read_text()
        wait_for(lambda: Path("points").read_text().count(repeated) > 1, "its work to move")
        wait_for(lambda: f"job {victim} " in caplog.text, "a warning")
        hosts("join", node)
        Path(f"evaluated-0-{victim}").unlink()
        Path(f"hang-{victim}").unlink()
        backend = run._coordinator.backend
        wait_for(lambda: not backend.stalled_workers(), "the job to be heard")
        wait_for(lambda: victim in jobs_that_evaluated(0), "the job to work again")
        assert state_of(victim) == "RUNNING"
        Path("hurry").touch()
        result = run.result(240)

    assert_no_job_is_left(slurm)
    assert_same_as_in_process(result, options)


@pytest.mark.usefixtures("impatient")
def test_a_model_that_holds_the_gil_is_not_taken_for_frozen(hosts, slurm, caplog):
    def log_density(theta):
        if "SLURM_JOB_ID" in os.environ and not Path("held").exists():
            import ctypes

            Path("held").touch()
            ctypes.PyDLL(None).sleep(16)
        return -0.5 * float(theta @ theta)

    pools = ml.Pools("slurm", [ml.Pool(evaluations=1)], **WHOLE_NODE)
    result = ml.sample(**settings(1, 50) | {"levels": [ml.Density(log_density)]}, client=pools)
    assert (result.status, Path("held").exists()) == ("finished", True)
    assert "does not answer" not in caplog.text
    assert len(slurm_jobs(slurm, "all")) == 1
