"""What a forked child must not inherit from a run: its signal handlers, and Dask's dead threads."""

from __future__ import annotations

import os
import signal
import sys
import threading
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

_for_children: dict[object, Mapping[signal.Signals, Any]] = {}
_forking = threading.local()
_dask_is_dead = False


@contextmanager
def children_handle(handlers: Mapping[signal.Signals, Any]) -> Iterator[None]:
    """Give processes that are forked meanwhile these signal handlers, in place of ours.

    A `multiprocessing.Pool` ends its children with SIGTERM, and waits for ever if one survives.
    """
    _for_children[key := object()] = handlers
    try:
        yield
    finally:
        _for_children.pop(key, None)


def dask_is_dead() -> bool:
    """Whether this process was forked from one that had used Dask, whose threads stayed there."""
    pool = getattr(sys.modules.get("distributed.utils"), "_offload_executor", None)
    return _dask_is_dead or not all(one.is_alive() for one in getattr(pool, "_threads", ()))


def _before() -> None:
    # Python forgets a signal that reaches the child before it has set its own handlers.
    numbers = {number for handlers in list(_for_children.values()) for number in handlers}
    _forking.mask = signal.pthread_sigmask(signal.SIG_BLOCK, numbers)
    _forking.has_dask = any(thread.name == "IO loop" for thread in threading.enumerate())


def _unblock() -> None:
    signal.pthread_sigmask(signal.SIG_SETMASK, _forking.mask)


def _in_child() -> None:
    global _dask_is_dead
    _dask_is_dead |= _forking.has_dask
    while _for_children:  # the outermost last
        for number, handler in _for_children.popitem()[1].items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)
    _unblock()


os.register_at_fork(before=_before, after_in_parent=_unblock, after_in_child=_in_child)
