"""One writer for each store, also where the nodes of a cluster do not see each other's locks.

`flock` is local to the node on GPFS, where `lockf` holds. On Lustre with `localflock` and NFS
with `nolock` both are local, and other mounts have neither. So a writer also leaves a lease: a
file that names it, and whose time it renews. Another node takes over only a lease that has run
out, and a writer checks before each write that the lease is still its own.
"""

from __future__ import annotations

import errno
import fcntl
import os
import socket
import threading
import time
import uuid
import weakref
from contextlib import suppress
from pathlib import Path
from typing import IO

from ..errors import StoreError
from . import layout

RENEWAL_SECONDS = 2.0
LEASE_SECONDS = 30.0

_held: weakref.WeakSet[Lock] = weakref.WeakSet()


class Lock:
    """Taken when it is made. Set `store` if the store is then moved to `name`."""

    def __init__(self, store: Path, name: Path | None = None) -> None:
        self.store, self._name = store, name or store
        self._files: list[IO[str]] = []
        self._lease: str | None = None
        self._released = threading.Event()
        self._text = f"{socket.gethostname()} {os.getpid()} {uuid.uuid4().hex} {_kernel()}"
        _held.add(self)
        try:
            self._take_lease(locked=self._lock_files())
        except BaseException:
            self.release()
            raise
        arguments = weakref.ref(self), self._released
        threading.Thread(target=_renew, args=arguments, name="store lease", daemon=True).start()

    def check(self) -> None:
        """Refuse to write if the store has passed to another run."""
        if self._own_lease() is None:
            raise StoreError(
                f"This run no longer holds the store {self._name}, and writes no more to it. "
                "The store was moved or removed, or another run took it over while this one "
                f"stood still for over {LEASE_SECONDS:g} s"
            )

    def release(self) -> None:
        self._released.set()
        with suppress(OSError):
            if lease := self._own_lease():
                lease.unlink()
        self._forget()

    def _forget(self) -> None:
        self._lease = None
        while self._files:
            self._files.pop().close()

    def _lock_files(self) -> bool:
        """Whether no other writer can be alive on this machine."""
        # Two files, since on NFS and macOS the two kinds exclude each other even in one process.
        # flock goes first: a process would drop its own lockf by opening that file again.
        for count, (name, lock) in enumerate([("lock", fcntl.flock), ("lockf", fcntl.lockf)]):
            self._files.append((layout.own_files(self.store) / name).open("a"))
            try:
                lock(self._files[-1], fcntl.LOCK_EX | fcntl.LOCK_NB)
            except OSError as error:
                if error.errno in (errno.EAGAIN, errno.EACCES):
                    raise self._refusal() from None
                return count > 0
        return True

    def _take_lease(self, locked: bool) -> None:
        seen = self._leases()
        # A lease from this machine is dead if its lock was free.
        foreign = [at for text, at in seen.values() if not (locked and text.endswith(_kernel()))]
        if foreign:
            # An old one is watched too, since the clocks of two nodes may disagree.
            left = min(max(foreign) + LEASE_SECONDS - time.time(), LEASE_SECONDS)
            end = time.monotonic() + max(left, 2.5 * RENEWAL_SECONDS)
            while seen and time.monotonic() < end:
                time.sleep(RENEWAL_SECONDS / 8)
                before, seen = seen, self._leases()
                if not seen.items() <= before.items():
                    raise self._refusal()
        # Of several runs that saw the same lease run out, one alone can create the next.
        name = f"lease-{max(seen, default=0) + 1}"
        folder = layout.own_files(self.store)
        try:
            with (folder / name).open("x") as file:
                file.write(self._text)
        except FileExistsError:
            raise self._refusal() from None
        self._lease = name
        if self._leases().keys() - seen.keys() != {max(seen, default=0) + 1}:
            raise self._refusal()
        for number in seen:
            (folder / f"lease-{number}").unlink(missing_ok=True)

    def _leases(self) -> dict[int, tuple[str, float]]:
        """The text and the time of each, by its number."""
        leases = {}
        for path in layout.own_files(self.store).glob("lease-*"):
            if (number := path.name.removeprefix("lease-")).isdecimal():
                # Opening a file makes NFS ask its server, where stat may answer from a cache.
                with suppress(FileNotFoundError), path.open(errors="replace") as file:
                    leases[int(number)] = file.read(1000), os.fstat(file.fileno()).st_mtime
        return leases

    def _own_lease(self) -> Path | None:
        if self._lease is None:
            return None
        path = layout.own_files(self.store) / self._lease
        try:
            return path if path.read_text(errors="replace") == self._text else None
        except OSError as error:
            if error.errno in (errno.ENOENT, errno.ESTALE):
                return None
            raise

    def _refusal(self) -> StoreError:
        holders = [text.split() for text, _ in self._leases().values() if text != self._text]
        who = "".join(f" (process {words[1]} on {words[0]})" for words in holders[:1] if words[1:])
        return StoreError(
            f"Another run is writing to {self._name}{who}: stop it first, or read the store "
            "with ml.open_run"
        )


def _kernel() -> str:
    """The same for all processes that see each other's locks on any file system."""
    try:
        return Path("/proc/sys/kernel/random/boot_id").read_text().strip()
    except OSError:
        return f"@{socket.gethostname()}"


def _renew(reference: weakref.ref[Lock], released: threading.Event) -> None:
    while not released.wait(RENEWAL_SECONDS) and (lock := reference()):
        with suppress(OSError):  # the next write reports what is wrong
            if lease := lock._own_lease():
                os.utime(lease)
        del lock


def _forget_all() -> None:
    """A forked child shares its parent's flock, and would keep it after the parent's end."""
    for lock in _held:
        lock._forget()


os.register_at_fork(after_in_child=_forget_all)
