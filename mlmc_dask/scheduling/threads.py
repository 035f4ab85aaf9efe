"""One BLAS and OpenMP thread per slot: no oversubscription, and sums round alike everywhere."""

from __future__ import annotations

import contextlib
import sys
import threading

from threadpoolctl import ThreadpoolController

_lock = threading.Lock()
_holders: set[int] = set()
_limits = contextlib.ExitStack()
_scanned: tuple[int, ThreadpoolController] | None = None


def limit(holder: object) -> None:
    """Call again after building a model, which may have loaded another library."""
    global _scanned
    with _lock:
        _holders.add(id(holder))
        if _scanned is None or _scanned[0] != len(sys.modules):
            _scanned = (len(sys.modules), ThreadpoolController())
        _limits.enter_context(_scanned[1].limit(limits=1))


def release(holder: object) -> None:
    with _lock:
        _holders.discard(id(holder))
        if not _holders:
            _limits.close()
