import subprocess
import sys

import pytest

import mlmc_dask as ml
from mlmc_dask.cli import main

MODEL = """
import mlmc_dask as ml

def level(mean):
    return ml.Density(lambda theta: -0.5 * (theta[0] - mean) ** 2, parameters=["depth"])

levels = [level(0.0), level(0.1)]

def setup(mean=0.1):
    return {"levels": [level(mean), level(mean)], "samples": 400, "start": mean, "burn_in": 50}

class Options(dict):
    learnt = {"levels": [ml.Surrogate(), level(5.0)], "start": 5.0, "costs": [0.1, 1]}

learning = Options(setup())
"""
RUN = ["--workers", "0", "--seed", "1", "--subsampling", "2", "--no-progress"]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    (tmp_path / "my model.py").write_text(MODEL)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", sys.path[:])
    return tmp_path


def test_run_then_summary_then_resume(capsys, folder):
    command = [
        "run",
        "my model.py:levels",
        *RUN,
        "--start",
        "0",
        "--burn-in",
        "50",
        "5",
        "--store",
        "a.zarr",
    ]
    assert main([*command, "--samples", "1e3,200", "--figure", "a.png"]) == 0
    printed = capsys.readouterr().out
    assert (folder / "a.png").read_bytes().startswith(b"\x89PNG")
    assert main(["summary", "a.zarr"]) == 0
    summary = capsys.readouterr().out
    assert summary in printed
    assert "parameter=depth" in summary

    assert main([*command, "--samples", "400"]) == 2
    assert "--resume" in capsys.readouterr().err
    assert main([*command, "--samples", "400", "--resume"]) == 0
    assert ml.open_run("a.zarr").posterior.sizes["draw"] == 100


def test_model_function_takes_settings_and_default_stores_are_numbered(folder):
    assert main(["run", "my model.py:setup", *RUN]) == 0
    assert main(["run", "my model.py:setup", *RUN, "--set", "mean=50", "--tolerance", "0.2"]) == 0
    assert ml.open_run(folder / "my model.zarr").settings["samples"] == [400, 400]
    assert ml.open_run(folder / "my model-2.zarr").mean.item() == pytest.approx(50, abs=0.8)


@pytest.mark.slow
def test_either_tolerance_takes_the_learnt_level_and_a_budget_ends_the_run(capsys, folder):
    command = ["run", "my model.py:learning", *RUN[:4], "--no-progress", "--relative-tolerance"]
    assert main([*command, "0.01"]) == 0
    result = ml.open_run(folder / "my model.zarr")
    assert result.settings["surrogate"]
    assert result.stderr.item() <= 0.01 * result.mean.item()

    capsys.readouterr()
    main([*command, "1e-6", "--budget", "3000"])
    assert "the budget of 3000" in capsys.readouterr().out


def test_a_run_cut_short_has_an_exit_code_of_its_own():
    assert (
        main(["run", "my model.py:setup", *RUN, "--samples", "1e10", "--max-seconds", "0.2"]) == 3
    )


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["run", "poison"], "did you mean 'poisson'"),
        (["run", "absent.py:levels"], "no file absent.py"),
        (["run", "my model.py:levls"], "did you mean 'levels'"),
        (["run", "my model.py:setup", "--set", "maen=1"], "maen"),
        (["run", "my model.py:levels", "--paper"], "need a function"),
        (["run", "broken.py:levels"], 'broken.py", line 1'),
        (["summary", "absent.zarr"], "no store at"),
    ],
)
def test_mistakes_get_a_message(arguments, words, capsys, folder):
    (folder / "broken.py").write_text("levels = [")
    assert main(arguments) == 2
    assert words in capsys.readouterr().err


def test_import_and_help_load_nothing_heavy():
    code = "import sys, mlmc_dask.cli; print({'numpy', 'dask', 'xarray'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "set()\n"


def test_every_public_name_exists():
    assert all(getattr(ml, name) for name in ml.__all__)
    assert set(ml.__all__) - {"__version__"} == set(ml._HOME_OF)
