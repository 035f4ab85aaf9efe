"""Settings of a whole process that a run needs, or that a model on a worker expects."""

from __future__ import annotations

import errno
import logging
import multiprocessing
import os
import resource
import signal
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress

from .forks import children_handle

# No more, since some programs that a model starts close every possible descriptor in turn.
_DESCRIPTORS_WANTED = 1 << 16
_MOST_DESCRIPTORS_PER_WORKER = 10


def raise_descriptor_limit() -> None:
    """As `dask scheduler` does. The usual soft limit of 1,024 lasts for about 150 workers."""
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    for wanted in _DESCRIPTORS_WANTED, 10_240:  # macOS grants less than it says
        wanted = wanted if hard == resource.RLIM_INFINITY else min(wanted, hard)
        if soft == resource.RLIM_INFINITY or soft >= wanted:
            return
        with suppress(ValueError, OSError):
            resource.setrlimit(resource.RLIMIT_NOFILE, (wanted, hard))
            return


def warn_of_descriptors(workers: int) -> bool:
    """Whether half are in use. Once all are, Dask and the store fail in many obscure ways."""
    limit = resource.getrlimit(resource.RLIMIT_NOFILE)[0]
    if limit == resource.RLIM_INFINITY or 2 * _MOST_DESCRIPTORS_PER_WORKER * workers < limit:
        return False
    try:
        if 2 * len(os.listdir("/dev/fd")) < limit:
            return False
    except OSError as error:
        if error.errno != errno.EMFILE:
            return False
    logging.getLogger("mlmc_dask.cluster").warning(
        f"With {workers} workers, this process has used over half of its limit of {limit} open "
        "files, and more workers may end the run: have that limit raised (ulimit -Hn)"
    )
    return True


@contextmanager
def empty_stdin() -> Iterator[None]:
    """A program that a model starts may ask for input, which no one gives on a worker."""
    try:
        before = os.dup(0)
    except OSError:  # it is closed
        yield
        return
    with open(os.devnull) as nothing:
        os.dup2(nothing.fileno(), 0)
    try:
        yield
    finally:
        os.dup2(before, 0)
        os.close(before)


@contextmanager
def free_to_start_processes() -> Iterator[None]:
    """A worker under a nanny is daemonic, and `multiprocessing` would refuse it children."""
    process = multiprocessing.current_process()
    with ExitStack() as stack:
        if process.daemon:
            process.daemon = False
            stack.callback(setattr, process, "daemon", True)
        stack.enter_context(children_handle({signal.SIGTERM: signal.SIG_DFL}))
        yield
