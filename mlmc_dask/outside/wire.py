"""What passes between a worker and the processes that host its model."""

from __future__ import annotations

import os
import pickle
import sys
import traceback
from dataclasses import dataclass
from typing import Any

from ..checks import shown
from ..levels.shipping import pickled

SETTINGS = "MLMC_DASK_HOST"
"""The environment variable that tells a host where to connect and where to import from."""

CALLS, LIFELINE = "calls", "lifeline"
"""The purposes of a rank's two connections."""


@dataclass(frozen=True)
class Packed:
    """A level as bytes. A worker passes it on without importing the solver, or MPI with it."""

    content: bytes
    import_path: tuple[str, ...]
    description: str

    def __repr__(self) -> str:
        return self.description


def pack(level: Any) -> Packed:
    if isinstance(level, Packed):
        return level
    try:
        content = pickled(level)
    except Exception as error:
        raise TypeError(
            f"the level {shown(level)} cannot be sent to the process that will run it ({error}): "
            "pass a function that builds the solver and returns the problem"
        ) from error
    return Packed(content, tuple(import_path()), shown(level))


def import_path() -> list[str]:
    return [os.path.abspath(entry) for entry in sys.path if isinstance(entry, str)]


@dataclass(frozen=True)
class Failure:
    """An exception in a host."""

    summary: str
    trace: str
    place: tuple[Any, ...]
    pickled: bytes | None

    @classmethod
    def of(cls, error: BaseException) -> Failure:
        frames = error.__traceback__
        place = [(frame.filename, frame.lineno) for frame in traceback.extract_tb(frames)]
        while frames and frames.tb_next and _is_ours(frames.tb_frame.f_globals.get("__name__")):
            frames = frames.tb_next
        kind = type(error)
        return cls(
            summary=f"{kind.__name__}: {error}",
            trace="".join(traceback.format_exception(kind, error, frames)).rstrip(),
            place=(kind.__name__, *place),
            pickled=_pickled(error),
        )

    def exception(self, where: str) -> Exception:
        error = pickle.loads(self.pickled) if self.pickled else RuntimeError(self.summary)
        error.add_note(f"\nRaised {where}:\n{self.trace}")
        return error


def _is_ours(module: Any) -> bool:
    return str(module).startswith("mlmc_dask.")


def _pickled(error: BaseException) -> bytes | None:
    """The exception itself, if the worker can load it without importing the solver."""
    module = type(error).__module__
    known = module in ("builtins", "numpy.linalg") or _is_ours(module)
    plain = all(type(argument) in (str, int, float) for argument in error.args)
    if not (isinstance(error, Exception) and known and plain):
        return None
    try:
        content = pickle.dumps(error)
        pickle.loads(content)
    except Exception:
        return None
    return content
