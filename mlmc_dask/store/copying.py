"""Copies of a store, and an addition to one whose run has ended."""

from __future__ import annotations

import shutil
import tempfile
from collections.abc import Iterator
from pathlib import Path

from ..control.plan import Plan
from ..control.record import Record
from ..errors import StoreError
from ..estimators.terms import Estimate
from . import codec
from .durable import make_folder, move
from .reader import read_part
from .writer import Writer

_REWRITTEN = ("checkpoint", "statistics")


def files_of_draws(store: Path) -> Iterator[Path]:
    """Relative to the store."""
    for group in store.iterdir() if store.exists() else ():
        if group.is_dir() and group.name not in _REWRITTEN:
            files = (file for file in group.rglob("*") if file.suffix != ".partial")
            yield from (file.relative_to(store) for file in files if file.is_file())


def save_copy(
    source: Path, path: Path, record: Record, plan: Plan, estimate: Estimate | None
) -> None:
    """Build it beside its place and move it there, so that no half of one is seen."""
    taken = StoreError(f"{path} exists already, and is never overwritten: choose another path")
    if path.exists() and (not path.is_dir() or any(path.iterdir())):
        raise taken
    if source in path.parents:
        raise StoreError(f"{path} lies inside the result's own store: choose another path")
    parts = {"record": codec.encode(record), "plan": codec.encode(plan)}
    try:
        make_folder(path.parent, durable=True)
        with tempfile.TemporaryDirectory(prefix=".mlmc-dask-", dir=path.parent) as holder:
            writer = Writer(Path(holder, "store"), durable=False)
            writer.create(record, parts)
            try:
                for file in files_of_draws(source):
                    (writer.path / file).parent.mkdir(parents=True, exist_ok=True)
                    shutil.copyfile(source / file, writer.path / file)
                writer.publish(record, estimate)
            finally:
                writer.close()
            move(writer.path, path, durable=True)  # only an empty folder may be there
    except OSError as error:
        if path.is_file() or (path.is_dir() and any(path.iterdir())):
            raise taken from error
        raise StoreError(f"Cannot save to {path} ({error.__cause__ or error})") from error


def plan_of(store: Path, record: Record) -> Plan | None:
    """The one that goes with this record. None if the store has moved on since."""
    plan, latest = read_part(store, "plan"), read_part(store, "record")
    return plan if _same_moment(record, latest) else None


def add_evidence(store: Path, record: Record) -> None:
    writer = Writer(store, durable=True)
    writer.reopen()
    try:
        if (plan := plan_of(store, record)) is not None:
            writer.commit({"record": codec.encode(record), "plan": codec.encode(plan)})
    finally:
        writer.close()


def _same_moment(a: Record, b: Record) -> bool:
    return (a.run_id, a.seconds, a.draws) == (b.run_id, b.seconds, b.draws)
