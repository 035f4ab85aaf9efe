"""Every code block of the manual runs, or says what it needs and is checked without running."""

import ast
import inspect
import runpy
import shlex
import shutil
import sys

import numpy as np
import pytest
from support.manual import PAGES, ROOT, blocks, in_this_process

import mlmc_dask as ml
from mlmc_dask.cli import _parser, main

MODEL = ROOT / "examples/cooling.py"
TUTORIAL = ROOT / "docs/tutorial.md"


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
                assert program == "mlmc-dask", "mark this block, as CONTRIBUTING.md says"
                assert main(words) == 0
    return names


@pytest.mark.slow
@each_page([p for p in PAGES if p != TUTORIAL and any(block.runs_here for block in blocks(p))])
def test_the_blocks_of_a_page_run(page, tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "path", sys.path.copy())  # the command adds its model's folder
    for file in (MODEL, ROOT / "examples/cluster.toml"):
        shutil.copy(file, tmp_path)
    names = runpy.run_path(str(MODEL))
    # Solves that are already paid for, as the page on learnt levels supposes.
    names["thetas"] = np.array([[0.03, 21.0], [0.032, 23.0]])
    names["predictions"] = np.array([names["problem"].solve(row) for row in names["thetas"]])
    with in_this_process(tmp_path):
        run_blocks(page, names)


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
