"""Ctrl-C and SIGTERM as a request to stop cleanly."""

from __future__ import annotations

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from types import FrameType

from .levels.building import build
from .levels.model import Model
from .runtime.forks import children_handle

_USER_CODE_BELOW = (Model.evaluate.__code__, Model._guarded.__code__, build.__code__)


class _Abandoned(BaseException):
    """Passes the handlers that would save chains, since those may be in mid-step."""


@contextmanager
def stopping_on_signals(stop: Callable[[str], None]) -> Iterator[None]:
    """A model that is running in this thread is interrupted. A second Ctrl-C ends at once."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    received: list[int] = []

    def handle(number: int, frame: FrameType | None) -> None:
        received.append(number)
        stop(f"it received {signal.Signals(number).name}")
        while frame is not None:
            if frame.f_code in _USER_CODE_BELOW:
                raise KeyboardInterrupt
            frame = frame.f_back
        if received.count(signal.SIGINT) > 1:
            raise _Abandoned

    before = {number: signal.signal(number, handle) for number in (signal.SIGINT, signal.SIGTERM)}
    try:
        with children_handle(before):
            yield
    except _Abandoned:
        raise KeyboardInterrupt from None
    finally:
        for number, handler in before.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)
