"""Beginning a store for a new run, or taking over that of an earlier one."""

from __future__ import annotations

import os
import platform
import uuid
from dataclasses import replace
from functools import cache
from importlib.metadata import version
from pathlib import Path
from typing import Any

from .control.plan import Plan
from .control.record import Record
from .control.resuming import resumed_settings
from .control.settings import Settings, new_seed
from .control.stages.audit_level import AuditLevel
from .control.stages.check import Check
from .control.stages.sample import Sample
from .errors import StoreError
from .estimators import estimator_for
from .levels.learnt.surrogate import Surrogate
from .levels.model import Meter
from .mcmc.choices import Choices
from .store.checkpointer import Checkpointer
from .store.reader import as_path, read_part, read_solves
from .store.temporary import TemporaryFolder
from .store.writer import Writer, already_there
from .version import VERSION

_GOALS = ("samples", "tolerance", "relative_tolerance", "budget")
_LEAST_STEPS = 16


def open_store(
    settings: Settings, store: Any, resume: bool
) -> tuple[Settings, Checkpointer, TemporaryFolder | None]:
    """The settings come back with what a resumed store supplies for those left out."""
    if store is None and resume:
        raise ValueError('resume=True needs the store to go on from: pass store="run.zarr"')
    settings = _with_known_solves(settings)
    temporary = TemporaryFolder() if store is None else None
    writer = Writer(temporary.path if temporary else as_path(store), durable=temporary is None)
    path = writer.path
    if not path.exists() or (path.is_dir() and not any(path.iterdir())):
        checkpointer = Checkpointer(writer, new_record(settings), Plan([Check()]))
        writer.create(checkpointer.record, checkpointer.snapshot())
        if temporary:
            temporary.fill = checkpointer.flush_draws
        return settings, checkpointer, temporary
    if not resume:
        raise already_there(path)
    writer.reopen()
    try:
        settings, record, plan = _resumed(settings, path)
        return settings, Checkpointer(writer, record, plan), None
    except BaseException:
        writer.close()
        raise


def _with_known_solves(settings: Settings) -> Settings:
    first, *others = settings.models.levels
    if not isinstance(first, Surrogate) or not isinstance(first.known, str | os.PathLike):
        return settings
    levels = [Surrogate(read_solves(as_path(first.known))), *others]
    return replace(settings, models=replace(settings.models, levels=levels))


def _resumed(settings: Settings, path: Path) -> tuple[Settings, Record, Plan]:
    record, plan = read_part(path, "record"), read_part(path, "plan")
    if not isinstance(record, Record) or not isinstance(plan, Plan):
        raise StoreError(f"The checkpoint in {path} is damaged")
    if not plan.checked:  # nothing was sampled, so nothing binds
        seed = record.choices.seed if settings.seed is None else settings.seed
        anew = replace(new_record(replace(settings, seed=seed)), run_id=record.run_id)
        return settings, anew, Plan([Check()])
    settings = resumed_settings(settings, record)
    if any(record.asked[name] != settings.goal()[name] for name in _GOALS):
        _drop_targets(plan)
    record.asked |= settings.goal()
    record.choices.costs = settings.costs or record.choices.costs
    record.status, record.shortfalls = "running", []
    return settings, record, plan


def _drop_targets(plan: Plan) -> None:
    """A new goal may need less than the old one had planned: just bring the chains level."""
    if plan.stages and isinstance(plan.stages[0], Sample | AuditLevel):
        plan.stages[0], plan.rounds = Sample(), []
        plan.learning = None  # the user may hold its draws
        for family in plan.families.values():
            furthest = max(chain.recorded for chain in family.chains)
            family.target = min(family.target, max(furthest + 1, _LEAST_STEPS))


def new_record(settings: Settings) -> Record:
    names, coupling = settings.models.names, settings.models.moves.coupling
    estimator, pairs = estimator_for(names, coupling), settings.levels - 1
    # Unless told otherwise, a feeder keeps one draw for each offer, and any other chain all.
    thin = settings.thin or settings.subsampling or [int(estimator.reweights)] * pairs
    choices = Choices(
        seed=new_seed() if settings.seed is None else settings.seed,
        coupling=coupling.name,
        estimator=estimator.name,
        subsampling=list(settings.subsampling or [0] * pairs),
        thin=[*thin, 1],
        burn_in=[*settings.burn_in] if settings.burn_in else [None] * settings.levels,
        costs=settings.costs,
    )
    asked, meters = settings.described() | settings.goal(), [Meter() for _ in names]
    return Record(asked, choices, _versions(), names, meters, uuid.uuid4().hex)


@cache
def _versions() -> dict[str, str]:
    packages = {name: version(name) for name in ("numpy", "scipy", "xarray", "zarr", "distributed")}
    return {"mlmc-dask": VERSION, "python": platform.python_version(), **packages}
