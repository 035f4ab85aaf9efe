"""Solvers that are programs."""

import pickle
import re
import sys
from pathlib import Path

import numpy as np
import pytest
from outside.processes import assert_all_end, kill_worker_in_mid_call, signed
from scipy import stats

import mlmc_dask as ml
from mlmc_dask.errors import ModelCrash
from mlmc_dask.levels.model import Model

THETA = np.array([0.1 + 0.2, -1e-300 / 3])


@pytest.fixture
def scratch(tmp_path):
    return tmp_path / "scratch space"


def rejecting(forward):
    problem = ml.InverseProblem(forward, stats.norm([0, 0], 1), data=[0, 0], noise_std=1)
    return Model(problem, 1, reject_errors=True)


@pytest.mark.parametrize(
    "command",
    ["cat parameters.txt", "echo {0} {1}", ["printf", r"%s\n", "{theta}"], ["echo", "[{theta}]"]],
)
def test_parameters_arrive_at_full_precision_and_the_folder_goes(command, scratch):
    solver = pickle.loads(pickle.dumps(ml.Executable(command, scratch=scratch)))
    np.testing.assert_array_equal(solver(THETA), THETA)
    assert list(scratch.iterdir()) == []


def test_arguments_stay_text(scratch):
    words = ["$(touch x); *", "{print $1}", "{{0}}", "a b"]
    solver = ml.Executable(
        ["printf", r"%s\n", *words],
        input=None,
        output=lambda folder: (folder / "stdout.txt").read_text().splitlines(),
        scratch=scratch,
    )
    assert solver(THETA) == ["$(touch x); *", "{print $1}", "{0}", "a b"]


def test_a_template_is_copied_and_filled_in_afresh_each_time(tmp_path, scratch, monkeypatch):
    case = tmp_path / "case"
    (case / "system").mkdir(parents=True)
    (case / "system" / "deck.template").write_bytes(b"# \xb0C {kept}\r\n{1}\r\n")
    (case / "system" / "deck").write_text("99")
    (case / "result.txt").write_text("99\n")
    (case / "run").write_text(
        '#!/bin/sh\ncat system/deck mesh own >> result.txt; echo "$K" >> mesh'
    )
    (case / "run").chmod(0o555)
    (tmp_path / "mesh").write_text("7\n")
    monkeypatch.chdir(tmp_path)
    solver = ml.Executable(
        "./run",
        template=["case", "mesh"],
        input=lambda theta, folder: (folder / "own").write_text(str(theta.size)),
        output="result.txt",
        scratch=scratch,
    )
    monkeypatch.chdir("/")
    for _ in range(2):
        np.testing.assert_array_equal(solver(THETA), [THETA[1], 7, 2])


def test_a_relative_program_is_found_and_gets_env(tmp_path, scratch, monkeypatch):
    (tmp_path / "my solver").write_text('#!/bin/sh\necho "$LEVEL"')
    (tmp_path / "my solver").chmod(0o755)
    monkeypatch.chdir(tmp_path)
    assert ml.Executable("./my solver", env={"LEVEL": 2}, scratch=scratch)(THETA) == [2]
    with pytest.raises(RuntimeError, match=r"has no 'my solver'.*template="):
        ml.Executable(["sh", "my solver"], scratch=scratch)(THETA)


@pytest.mark.parametrize(
    ("script", "options", "kind", "words"),
    [
        ("echo no convergence >&2; exit 3", {}, RuntimeError, "status 3.*\n    no convergence"),
        ("echo STOP bad mesh; exit 1", {}, RuntimeError, "output ends with:\n    STOP bad mesh"),
        ("kill -9 $$", {}, ModelCrash, "killed by signal 9"),
        ("true", {"output": "out.dat"}, RuntimeError, "wrote no 'out.dat'"),
        ("echo '1.0 ****'", {}, ValueError, "standard output cannot be read: line 1"),
        ("true", {"output": lambda folder: (folder / "x").stat()}, FileNotFoundError, "/x"),
    ],
)
def test_a_failure_names_its_cause_and_its_folder(scratch, script, options, kind, words):
    with pytest.raises(kind, match=f"(?s){words}.*folder is kept") as caught:
        ml.Executable(["sh", "-c", script], scratch=scratch, **options)(THETA)
    (folder,) = scratch.iterdir()
    assert caught.match(re.escape(str(folder)))
    np.testing.assert_array_equal(np.loadtxt(folder / "parameters.txt"), THETA)


