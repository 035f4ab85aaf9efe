"""Child processes that end with their parent, however it ends."""

from __future__ import annotations

import os
import signal
import subprocess
import sys
import weakref
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

from .faults import Unavailable


class Child:
    """A command in a process group of its own, which a terminal's Ctrl-C does not reach."""

    def __init__(self, command: Sequence[str], **options: Any) -> None:
        if os.name != "posix":
            raise Unavailable("models in other processes need Linux or macOS: on Windows, use WSL")
        lifeline = os.pipe()
        try:
            self.process = subprocess.Popen(
                command,
                stdin=subprocess.DEVNULL,
                start_new_session=True,
                pass_fds=lifeline[:1],
                **options,
            )
        except BaseException:
            for end in lifeline:
                os.close(end)
            raise
        # Runs once: when called, when this object is dropped, or when Python exits.
        self.kill = weakref.finalize(self, _kill, self.process, lifeline, os.getpid())
        kill_on_hangup(lifeline[0], -self.process.pid)


def kill_on_hangup(descriptor: int, target: int) -> None:
    """Have Linux kill a process (a group, if negative) when the descriptor's far end closes.

    That needs no code to run on either side, so it holds after SIGKILL and for a child that is
    stuck in compiled code. PR_SET_PDEATHSIG would fire as soon as the starting *thread* ends.
    """
    if sys.platform == "linux":
        import fcntl

        with suppress(ProcessLookupError):
            fcntl.fcntl(descriptor, fcntl.F_SETOWN, target)
            fcntl.fcntl(descriptor, fcntl.F_SETSIG, signal.SIGKILL)
            flags = fcntl.fcntl(descriptor, fcntl.F_GETFL)
            fcntl.fcntl(descriptor, fcntl.F_SETFL, flags | os.O_ASYNC)


def ending(status: int) -> str:
    """An exit status in words."""
    if status >= 0:
        return f"exited with status {status}"
    return f"was killed by signal {-status} ({signal.strsignal(-status)})"


def last_lines(output: bytes, heading: str, count: int = 20) -> str:
    """The end of a process's output as a paragraph for an error, or nothing if it is blank."""
    lines = output.decode(errors="replace").strip().splitlines()[-count:]
    return "".join([f"\n{heading}", *(f"\n    {line}" for line in lines)]) if lines else ""


def _kill(process: subprocess.Popen[bytes], lifeline: tuple[int, int], parent: int) -> None:
    if os.getpid() != parent:  # a forked copy of the parent does not own the child
        return
    with suppress(ProcessLookupError, PermissionError):
        os.killpg(process.pid, signal.SIGKILL)
    for end in lifeline:
        os.close(end)
    with suppress(subprocess.TimeoutExpired):  # a process stuck in a dead file system
        process.wait(10)
