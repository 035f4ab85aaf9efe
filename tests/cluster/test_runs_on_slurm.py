"""Whole runs on a real SLURM. Each must give the draws of the same run in one process."""

import multiprocessing
import os
import subprocess
import sys
from pathlib import Path

import nbclient
import nbformat
import pytest
from cluster import sleepy_model
from cluster.sleepy_model import jobs_that_evaluated
from cluster.support import (
    NO_DASHBOARD,
    assert_no_job_is_left,
    assert_same_as_in_process,
    credentials,
    running,
    settings,
    slurm_jobs,
)

import mlmc_dask as ml

pytestmark = [
    pytest.mark.cluster,
    pytest.mark.filterwarnings("ignore::mlmc_dask.errors.SamplingWarning"),
]

EXAMPLES = Path(__file__).parents[2] / "examples"


def test_pools_per_level_and_a_cancelled_job(slurm):
    options = settings(3, [600, 300, 200])
    pools = ml.Pools(
        "slurm",
        [
            ml.Pool(cores=2, memory="1GiB", walltime="10min"),
            ml.Pool(cores=1, memory="2GiB", walltime="20min"),
            ml.Pool(cores=3, memory="3GiB", walltime="30min", evaluations=1),
        ],
        min_jobs=1,
        scheduler_options=NO_DASHBOARD,
    )
    with running(options, pools) as (run, wait_for):
        wait_for(lambda: all(map(jobs_that_evaluated, range(3))), "work on every level")
        jobs = slurm_jobs(slurm)
        assert [(job["name"], job["cpus"], job["memory"], job["limit"]) for job in jobs] == [
            ("mlmc-level0", "2", "1G", "10:00"),
            ("mlmc-level1", "1", "2G", "20:00"),
            ("mlmc-level2", "3", "3G", "30:00"),
        ]
        # Hold the job in an evaluation, so that work is certain to be lost with it.
        coarse, _, fine = (job["id"] for job in jobs)
        Path(f"hang-{fine}").touch()
        wait_for(Path(f"hanging-{fine}").exists, "an evaluation to be under way")
        subprocess.run(["scancel", fine], check=True)
        wait_for(lambda: jobs_that_evaluated(2) - {fine}, "a replacement to take over")
        Path("hurry").touch()
        result = run.result(240)

    large = {job["id"] for job in slurm_jobs(slurm, "all") if job["name"] == "mlmc-level2"}
    assert jobs_that_evaluated(2) == large
    assert len(large) == 2
    assert coarse not in jobs_that_evaluated(1)
    assert_no_job_is_left(slurm)
    assert not credentials(slurm)
    assert_same_as_in_process(result, options)


def test_workers_hand_over_and_a_job_killed_at_its_walltime_loses_nothing(slurm):
    options = settings(1, 12_000)
    pool = ml.Pool(cores=1, memory="1GB", walltime="00:01:00", min_jobs=2)
    pools = ml.Pools("slurm", [pool], scheduler_options=NO_DASHBOARD)

    def states():
        return {job["id"]: job["state"] for job in slurm_jobs(slurm, "all")}

    with running(options, pools) as (run, wait_for):
        wait_for(lambda: len(jobs_that_evaluated(0)) == 2, "two jobs at work")
        stuck, orderly = sorted(jobs_that_evaluated(0))
        Path(f"hang-{stuck}").touch()
        wait_for(lambda: len(states()) > 2, "a successor")
        assert "RUNNING" == states()[stuck] == states()[orderly]
        wait_for(lambda: len(jobs_that_evaluated(0)) > 2, "a successor at work")
        Path("hurry").touch()
        result = run.result(240)

    assert states()[stuck] == "TIMEOUT"  # it held work, so it was never cancelled
    assert states()[orderly] in ("CANCELLED", "COMPLETED")
    assert_no_job_is_left(slurm)
    assert_same_as_in_process(result, options)


