"""A folder for each run of a solver, with a bound on those that failed runs leave behind."""

from __future__ import annotations

import hashlib
import os
import shutil
import socket
import tempfile
from contextlib import suppress
from pathlib import Path

from .faults import Unavailable

FAILURE_FILE = "failure.txt"


class Scratch:
    """The folders of one command on one machine, whichever worker made them."""

    def __init__(self, parent: str | None, command: list[str], keep: int) -> None:
        self.parent = Path(parent or tempfile.gettempdir())
        self.keep = keep
        # A folder's name holds its maker's process id, which means nothing to other machines.
        owner = (socket.gethostname(), _process_namespace(), str(Path.home()), command)
        self.prefix = f"mlmc-dask-{hashlib.sha256(repr(owner).encode()).hexdigest()[:10]}-"
        self._prune()

    def new(self) -> Path:
        try:
            self.parent.mkdir(parents=True, exist_ok=True)
            return Path(tempfile.mkdtemp(prefix=f"{self.prefix}{os.getpid()}-", dir=self.parent))
        except OSError as error:
            raise Unavailable(
                f"no scratch folder can be made in {self.parent} ({error.strerror}): "
                "name another place as scratch="
            ) from None

    def keep_failed(self, folder: Path, report: str) -> str:
        """Mark the folder as that of a failed run, and say what became of it."""
        if self.keep == 0:
            remove(folder)
            return "Pass keep=1 to keep the folder of such a run."
        with suppress(OSError):
            (folder / FAILURE_FILE).write_text(report + "\n", "utf-8", errors="replace")
        self._prune(spare=folder)
        return f"Its folder is kept on {socket.gethostname()}: {folder}"

    def _prune(self, spare: Path | None = None) -> None:
        left = []
        for folder in self.parent.glob(f"{self.prefix}*"):
            with suppress(OSError, ValueError):  # another worker may be pruning too
                maker = int(folder.name.removeprefix(self.prefix).partition("-")[0])
                if folder != spare and ((folder / FAILURE_FILE).exists() or not _runs(maker)):
                    left.append((folder.stat().st_mtime_ns, folder))
        for _, folder in sorted(left, reverse=True)[self.keep - (spare is not None) :]:
            remove(folder)


def remove(folder: Path) -> None:
    shutil.rmtree(folder, ignore_errors=True)


def _runs(process: int) -> bool:
    try:
        os.kill(process, 0)
    except ProcessLookupError:
        return False
    return True


def _process_namespace() -> str:
    try:
        return os.readlink("/proc/self/ns/pid")
    except OSError:
        return ""
