"""However a run ends, resuming it gives the draws of one that never did."""

import itertools
import signal

import numpy as np
import psutil
import pytest
import xarray as xr
from support.models import (
    SETTINGS,
    assert_same_run,
    linear,
    normal,
    run,
    three_levels,
    with_gradient,
)
from support.processes import hooked, script, wait_until

import mlmc_dask as ml

pytestmark = pytest.mark.filterwarnings("ignore::mlmc_dask.SamplingWarning")


def interrupting(calls):
    """A hook that presses Ctrl-C at every so many calls."""
    count = itertools.count(1)

    def hook(theta):
        if next(count) % calls == 0:
            signal.raise_signal(signal.SIGINT)

    return hook


def resumed_to_the_end(make_levels, store, **options):
    for attempt in itertools.count(1):
        result = run(make_levels(), store=store, resume=True, **options)
        if result.status == "finished":
            assert attempt > 2
            return result
        assert "SIGINT" in result.warnings[0]


@pytest.mark.parametrize("coupling", ["swap", "mlda"])
def test_ctrl_c_at_any_point(coupling, tmp_path):
    hook, options = interrupting(1013), {**SETTINGS, "samples": [1, 1, 200], "coupling": coupling}
    levels = [hooked(level, hook) for level in three_levels()]
    assert_same_run(
        resumed_to_the_end(lambda: levels, tmp_path, **options), run(three_levels(), **options)
    )


def test_ctrl_c_while_fitting_tuning_and_allocating(tmp_path):
    hook = interrupting(1511)

    def levels(hook):
        def problem(truth):
            return ml.InverseProblem(
                lambda t: hook(t) or truth.forward(t), truth.prior, truth.data, 0.6
            )

        return [problem(linear(0.2, 0.3)), problem(linear())]

    options = {"tolerance": 0.03, "costs": [1, 9], "error_model": True, "proposal": ml.DILI(2)}
    result = resumed_to_the_end(lambda: levels(hook), tmp_path, **options)
    assert_same_run(result, run(levels(lambda theta: None), **options))


@pytest.mark.slow
def test_ctrl_c_in_the_middle_of_hamiltonian_paths(tmp_path):
    hook, options = interrupting(1409), {"tolerance": 0.05, "costs": [1, 9]}
    result = resumed_to_the_end(lambda: with_gradient(hook), tmp_path, **options)
    assert_same_run(result, run(with_gradient(), **options))


@pytest.mark.slow
def test_finished_run_is_extended_or_left_alone(tmp_path, unbroken):
    run(three_levels(), store=tmp_path, **{**SETTINGS, "samples": [3000, 450, 101]})
    assert_same_run(run(three_levels(), store=tmp_path, resume=True, **SETTINGS), unbroken)
    brief = {"samples": 10, "seed": None}
    assert_same_run(run(three_levels(), store=tmp_path, resume=True, **brief), unbroken)
    tree = xr.open_datatree(tmp_path, engine="zarr")
    np.testing.assert_array_equal(tree["posterior/theta"], unbroken.posterior["theta"])
    tighter = run(three_levels(), store=tmp_path, resume=True, tolerance=0.035, seed=None)
    assert tighter.stderr.max() <= 0.035 < unbroken.stderr.max()


def test_wall_time_budget_ends_the_run_with_a_usable_result(tmp_path):
    with pytest.warns(ml.SamplingWarning, match="max_seconds=1 ran out"):
        result = run(
            normal(0, 1), samples=1e11, start=0.0, burn_in=50, max_seconds=1, store=tmp_path
        )
    assert result.status == "stopped"
    assert result.mean.item() == pytest.approx(result.posterior["theta"].mean().item())


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"seed": 2}, "seed was 1, and is now 2"),
        ({"subsampling": 3, "chains": 2}, r"chains was 4.*subsampling was \[2\]"),
        ({"coupling": "mlda"}, "coupling was swap"),
        ({"proposal": ml.RandomWalk(0.3)}, "proposal was"),
        ({"levels": [linear().problem()], "subsampling": None}, "levels was"),
        (
            {"levels": [linear(0.1).problem(), linear(1e-3).problem()]},
            "model of level 1 gives another",
        ),
        (
            {"levels": [linear(0.1).problem(qoi=np.sin), linear().problem(qoi=np.sin)]},
            "qoi of level 0",
        ),
        ({"data": [1, 2, 3]}, "data of level 1"),
        ({"noise_std": 0.7}, "noise of level 1"),
    ],
)
def test_resuming_something_else_is_refused_by_name(change, words, tmp_path):
    fine = linear()
    options = {"levels": [linear(0.1).problem(), fine.problem()], "samples": 40, "subsampling": 2}
    options |= {"burn_in": 10, "store": tmp_path}
    run(**options)
    before = {file: file.read_bytes() for file in tmp_path.rglob("*") if file.is_file()}
    if change.keys() & {"data", "noise_std"}:
        vars(fine).update(change)
        change = {"levels": [options["levels"][0], fine.problem()]}
    with pytest.raises(ValueError, match=words):
        run(**{**options, **change, "samples": 80, "resume": True})
    assert {file: file.read_bytes() for file in before} == before


