"""Every code block of the manual runs, or needs a cluster and is checked without running."""

import ast
import inspect
import re
import runpy
import shlex
import shutil
import subprocess
import sys

import numpy as np
import pytest
from support.manual import PAGES, ROOT, blocks, in_this_process
from support.manual_files import PEAKS, WRITERS

import mlmc_dask as ml
from mlmc_dask.cli import _parser, main

MODEL = ROOT / "examples/cooling.py"
# These pages have tests of their own, which also look at what the blocks give.
CHECKED = TUTORIAL, PROGRAMS, TSUNAMI, TSUNAMI_DATA, MPI = [
    ROOT / f"docs/{name}.md"
    for name in ("tutorial", "executables", "tsunami", "tsunami-data", "mpi")
]


def each_page(pages):
    return pytest.mark.parametrize("page", pages, ids=lambda page: str(page.relative_to(ROOT)))


def commands(code):
    lines = code.replace("\\\n", " ").splitlines()
    return [words for line in lines if (words := shlex.split(line, comments=True))]


def check_calls(code):
    """That each `ml.name(...)` exists, and takes the arguments that it is given."""
    for node in ast.walk(ast.parse(code)):
        match node:
            case ast.Call(func=ast.Attribute(value=ast.Name(id="ml"), attr=name)):
                keywords = {keyword.arg: None for keyword in node.keywords if keyword.arg}
                called = ml.sample if name == "submit" else getattr(ml, name)
                bound = inspect.signature(called).bind(*node.args, **keywords)
                assert "unknown" not in bound.arguments, bound.arguments["unknown"]


@each_page(PAGES)
def test_blocks_use_names_and_flags_that_exist(page):
    for block in blocks(page):
        assert block.language in ("python", "sh", "text", "math"), block.code
        assert not block.run_by or (ROOT / block.run_by).is_file()
        if block.language == "python":
            check_calls(block.code)
        for program, *words in commands(block.code) if block.language == "sh" else []:
            if program == "mlmc-dask" and words != ["--version"]:
                _parser().parse_args(words)


@each_page(PAGES)
def test_only_a_block_that_uses_a_cluster_says_that_it_needs_one(page):
    for block in blocks(page):
        if "# Needs" in block.code:
            assert block.code.startswith("# Needs a cluster.\n")
            assert re.search(r"client=|--cluster|--scheduler|sbatch", block.code)


def test_a_wrong_argument_is_caught():
    with pytest.raises(AssertionError, match="tolerence"):
        check_calls("ml.sample(levels, tolerence=0.1)")


def test_the_model_file_is_the_tutorials():
    for block in blocks(TUTORIAL)[:2]:
        assert block.code in MODEL.read_text()


def run_blocks(page, names):
    for block in blocks(page):
        if block.runs_here and block.language == "python":
            exec(compile(block.code, page.name, "exec"), names)
        elif block.runs_here:
            for program, *words in commands(block.code):
                if program == "python":
                    subprocess.run([sys.executable, *words], check=True)
                else:
                    assert program == "mlmc-dask", "mark this block, as CONTRIBUTING.md says"
                    assert main(words) == 0
    return names


def run_page(page, folder, monkeypatch, **given):
    monkeypatch.setattr(sys, "path", sys.path.copy())  # the command adds its model's folder
    for file in (MODEL, ROOT / "examples/cluster.toml"):
        shutil.copy(file, folder)
    names = runpy.run_path(str(MODEL)) | given
    # Solves that are already paid for, as the page on learnt levels supposes.
    names["thetas"] = np.array([[0.03, 21.0], [0.032, 23.0]])
    names["predictions"] = np.array([names["problem"].solve(row) for row in names["thetas"]])
    with in_this_process(folder):
        if page.name in WRITERS:
            WRITERS[page.name]()
        return run_blocks(page, names)


@pytest.mark.slow
@each_page([p for p in PAGES if p not in CHECKED and any(block.runs_here for block in blocks(p))])
def test_the_blocks_of_a_page_run(page, tmp_path, monkeypatch):
    run_page(page, tmp_path, monkeypatch)


@pytest.mark.slow
def test_the_program_gets_its_settings_and_gives_its_columns(tmp_path, monkeypatch):
    assert run_page(PROGRAMS, tmp_path, monkeypatch)["gauges"].tolist() == [0.03, 21.0]


@pytest.mark.slow
def test_an_event_of_ones_own_is_inverted(tmp_path, monkeypatch):
    run_page(TSUNAMI, tmp_path, monkeypatch)
    assert ml.open_run(tmp_path / "trial.zarr").stderr.max() <= 5
    assert (tmp_path / "trial.png").exists()


@pytest.mark.slow
def test_the_tsunami_files_are_read_and_converted(tmp_path, monkeypatch):
    names = run_page(TSUNAMI_DATA, tmp_path, monkeypatch)
    peaks = [(buoy.peak_height, buoy.peak_time) for buoy in names["event"].buoys]
    np.testing.assert_allclose(peaks, list(PEAKS.values()), rtol=0.02)
    for name in ("records.png", "relief.nc", "etopo1_6min.nc"):
        assert (tmp_path / name).exists()


@pytest.mark.cluster
def test_the_mpi_page_runs_on_real_ranks(tmp_path, monkeypatch):
    temperatures = runpy.run_path(str(MODEL))["temperatures"]

    class MySolver:
        """Each rank keeps its share of the readings."""

        def __init__(self, comm):
            self.comm = comm

        def solve(self, p):
            return np.array_split(temperatures(p, 500), self.comm.size)[self.comm.rank]

        def sensors(self, share):
            return np.concatenate(self.comm.allgather(share))

    result = run_page(MPI, tmp_path, monkeypatch, MySolver=MySolver)["result"]
    assert result.status == "finished"
    assert result.summary()["acceptance"][1] > 0.5


@pytest.mark.slow
def test_the_tutorial_runs_and_what_it_says_is_true(tmp_path):
    with in_this_process(tmp_path):
        names = run_blocks(TUTORIAL, {"__name__": "tutorial"})
    single = names["single"]
    off = abs(single.variance - 1.8**2) / single.variance_stderr  # "known to about 1.8 °C"
    assert off.sel(parameter="room") < 5
    for result in (names["both"], names["learnt"]):
        assert (abs(result.mean - single.mean) < 4.5 * np.hypot(result.stderr, single.stderr)).all()
        assert result.summary()["evaluations"][1] < single.summary()["evaluations"][0] / 3
    assert all((tmp_path / name).exists() for name in ("fit.png", "pairs.png", "coffee.html"))
