"""Renames that outlast a crash of the machine: sync the file before, and its folder after.

Every function takes `durable`, which is false for a temporary store that no one will resume.
"""

from __future__ import annotations

import asyncio
import errno
import os
import uuid
from pathlib import Path

from zarr.abc.buffer import Buffer
from zarr.storage import LocalStore


def move(draft: Path, place: Path, durable: bool) -> None:
    """Put a file or a folder in its place, whose missing parents are made."""
    if durable:
        for path in [*(draft.rglob("*") if draft.is_dir() else ()), draft]:
            _sync(path)
    make_folder(place.parent, durable)
    draft.replace(place)
    if durable:
        _sync(place.parent)


def make_folder(folder: Path, durable: bool) -> None:
    if not folder.is_dir():
        make_folder(folder.parent, durable)
        folder.mkdir(exist_ok=True)
        if durable:
            _sync(folder.parent)


def zarr_store(folder: Path, durable: bool) -> LocalStore:
    """What to hand to Zarr in place of a path, wherever it writes inside a store."""
    return _SyncedStore(folder) if durable else LocalStore(folder)


class _SyncedStore(LocalStore):
    """Zarr renames without syncing, so a crash could empty a chunk that held committed draws."""

    async def set(self, key: str, value: Buffer) -> None:
        await asyncio.to_thread(self.set_sync, key, value)

    async def set_if_not_exists(self, key: str, value: Buffer) -> None:
        if not (self.root / key).exists():  # a store has one writer
            await self.set(key, value)

    def set_sync(self, key: str, value: Buffer) -> None:
        place = self.root / key
        make_folder(place.parent, durable=True)
        draft = place.with_suffix(f".{uuid.uuid4().hex}.partial")
        try:
            draft.write_bytes(value.to_bytes())
            move(draft, place, durable=True)
        finally:
            draft.unlink(missing_ok=True)


def _sync(path: Path) -> None:
    try:
        descriptor = os.open(path, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
    except OSError as error:
        # Some file systems cannot sync a folder, and the one above a store may be unreadable.
        if not (path.is_dir() and error.errno in (errno.EINVAL, errno.ENOTSUP, errno.EACCES)):
            raise
