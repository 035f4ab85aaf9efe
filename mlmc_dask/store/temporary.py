"""The folder of a run without a store."""

from __future__ import annotations

import os
import shutil
import tempfile
import weakref
from collections.abc import Callable
from pathlib import Path


class TemporaryFolder:
    """Holds the draws of a run without a store, so that they do not fill the memory."""

    def __init__(self) -> None:
        self.path = Path(tempfile.mkdtemp(prefix="mlmc-dask-"))
        self.fill: Callable[[], None] = lambda: None  # writes what is still in memory
        weakref.finalize(self, _remove, self.path, os.getpid())


def _remove(path: Path, owner: int) -> None:
    if os.getpid() == owner:  # and not a forked child
        shutil.rmtree(path, ignore_errors=True)
