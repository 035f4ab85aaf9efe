"""What the tests of the manual share."""

import contextlib
from unittest import mock


@contextlib.contextmanager
def in_this_process(folder):
    """Runs that name no workers stay here, as in a Dask task, and so start no cluster."""
    with contextlib.chdir(folder), mock.patch("mlmc_dask.api.in_dask_task", return_value=True):
        yield
