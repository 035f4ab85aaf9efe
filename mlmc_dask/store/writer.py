"""Writing a store so that a kill at any moment leaves it whole.

Draws go into rows that no checkpoint counts yet. Then one file, replaced atomically, commits
them together with the statistics and the chains that go on from there.
"""

from __future__ import annotations

import errno
import itertools
import json
import shutil
import tempfile
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
import zarr
from zarr.codecs import BloscCodec

from ..control.record import Record
from ..errors import StoreError
from ..estimators.terms import Estimate
from ..mcmc.output import Columns
from . import codec, layout
from .durable import make_folder, move, zarr_store
from .lock import Lock
from .reader import check_format
from .schema import FORMAT

_CHUNK_NUMBERS = 1 << 17
_MOST_CHUNK_ROWS = 1 << 15


@dataclass
class Rows:
    """Consecutive draws of one chain."""

    first: int
    pieces: list[Columns]


Pending = dict[str, dict[int, Rows]]


class Writer:
    """The one process that may change a store. A dead writer's lock dies with it."""

    def __init__(self, path: Path, durable: bool) -> None:
        self.path, self.durable = path, durable
        self._lock: Lock | None = None
        self._arrays: dict[str, dict[str, zarr.Array]] = {}
        self._reopened = False

    def create(self, record: Record, parts: dict[str, codec.Encoded]) -> None:
        """Build the store beside its place and move it there, so that no half of one is seen."""
        with self._explained():
            make_folder(self.path.parent, self.durable)
            holder = Path(tempfile.mkdtemp(prefix=".mlmc-dask-", dir=self.path.parent))
            try:
                draft = holder / "store"
                root = zarr.create_group(draft, attributes=_attributes(record))
                files = str(layout.own_files(draft).relative_to(draft))
                root.create_array(files, shape=(0,), dtype="uint8", dimension_names=["none"])
                self._commit_file(draft, parts)
                self._lock = Lock(draft, self.path)
                try:
                    move(draft, self.path, self.durable)  # only an empty folder may be there
                except OSError as error:
                    self.close()
                    if self.path.exists():
                        raise already_there(self.path) from error
                    raise
                self._lock.store = self.path
            finally:
                shutil.rmtree(holder, ignore_errors=True)

    def reopen(self) -> None:
        check_format(self.path)
        with self._explained():
            self._lock = Lock(self.path)
        self._reopened = True

    def close(self) -> None:
        if self._lock is not None:
            self._lock.release()
            self._lock = None

    def write_draws(self, record: Record, pending: Pending, counts: dict[str, list[int]]) -> None:
        with self._explained():
            if self._reopened:
                self._root().update_attributes({"status": "running", layout.FORMAT_KEY: FORMAT})
                self._reopened = False
            for group, by_chain in pending.items():
                for chains, first, columns in _blocks(by_chain):
                    for column, array in self._room_for(
                        record, group, columns, counts[group]
                    ).items():
                        values = columns[column]
                        rows = slice(first, first + values.shape[1])
                        array[chains, rows] = values.reshape(*values.shape[:2], *array.shape[2:])

    def commit(self, parts: dict[str, codec.Encoded]) -> None:
        with self._explained():
            self._commit_file(self.path, parts)

    def publish(self, record: Record, estimate: Estimate | None) -> None:
        """Update what is there for readers without this package. Nothing depends on it."""
        with self._explained():
            if estimate is not None:
                self._write_statistics(layout.statistics_dataset(record, estimate))
            if record.status != "running":
                self._trim(record)
            self._root().update_attributes(_attributes(record))
            if record.status != "running":
                with warnings.catch_warnings():  # that Zarr 3 does not specify it yet
                    warnings.simplefilter("ignore")
                    zarr.consolidate_metadata(self._zarr(self.path))

    def _zarr(self, folder: Path) -> zarr.storage.LocalStore:
        return zarr_store(folder, self.durable)

    def _root(self) -> zarr.Group:
        """Without consolidated metadata, which would go stale. Saving it drops them."""
        return zarr.open_group(self._zarr(self.path), mode="r+", use_consolidated=False)

    def _write_statistics(self, statistics: xr.Dataset) -> None:
        draft, place = layout.own_files(self.path) / "statistics", self.path / "statistics"
        shutil.rmtree(draft, ignore_errors=True)
        _portable(statistics).to_zarr(draft, mode="w", consolidated=False)
        if not place.exists():
            move(draft, place, self.durable)
            return
        for file in [file for file in draft.rglob("*") if file.is_file()]:
            move(file, place / file.relative_to(draft), self.durable)
        shutil.rmtree(draft)

    def _trim(self, record: Record) -> None:
        for group in [*self.path.glob("*/level_*"), *self.path.glob("posterior")]:
            name = group.relative_to(self.path).as_posix()
            counts = record.draws.get(name, [0])
            if not max(counts):
                self._arrays.pop(name, None)
                shutil.rmtree(group)
                continue
            for file in group.rglob("*.partial"):  # of a writer that was killed
                file.unlink()
            for column in group.iterdir():
                if column.is_dir():
                    array = self._arrays.get(name, {}).get(column.name)
                    array = array or zarr.open_array(self._zarr(column), mode="r+")
                    shape = (len(counts), max(counts), *array.shape[2:])
                    if _dims(array)[:2] == ("chain", "draw") and array.shape != shape:
                        array.resize(shape)
        for file in self.path.glob("*.partial"):
            file.unlink()

    def _room_for(
        self, record: Record, group: str, columns: Columns, counts: list[int]
    ) -> dict[str, zarr.Array]:
        if group not in self._arrays or _offer_size(self._arrays[group]) != _offer_size(columns):
            # A level that began again without a skipped one has other offers to keep, or none.
            offers = self.path / group / "coarse_theta"
            kept = {offers.name: zarr.open_array(offers, mode="r")} if offers.exists() else {}
            if _offer_size(kept) != _offer_size(columns):
                shutil.rmtree(self.path / group, ignore_errors=True)
            if not (self.path / group).exists():
                self._create_group(record, group, columns, counts)
            self._arrays[group] = {
                column: zarr.open_array(self._zarr(self.path / group / column), mode="r+")
                for column in columns
            }
        for array in self._arrays[group].values():
            if array.shape[1] < max(counts) or array.shape[0] < len(counts):
                array.resize((max(array.shape[0], len(counts)), 2 * max(counts), *array.shape[2:]))
        return self._arrays[group]

    def _create_group(
        self, record: Record, group: str, columns: Columns, counts: list[int]
    ) -> None:
        level = layout.level_of(record, group)
        labels = {column: layout.column_labels(record, level, column) for column in columns}
        coords = {k: v for one in labels.values() for k, v in one.coords.items()}
        draft = layout.own_files(self.path) / "group"
        shutil.rmtree(draft, ignore_errors=True)
        _portable(xr.Dataset(coords=coords)).to_zarr(draft, mode="w", consolidated=False)
        for column, one in labels.items():
            rows = min(max(1, _CHUNK_NUMBERS // one.size), _MOST_CHUNK_ROWS)
            zarr.create_array(
                draft / column,
                shape=(len(counts), max(counts), *one.shape),
                chunks=(1, rows, *one.shape),
                # A folder for each chunk would take longer to sync than the chunk itself.
                chunk_key_encoding={"name": "default", "separator": "."},
                dtype="float64",
                fill_value=np.nan,
                compressors=BloscCodec(cname="lz4", clevel=1, shuffle="noshuffle"),
                dimension_names=("chain", "draw", *one.dims),
                attributes=one.attrs,
            )
        parent = (self.path / group).parent
        if not (parent / "zarr.json").exists():
            zarr.create_group(self._zarr(parent))
        move(draft, self.path / group, self.durable)

    def _commit_file(self, store: Path, parts: dict[str, codec.Encoded]) -> None:
        final = layout.checkpoint_file(store)
        draft = final.with_suffix(".draft")
        try:
            codec.write_archive(draft, parts)
            move(draft, final, self.durable)
        finally:
            draft.unlink(missing_ok=True)

    @contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            if self._lock is not None:
                self._lock.check()
            yield
        except StoreError:
            raise
        except OSError as error:
            advice = "Choose another store"
            if error.errno == errno.EMFILE:
                advice = "The store is not to blame: raise ulimit -Hn, then pass resume=True"
            if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
                advice = (
                    "The disk is full, or a quota is used up. The last checkpoint is whole: "
                    "make room, then pass resume=True"
                )
            raise StoreError(
                f"Cannot write to the store {self.path} ({error}). {advice}"
            ) from error


def _blocks(by_chain: dict[int, Rows]) -> Iterator[tuple[slice, int, Columns]]:
    """Neighbouring chains with the same rows, which Zarr writes faster in one call."""

    def block_of(entry: tuple[int, int]) -> tuple[int, int, int]:
        rows = by_chain[entry[1]]
        return entry[1] - entry[0], rows.first, sum(len(piece["theta"]) for piece in rows.pieces)

    for (_, first, count), entries in itertools.groupby(enumerate(sorted(by_chain)), block_of):
        chains = [chain for _, chain in entries]
        pieces = [piece for chain in chains for piece in by_chain[chain].pieces]
        columns = {
            name: np.concatenate([piece[name] for piece in pieces]).reshape(len(chains), count, -1)
            for name in pieces[0]
        }
        yield slice(chains[0], chains[-1] + 1), first, columns


def already_there(path: Path) -> StoreError:
    return StoreError(
        f"store={str(path)!r} exists already, and is never overwritten: pass resume=True "
        "(--resume) to go on with it, or choose another path"
    )


def _offer_size(columns: Mapping[str, Any]) -> int:
    return columns["coarse_theta"].shape[-1] if "coarse_theta" in columns else 0


def _dims(array: zarr.Array) -> tuple[Any, ...]:
    return getattr(array.metadata, "dimension_names", None) or ()


def _portable(dataset: xr.Dataset) -> xr.Dataset:
    """With text of variable length, the only kind that the Zarr 3 specification has."""
    texts = {k: c.astype(object) for k, c in dataset.coords.items() if c.dtype.kind in "US"}
    return dataset.assign_coords(texts)


def _attributes(record: Record) -> dict[str, Any]:
    """Numbers and text only, so that the store converts to NetCDF."""
    seed = record.choices.seed
    nested = {
        "settings": record.settings(),
        "versions": record.versions,
        "draws": {group: min(counts) for group, counts in record.draws.items()},
    }
    return {
        layout.FORMAT_KEY: FORMAT,
        layout.RUN_KEY: record.run_id or "",
        "status": record.status,
        "seed": seed if seed < 2**63 else str(seed),
        **{name: json.dumps(value) for name, value in nested.items()},
    }
