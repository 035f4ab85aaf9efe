import dask
import pytest
from hypothesis import settings
from support.models import SETTINGS, run, three_levels

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def dasks_default_scheduler():
    """A Client puts back the setting that it found, so two that overlap leave it on for good."""
    with dask.config.set(scheduler=dask.config.get("scheduler", None)):
        yield


@pytest.fixture(scope="session")
def unbroken():
    """The run that every other way of doing it must reproduce."""
    return run(three_levels(), **SETTINGS)