def test_the_pool_overrides_sbatch_variables_and_its_model_may_start_processes(slurm, monkeypatch):
    site = {"TIMELIMIT": "3", "MEM_PER_CPU": "99", "JOB_NAME": "x", "ARRAY_INX": "1-2", "WAIT": "1"}
    for name, value in site.items():
        monkeypatch.setenv(f"SBATCH_{name}", value)

    def log_density(theta):
        if "SLURM_JOB_ID" in os.environ and not Path("started").exists():
            child = multiprocessing.get_context("fork").Process(target=Path("started").touch)
            child.start()
            child.join()
        return -0.5 * float(theta @ theta)

    options = settings(1, 100) | {"levels": [ml.Density(log_density)]}
    pool = ml.Pool(cores=1, memory="1GiB", walltime="10min")
    pools = ml.Pools("slurm", [pool], scheduler_options=NO_DASHBOARD)
    result = ml.sample(**options, client=pools, max_seconds=240)

    (job,) = slurm_jobs(slurm, "all")
    assert (job["name"], job["memory"], job["limit"]) == ("mlmc-level0", "1G", "10:00")
    assert Path("started").exists()
    assert_same_as_in_process(result, options)


def test_a_run_through_pbs_commands(slurm):
    options = settings(2, [400, 100])
    levels = [ml.Pool(cores=1), ml.Pool(cores=2, evaluations=1)]
    pools = ml.Pools("pbs", levels, memory="1GiB", walltime="10min", scheduler_options=NO_DASHBOARD)
    Path("hurry").touch()
    result = ml.sample(**options, client=pools, max_seconds=240)

    coarse, fine, *_ = slurm_jobs(slurm, "all")
    assert (coarse["cpus"], fine["cpus"], fine["limit"]) == ("1", "2", "10:00")
    assert coarse["id"] not in jobs_that_evaluated(1) != set()
    (log,) = slurm.glob("mlmc-dask-logs/*/level1-job1.log")
    assert "Registered to" in log.read_text()
    assert "#PBS -l select=1:ncpus=2" in log.with_suffix(".sh").read_text()
    assert_no_job_is_left(slurm)
    assert_same_as_in_process(result, options)


def test_the_command_line_takes_pools_from_a_file(slurm):
    Path("hurry").touch()
    Path("project").mkdir()
    Path("project/solver.py").write_text(Path(sleepy_model.__file__).read_text())
    options = settings(1, 200)
    arguments = {name: value for name, value in options.items() if name != "levels"}
    Path("project/model.py").write_text(
        f"import solver\nsetup = dict(levels=solver.levels(1), **{arguments})\n"
    )
    Path("cluster.toml").write_text(
        'system = "slurm"\n'
        'scheduler_options = {dashboard_address = "127.0.0.1:0"}\n'
        '[[pool]]\ncores = 1\nmemory = "1GB"\njob_name = "from-file"\n'
    )

    def command(*words):
        program = [sys.executable, "-m", "mlmc_dask"]
        done = subprocess.run([*program, *words], capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
        assert "Traceback" not in done.stderr
        return done.stdout

    assert "#SBATCH -J from-file" in command("scripts", "cluster.toml")
    assert slurm_jobs(slurm, "all") == []
    command("run", "project/model.py:setup", "--store", "run.zarr", "--cluster", "cluster.toml")
    (job,) = slurm_jobs(slurm, "all")
    assert jobs_that_evaluated(0) == {job["id"]}
    assert_no_job_is_left(slurm)
    assert_same_as_in_process(ml.open_run("run.zarr"), options)


def test_the_cluster_notebook(slurm):
    notebook = nbformat.read(EXAMPLES / "on_a_cluster.ipynb", as_version=4)
    assert not any(cell.get("outputs") for cell in notebook.cells)
    nbclient.NotebookClient(
        notebook, timeout=240, resources={"metadata": {"path": slurm}}
    ).execute()
    assert {job["name"] for job in slurm_jobs(slurm, "all")} == {"mlmc-level0", "mlmc-level1"}
    assert_no_job_is_left(slurm)
    assert ml.open_run(slurm / "cluster.zarr").status == "finished"
