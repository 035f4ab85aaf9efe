import copy
import os
import subprocess
from pathlib import Path

import dask
import pytest
import yaml
from cluster.support import wait_until

from mlmc_dask.cluster import submitter

HOSTS = Path(__file__).parents[2] / "scripts" / "test-hosts.sh"


@pytest.fixture(scope="session")
def jobqueue_defaults():
    import dask_jobqueue

    return yaml.safe_load(Path(dask_jobqueue.__file__).with_name("jobqueue.yaml").read_text())


@pytest.fixture
def workdir(tmp_path, monkeypatch, jobqueue_defaults):
    """An empty working directory, and dask-jobqueue's defaults in place of the user's settings."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("PBS_ACCOUNT", raising=False)
    with dask.config.set(copy.deepcopy(jobqueue_defaults)):
        yield tmp_path


@pytest.fixture
def slurm(workdir, monkeypatch):
    """A working directory, once it is sure that jobs go to a private SLURM and not to a site's."""
    if not (Path(os.environ.get("SLURM_CONF", "")).parent / "node1.pid").is_file():
        pytest.fail("this test needs the private SLURM that scripts/test-cluster.sh starts")
    monkeypatch.setattr(submitter, "POLL_SECONDS", (1.0, 4.0))  # nobody else needs this controller
    return workdir


@pytest.fixture
def hosts(slurm):
    """Runs the commands of test-hosts.sh, and mends the hosts afterwards."""
    undo = []

    def command(verb, node):
        subprocess.run([HOSTS, verb, node], check=True)
        if verb != "join":
            undo.append(("boot" if verb == "crash" else "join", node))

    def all_idle():
        return subprocess.check_output(["sinfo", "-h", "-o", "%t"], text=True).split() == ["idle"]

    wait_until(all_idle, "idle nodes", seconds=240)
    yield command
    for verb, node in undo:
        subprocess.run([HOSTS, verb, node], check=True)
