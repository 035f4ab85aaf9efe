"""What the tests of the manual share."""

import contextlib
import re
from pathlib import Path
from typing import NamedTuple
from unittest import mock

ROOT = Path(__file__).resolve().parents[2]
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted(ROOT.glob("docs/*.md"))]
_FENCED = re.compile(r"(?:^<!-- run by (\S+) -->\n)?^ *```(.*)\n((?s:.*?))^ *```$", re.MULTILINE)


class Block(NamedTuple):
    run_by: str  # another test that covers it, if any
    language: str
    code: str

    @property
    def runs_here(self):
        marked = self.code.startswith("# Needs a cluster.\n")
        return self.language in ("python", "sh") and not (marked or self.run_by)


def blocks(page):
    return [Block(*parts) for parts in _FENCED.findall(page.read_text())]


@contextlib.contextmanager
def in_this_process(folder):
    """Runs that name no workers stay here, as in a Dask task, and so start no cluster."""
    with contextlib.chdir(folder), mock.patch("mlmc_dask.api.in_dask_task", return_value=True):
        yield
