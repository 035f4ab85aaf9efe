"""The package as users get it, away from the checkout."""

import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
BRIEF = ["--samples", "400,40,16", "--subsampling", "5,2", "--burn-in", "100,4,1"]


def call(*command, folder):
    done = subprocess.run(list(map(str, command)), cwd=folder, capture_output=True, text=True)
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
