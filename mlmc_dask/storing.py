"""Beginning a store for a new run, or taking over that of an earlier one."""

from __future__ import annotations

import os
import platform
import shutil
import tempfile
import weakref
from collections.abc import Callable
from functools import cache
from importlib.metadata import version
from pathlib import Path
from typing import Any

from .control.plan import PLAN_TYPES, Plan
from .control.resuming import check_settings
from .control.settings import Settings, new_seed
from .errors import StoreError
from .levels.model import Meter
from .mcmc.chain import Rules
from .store.keeper import Keeper
from .store.reader import as_path, read_part
from .store.record import Record
from .store.writer import Writer, already_there
from .version import VERSION

_GOALS = ("samples", "tolerance", "relative_tolerance", "budget")
_LEAST_STEPS = 16


class TemporaryFolder:
    """Holds the draws of a run without a store, so that they do not fill the memory."""

    def __init__(self) -> None:
        self.path = Path(tempfile.mkdtemp(prefix="mlmc-dask-"))
        self.fill: Callable[[], None] = lambda: None  # writes what is still in memory
        weakref.finalize(self, _remove, self.path, os.getpid())


def _remove(path: Path, owner: int) -> None:
    if os.getpid() == owner:  # and not a forked child
        shutil.rmtree(path, ignore_errors=True)


def open_keeper(
    settings: Settings, store: Any, resume: bool
) -> tuple[Keeper, TemporaryFolder | None]:
    if store is None and resume:
        raise ValueError('resume=True needs the store to go on from: pass store="run.zarr"')
    temporary = TemporaryFolder() if store is None else None
    writer = Writer(temporary.path if temporary else as_path(store), durable=temporary is None)
    path = writer.path
    if not path.exists() or (path.is_dir() and not any(path.iterdir())):
        keeper = Keeper(writer, new_record(settings), Plan(), PLAN_TYPES)
        writer.create(keeper.record, keeper.snapshot())
        if temporary:
            temporary.fill = keeper.flush_draws
        return keeper, temporary
    if not resume:
        raise already_there(path)
    writer.reopen()
    try:
        return Keeper(writer, *_resumed(settings, path), PLAN_TYPES), None
    except BaseException:
        writer.close()
        raise


def _resumed(settings: Settings, path: Path) -> tuple[Record, Plan]:
    record, plan = read_part(path, "record"), read_part(path, "plan", PLAN_TYPES)
    if not isinstance(record, Record) or not isinstance(plan, Plan):
        raise StoreError(f"The checkpoint in {path} is damaged")
    if not plan.opened:  # nothing was sampled, so nothing binds
        settings.seed = record.rules.seed if settings.seed is None else settings.seed
        return new_record(settings), Plan()
    check_settings(settings, record)
    _remember_costs(settings, record)
    if any(record.settings[name] != settings.goal()[name] for name in _GOALS):
        _drop_targets(plan)
    record.settings |= settings.goal()
    record.status, record.shortfalls = "running", []
    return record, plan


def _drop_targets(plan: Plan) -> None:
    """A new goal may need less than the old one had planned: just bring the chains level."""
    if plan.agenda and plan.agenda[0][0] == "produce":
        plan.history, plan.unmixed_rounds, plan.doubting_rounds = [], 0, 0
        for family in plan.families.values():
            furthest = max(chain.recorded for chain in family.chains)
            family.target = min(family.target, max(furthest + 1, _LEAST_STEPS))


def new_record(settings: Settings) -> Record:
    seed, pairs = new_seed() if settings.seed is None else settings.seed, settings.levels - 1
    thin = settings.thin or settings.subsampling or [int(settings.corners is not None)] * pairs
    described = settings.described()
    given = [name for name, value in described.items() if value is not None]
    record = Record(
        settings=described | settings.goal() | {"seed": seed, "given": given},
        versions=_versions(),
        names=settings.models.names,
        rules=Rules(seed, settings.coupling, list(settings.subsampling or [1] * pairs), [*thin, 1]),
        meters=[Meter() for _ in range(settings.levels)],
    )
    _remember_costs(settings, record)
    return record


def _remember_costs(settings: Settings, record: Record) -> None:
    """They are the unit of `budget`, which must not turn into seconds if they are left out."""
    if settings.costs is not None:
        given = [*(name for name in record.settings["given"] if name != "costs"), "costs"]
        record.settings |= {"costs": settings.costs, "given": given}
    elif "costs" in record.settings["given"]:
        settings.costs = record.settings["costs"]


@cache
def _versions() -> dict[str, str]:
    packages = {name: version(name) for name in ("numpy", "scipy", "xarray", "zarr", "distributed")}
    return {"mlmc-dask": VERSION, "python": platform.python_version(), **packages}
