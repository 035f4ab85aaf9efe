"""The example notebooks, and Jupyter's own ways, on real kernels that listen on loopback."""

import os
import re
from contextlib import contextmanager
from pathlib import Path

import nbformat
import numpy as np
import pytest
from jupyter_client import AsyncKernelManager, KernelManager
from jupyter_client.kernelspec import KernelSpecManager
from nbclient import NotebookClient

EXAMPLES = Path(__file__).parents[1] / "examples"
FOR_THE_SITE = EXAMPLES.parent / "build/notebooks"
PATIENCE = 300
# Without folders to search, the kernel is this Python and not one that the user installed.
KERNEL = {"kernel_spec_manager": KernelSpecManager(kernel_dirs=[]), "ip": "127.0.0.1"}


def place(folder):
    settings = {"IPYTHONDIR": f"{folder}/ipython", "OPENBLAS_NUM_THREADS": "1"}
    return {"cwd": str(folder), "env": os.environ | settings}


@contextmanager
def running_kernel(folder):
    manager = KernelManager(**KERNEL)
    manager.start_kernel(**place(folder))
    try:
        yield manager
    finally:
        manager.shutdown_kernel()


def executed(name, folder):
    notebook = nbformat.read(EXAMPLES / name, 4)
    client = NotebookClient(notebook, km=AsyncKernelManager(**KERNEL), timeout=None)
    client.execute(cleanup_kc=True, **place(folder))
    FOR_THE_SITE.mkdir(parents=True, exist_ok=True)
    nbformat.write(notebook, FOR_THE_SITE / name)
    return [output for cell in notebook.cells for output in cell.get("outputs", [])]


def of_type(outputs, kind):
    return [output.data[kind] for output in outputs if kind in output.get("data", {})]


def complaints(outputs):
    return [output.text for output in outputs if output.get("name") == "stderr"]


@pytest.mark.parametrize("path", sorted(EXAMPLES.glob("*.ipynb")), ids=lambda path: path.name)
def test_a_notebook_is_valid_and_has_no_outputs(path):
    notebook = nbformat.read(path, 4)
    nbformat.validate(notebook)
    assert not any(cell.get("outputs") for cell in notebook.cells)


@pytest.mark.parametrize(("name", "pictures"), [("first_steps", 6), ("your_own_model", 1)])
@pytest.mark.slow
def test_a_notebook_runs_and_shows_its_results(name, pictures, tmp_path):
    outputs = executed(f"{name}.ipynb", tmp_path)
    assert len(of_type(outputs, "image/png")) == pictures
    views = of_type(outputs, "text/html")
    assert any("Run finished" in view and "<th>progress</th>" in view for view in views)
    assert any("Run finished" in view and "<th>stderr</th>" in view for view in views)
    assert not [text for text in complaints(outputs) if "Warning" in text]


@pytest.mark.slow
def test_the_calibration_notebook_is_short_and_compares_two_models(tmp_path):
    cells = nbformat.read(EXAMPLES / "calibration.ipynb", 4).cells
    code = "\n".join(cell.source for cell in cells if cell.cell_type == "code")
    assert len([line for line in code.splitlines() if line]) < 40
    outputs = executed("calibration.ipynb", tmp_path)
    assert len(of_type(outputs, "image/png")) == 2
    assert "log evidence" in of_type(outputs, "text/plain")[-1]


@pytest.mark.slow
@pytest.mark.timeout(3600)
def test_the_tsunami_notebook_agrees_with_quadrature_without_a_warning(tmp_path):
    outputs = executed("tsunami.ipynb", tmp_path)
    assert len(of_type(outputs, "image/png")) == 3
    assert not [text for text in complaints(outputs) if "Warning" in text]
    printed = "".join(output.text for output in outputs if output.get("name") == "stdout")
    exact, found, stderr = (
        np.array(numbers.split(), float)
        for numbers in re.findall(r"\[(.*?)\]", printed.partition("quadrature:")[2])
    )
    assert (stderr <= 0.5).all()
    assert (abs(found - exact) < 4 * stderr).all()


ENDLESS_RUN = """
import time
import mlmc_dask as ml

def level(shift):
    def log_density(theta):
        time.sleep(1e-4)
        return -0.5 * (theta[0] - shift) ** 2
    return ml.Density(log_density)

result = ml.sample(
    [level(0.0), level(0.2)], [10**7, 10**7], start=[0.0], subsampling=2, burn_in=10, chains=2,
    seed=1, workers={workers}, store="run.zarr",
)
"""


@pytest.mark.parametrize("workers", [0, pytest.param(1, marks=pytest.mark.slow)])
@pytest.mark.slow
def test_interrupting_the_kernel_keeps_the_samples(workers, tmp_path):
    import mlmc_dask as ml

    with running_kernel(tmp_path) as manager:
        client = manager.client()
        client.start_channels()
        try:
            client.wait_for_ready(PATIENCE)
            views = []

            def interrupt_at_the_first_estimate(message):
                view = message["content"].get("data", {}).get("text/html", "")
                if re.search(r"QoI: \S+ ± ", view):
                    views.append(view)
                    if len(views) == 1:
                        manager.interrupt_kernel()

            reply = client.execute_interactive(
                ENDLESS_RUN.format(workers=workers),
                user_expressions={"kept": "result.status, result.posterior.sizes['draw']"},
                output_hook=interrupt_at_the_first_estimate,
                timeout=PATIENCE,
            )["content"]
        finally:
            client.stop_channels()

    assert reply["status"] == "ok", reply
    stored = ml.open_run(tmp_path / "run.zarr")
    draws = stored.posterior.sizes["draw"]
    assert draws > 0
    assert reply["user_expressions"]["kept"]["data"]["text/plain"] == f"('stopped', {draws})"
    assert "SIGINT" in stored.warnings[0]