@pytest.mark.parametrize("keep", [0, 2])
def test_the_bound_on_kept_folders_holds_across_copies(scratch, keep):
    (scratch / "mine").mkdir(parents=True)
    for step in range(5):
        model = rejecting(ml.Executable("false", scratch=scratch, keep=keep))
        assert model.evaluate(np.array([step, 0.0])) == (-np.inf, None)
    kept = [np.loadtxt(path)[0] for path in scratch.glob("*/parameters.txt")]
    assert len(kept) == keep
    assert keep == 0 or 4 in kept
    assert (scratch / "mine").exists()


def test_pruning_spares_a_run_in_progress(scratch):
    def read_after_another_run_fails(folder):
        with pytest.raises(RuntimeError):
            ml.Executable("true", output="none", scratch=scratch, keep=1)(THETA)
        return np.loadtxt(folder / "parameters.txt")

    solver = ml.Executable("true", output=read_after_another_run_fails, scratch=scratch)
    np.testing.assert_array_equal(solver(THETA), THETA)


HANG = 'sleep 600 & touch "$0/$!.pid" "$0/$$.pid"; wait'


def test_the_time_limit_kills_the_whole_process_group(tmp_path, scratch):
    with pytest.raises(TimeoutError, match=r"time limit of 0\.5 s"):
        ml.Executable(["sh", "-c", HANG, tmp_path], timeout=0.5, scratch=scratch)(THETA)
    assert_all_end(signed(tmp_path))


@pytest.mark.skipif(sys.platform != "linux", reason="relies on F_SETSIG")
def test_a_solver_ends_with_its_killed_worker_and_its_folder_is_cleared_later(tmp_path):
    command = ["sh", "-c", f'test -e "$0/done" && echo 1 && exit; {HANG}', str(tmp_path)]
    script = f"import sys, mlmc_dask as ml; ml.Executable({command}, scratch=sys.argv[1])([0])"
    kill_worker_in_mid_call(script, tmp_path, processes=2)
    assert list(tmp_path.glob("mlmc-dask-*"))
    (tmp_path / "done").touch()
    assert ml.Executable(command, scratch=tmp_path, keep=0)([0]) == [1]
    assert not list(tmp_path.glob("mlmc-dask-*"))


@pytest.mark.parametrize(
    ("command", "words"),
    [("./no-such-solver", "cannot be run"), ("echo {2}", r"holds \{2\}, but theta has 2")],
)
def test_a_mistake_in_the_command_is_no_reason_to_reject(scratch, command, words):
    with pytest.raises(ml.ModelError, match=words):
        rejecting(ml.Executable(command, scratch=scratch)).evaluate(THETA)
    assert not list(scratch.glob("*"))


@pytest.mark.parametrize(
    ("command", "options", "words"),
    [
        ("", {}, "command is empty"),
        (None, {}, "command must be a list of words"),
        ("solver > out", {}, "without a shell"),
        ("solver 'open", {}, "cannot be split"),
        ("true", {"output": "/tmp/out"}, "output=.* inside the scratch folder"),
        ("true", {"input": "../in"}, "input=.* inside the scratch folder"),
        ("true", {"input": "stdout.txt"}, "name of a log"),
        ("true", {"template": "/no/such"}, "template names /no/such"),
        ("true", {"template": Path.cwd(), "scratch": "runs"}, "inside the template"),
        ("true", {"timeout": -1}, "timeout must be one positive"),
        ("true", {"env": ["A=1"]}, "env must map names"),
        ("true", {"keep": -1}, "keep must be a whole number"),
    ],
)
def test_bad_arguments_are_explained(command, options, words):
    with pytest.raises((TypeError, ValueError, FileNotFoundError), match=words):
        ml.Executable(command, **options)
