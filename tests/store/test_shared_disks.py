"""One writer and no lost draws, whatever the file system does with locks and caches."""

import errno
import fcntl
import os
import subprocess
import sys
import time
from pathlib import Path

import pytest
from support.models import normal, run

import mlmc_dask as ml
from mlmc_dask.store import layout, lock


@pytest.fixture
def store(tmp_path, monkeypatch):
    monkeypatch.setattr(lock, "RENEWAL_SECONDS", 0.04)
    monkeypatch.setattr(lock, "LEASE_SECONDS", 5)
    layout.own_files(tmp_path).mkdir(parents=True)
    return tmp_path


def move_to_another_node(monkeypatch, locks="local"):
    def granted_or_missing(*arguments):
        if locks == "missing":
            raise OSError(errno.ENOSYS, "Function not implemented")

    monkeypatch.setattr(fcntl, "flock", granted_or_missing)
    monkeypatch.setattr(fcntl, "lockf", granted_or_missing)
    if locks == "local":
        monkeypatch.setattr(lock, "_kernel", lambda: "another kernel")


def test_lockf_outlasts_a_refusal_in_the_same_process(store):
    first = lock.Lock(store)
    with pytest.raises(ml.StoreError, match=f"process {os.getpid()} on"):
        lock.Lock(store)
    code = "import fcntl; fcntl.lockf(open('lockf', 'a'), fcntl.LOCK_EX | fcntl.LOCK_NB)"
    other = subprocess.run(
        [sys.executable, "-c", code], cwd=layout.own_files(store), capture_output=True
    )
    assert b"BlockingIOError" in other.stderr
    first.check()


@pytest.mark.parametrize("locks", ["local", "missing"])
def test_a_live_lease_refuses_where_locks_do_not(store, monkeypatch, locks):
    first = lock.Lock(store)
    move_to_another_node(monkeypatch, locks)
    with pytest.raises(ml.StoreError, match="Another run is writing"):
        lock.Lock(store)
    first.check()
    first.release()
    lock.Lock(store).check()


def test_a_suspended_writer_is_replaced_and_then_writes_no_more(store, monkeypatch):
    first = lock.Lock(store)
    first._released.set()  # it renews no more
    move_to_another_node(monkeypatch)
    monkeypatch.setattr(lock, "LEASE_SECONDS", 0.2)
    second = lock.Lock(store)
    with pytest.raises(ml.StoreError, match="no longer holds"):
        first.check()
    first.release()
    second.check()


@pytest.mark.filterwarnings("ignore:.*fork")
def test_a_forked_child_does_not_keep_the_lock(store):
    first = lock.Lock(store)
    ready, signal = os.pipe()
    if not (child := os.fork()):
        os.write(signal, b".")
        time.sleep(60)
        os._exit(0)
    try:
        os.read(ready, 1)
        first.check()
        first.release()
        lock.Lock(store).check()
    finally:
        os.kill(child, 9)
        os.waitpid(child, 0)


@pytest.mark.filterwarnings("ignore:The chains")
def test_every_rename_into_a_store_is_synced_before_and_after(tmp_path, monkeypatch):
    store, replace = tmp_path / "run.zarr", os.replace
    synced, unsynced_files, unsynced_folders, places = set(), [], set(), []

    def fsync(descriptor):
        path = Path(os.readlink(f"/proc/self/fd/{descriptor}"))
        synced.add(path)
        unsynced_folders.discard(path)

    def watched(source, target):
        source, target = Path(source), Path(target)
        # Zarr itself fills drafts, in folders below the checkpoint's.
        if target.is_relative_to(store) and layout.own_files(store) not in target.parents[1:]:
            unsynced_files.extend({source, *source.rglob("*")} - synced)
            synced.difference_update({source, *source.rglob("*")})
            if target.name == "checkpoint.zip":
                assert not unsynced_folders
            replace(source, target)
            unsynced_folders.add(target.parent)
            places.append(target.relative_to(store).as_posix())
        else:
            replace(source, target)

    monkeypatch.setattr(os, "fsync", fsync)
    monkeypatch.setattr(os, "replace", watched)
    monkeypatch.setattr(os, "rename", watched)
    for samples in 40, 80:
        run(normal(0, 1), samples=samples, start=0.0, burn_in=20, store=store, resume=True)
    assert {".", "zarr.json", "posterior", "posterior/theta/c.0.0.0"} <= set(places)
    assert not unsynced_files
    assert not unsynced_folders