JOB = """
    import os, resource, signal, sys, time, warnings
    import mlmc_dask as ml
    from support.models import SETTINGS, three_levels
    from support.processes import hooked

    workers, fault, fatal = int(sys.argv[1]), sys.argv[2], int(sys.argv[3])
    renames = 0

    def kill_in_mid_write(event, arguments):
        global renames
        if event == "os.rename" and fault in str(arguments[1]):
            renames += 1
            if renames == fatal:
                os.kill(os.getpid(), signal.SIGKILL)

    sys.addaudithook(kill_in_mid_write)
    if fault == "full disk":
        resource.setrlimit(resource.RLIMIT_FSIZE, (fatal, fatal))
    levels = three_levels()
    levels[2] = hooked(levels[2], lambda theta: time.sleep(0.04))
    print(ml.sample(levels, workers=workers, store="run.zarr", resume=True, **SETTINGS).status)
"""


def finest_steps(store):
    return ml.open_run(store).summary()["evaluations"][2] if store.exists() else 0


@pytest.mark.slow
def test_sigkill_in_mid_write(tmp_path, unbroken):
    store = tmp_path / "run.zarr"
    for file, count in [
        ("checkpoint.zip", 1),
        ("checkpoint.zip", 3),
        ("theta/c.", 6),
        ("statistics", 3),
    ]:
        with script(tmp_path, JOB, 0, file, count) as process:
            assert process.wait() == -signal.SIGKILL, process.stdout.read()
        if store.exists():
            draws = ml.open_run(store).posterior["theta"].values
            np.testing.assert_array_equal(draws, unbroken.posterior["theta"][:, : draws.shape[1]])
    assert finest_steps(store) > 0
    assert_same_run(run(three_levels(), store=store, resume=True, **SETTINGS), unbroken)
    tree = xr.open_datatree(store, engine="zarr")
    np.testing.assert_array_equal(tree["posterior/theta"], unbroken.posterior["theta"])


@pytest.mark.parametrize("number", [signal.SIGKILL, signal.SIGTERM])
@pytest.mark.slow
def test_signal_to_client_and_scheduler(number, tmp_path, unbroken):
    store = tmp_path / "run.zarr"
    with script(tmp_path, JOB, 1, "no fault", 0) as process:
        wait_until(lambda: finest_steps(store) > 10)
        workers = psutil.Process(process.pid).children()
        process.send_signal(number)
        output = process.communicate()[0]
    assert len(workers) == 1
    wait_until(lambda: not workers[0].is_running() or workers[0].status() == psutil.STATUS_ZOMBIE)
    if number == signal.SIGTERM:
        assert "SIGTERM" in output
        assert output.endswith("stopped\n")
    assert_same_run(run(three_levels(), store=store, resume=True, **SETTINGS), unbroken)


@pytest.mark.slow
def test_full_disk_is_named_and_leaves_a_store_that_resumes(tmp_path, unbroken):
    with script(tmp_path, JOB, 0, "full disk", 30_000) as process:
        output = process.communicate()[0]
    assert "StoreError" in output
    assert "The disk is full" in output
    assert ml.open_run(tmp_path / "run.zarr").status == "running"
    assert_same_run(
        run(three_levels(), store=tmp_path / "run.zarr", resume=True, **SETTINGS), unbroken
    )


@pytest.mark.parametrize("goal", [{"tolerance": 0.5}, {"samples": 400}])
def test_goal_may_be_lowered(goal, tmp_path):
    level = hooked(normal(0, 1), interrupting(5000))
    assert run(level, samples=1e9, start=0.0, burn_in=50, store=tmp_path).status == "stopped"
    result = run(normal(0, 1), store=tmp_path, resume=True, **goal)
    assert result.status == "finished"
    assert 400 < result.summary()["samples"][0] < 10_000


def test_batched_model_that_rounds_by_the_batch_resumes(tmp_path):
    level = ml.Density(lambda rows: -0.5 * rows[:, 0] ** 2 + 1e-4 * len(rows), batched=True)
    run(level, samples=100, start=0.0, burn_in=50, store=tmp_path)
    assert run(level, samples=200, store=tmp_path, resume=True).posterior.sizes["draw"] == 50


def test_multi_index_run_refuses_another_qoi(tmp_path):
    def levels(shift):
        return {(i,): normal(0.1 * i, 1, qoi=lambda theta: theta + shift) for i in (0, 1)}

    run(levels(0), samples=100, start=0.0, burn_in=50, store=tmp_path)
    with pytest.raises(ValueError, match="qoi of level"):
        run(levels(1), samples=200, store=tmp_path, resume=True)
