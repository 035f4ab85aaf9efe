import copy
import os
from pathlib import Path

import dask
import pytest
import yaml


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
def slurm(workdir):
    """A working directory, once it is sure that jobs go to a private SLURM and not to a site's."""
    if not (Path(os.environ.get("SLURM_CONF", "")).parent / "munged.pid").is_file():
        pytest.fail("this test needs the private SLURM that scripts/test-cluster.sh starts")
    return workdir
