"""The package as users get it, away from the checkout."""

import os
import subprocess
import sys
from pathlib import Path

import pytest
from support.manual import blocks

ROOT = Path(__file__).parents[1]
BRIEF = ["--samples", "400,40,16", "--subsampling", "5,2", "--burn-in", "100,4,1"]


def call(*command, folder, env=None):
    words = list(map(str, command))
    done = subprocess.run(words, cwd=folder, env=env, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.mark.slow
@pytest.mark.timeout(1800)
def test_wheel_and_git_url_install_and_run_the_demo(tmp_path):
    call("git", "clone", "--quiet", ROOT, "clone", folder=tmp_path)
    call(sys.executable, "-m", "venv", "venv", folder=tmp_path)
    programs = tmp_path / "venv/bin"
    call(programs / "pip", "wheel", "--no-deps", "./clone", folder=tmp_path)
    for source in (*tmp_path.glob("*.whl"), f"git+{(tmp_path / 'clone').as_uri()}"):
        call(programs / "pip", "install", source, folder=tmp_path)
        assert "Figure: poisson" in call(
            programs / "mlmc-dask", "run", "poisson", *BRIEF, folder=tmp_path
        )
        shipped = (
            "import mlmc_dask_models.tsunami.data as d; print(d.__file__, d.tohoku().buoys[0].name)"
        )
        printed = call(programs / "python", "-c", shipped, folder=tmp_path)
        assert printed.startswith(str(tmp_path / "venv"))
        assert "21418" in printed
        assert not list(tmp_path.glob("venv/lib/*/site-packages/models"))
        call(programs / "pip", "uninstall", "--yes", "mlmc-dask", folder=tmp_path)
    assert len(list(tmp_path.glob("poisson*.png"))) == 2


@pytest.mark.slow
@pytest.mark.timeout(1800)
def test_the_manuals_lines_install_it_and_run_the_demo(tmp_path):
    call("git", "clone", "--quiet", ROOT, "clone", folder=tmp_path)
    clone = tmp_path / "clone"
    *lines, last = [
        line
        for page in ("docs/install.md", "README.md")
        for block in blocks(ROOT / page)
        if block.run_by == "tests/test_install.py"
        for line in block.code.splitlines()
    ]
    # CI runs the quick tests once, by the same command.
    assert last.partition("#")[0].strip() in (ROOT / ".ci/run").read_text().splitlines()
    env = {name: value for name, value in os.environ.items() if not name.startswith("MAKE")}
    env["PATH"] = f"{Path(sys.executable).parent}:{env['PATH']}"
    script = "\n".join([*lines, "command -v mlmc-dask"])
    printed = call("sh", "-ec", script, folder=clone, env=env).splitlines()
    assert printed[-1] == str(clone / "env/bin/mlmc-dask")
    assert any("running_sum" in line for line in printed)
    assert list(clone.glob("poisson*.png"))
    assert not call("git", "status", "--porcelain", folder=clone)
