"""The arguments of a run, checked and put in one form before anything starts."""

from __future__ import annotations

import hashlib
import secrets
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..checks import (
    Array,
    as_array,
    as_callable,
    as_choice,
    as_count,
    as_counts,
    as_positive,
    is_sequence,
    one_for_each,
    shown,
    without_tensors,
)
from ..estimators import estimator_for
from ..estimators.base import Estimator
from ..estimators.corners import Index, corners_of
from ..levels.building import is_factory
from ..levels.labels import Labels, entry_names, labels_of
from ..levels.learnt.surrogate import Surrogate
from ..mcmc import couplings
from ..mcmc.moves import Moves
from ..mcmc.proposals.custom import as_proposal
from ..mcmc.proposals.default import Default, DefaultForFinePart
from .by_name import FREE, tolerances

MOST_LEVELS = 256
MOST_CHAINS = 100_000
_LEVEL, _PAIR = "level", "pair of neighbouring levels"


@dataclass(frozen=True)
class Models:
    """The user's own code, which every worker gets once."""

    levels: list[Any]
    names: list[Any]
    moves: Moves
    reject_errors: bool
    time_limit: float | None

    @property
    def learnt(self) -> bool:
        """Whether level 0 is learnt from level 1."""
        return isinstance(self.levels[0], Surrogate)

    @property
    def first_real(self) -> int:
        return int(self.learnt)


@dataclass(frozen=True)
class Settings:
    """What the user asked for. None leaves a value to the run, which notes it in its `Choices`."""

    models: Models
    samples: list[int] | None
    tolerance: Any  # an array, or a dict by the QoI's labels
    relative_tolerance: Any
    tolerance_labels: list[Labels]
    budget: float | None
    allocation: Callable[..., Any] | None
    costs: list[float] | None
    start: list[Array] | None  # one row, or several: for the chains or for the levels
    start_names: list[str] | None
    subsampling: list[int] | None
    burn_in: list[int] | None
    chains: int | None
    coarse_chains: list[int] | None
    thin: list[int] | None
    error_model: bool | None
    seed: int | None
    start_by_name: list[dict[str, Array]] | None = None  # one, or one for each chain
    allowed: tuple[Array | None, Array | None] | None = None  # both tolerances, by component

    @property
    def levels(self) -> int:
        return len(self.models.levels)

    def for_qoi(self, labels: Labels) -> Settings:
        """With the tolerances matched to the components of a QoI with these labels."""
        for name in ("tolerance", "relative_tolerance"):
            value = getattr(self, name)
            if isinstance(value, np.ndarray) and value.size not in (1, labels.size):
                raise ValueError(
                    f"{name} has shape {value.shape}, but the QoI has shape {labels.shape}: "
                    "give one number, or one for each component"
                )
        if any(own.reorders(labels) for own in self.tolerance_labels):
            raise ValueError("tolerance has the QoI's labels in another order: use the QoI's")
        return replace(self, allowed=tolerances(self.tolerance, self.relative_tolerance, labels))

    def allowed_error(self, mean: Array) -> Array:
        """For each component of a QoI with about this mean."""
        allowed = np.zeros(mean.size)
        absolute, relative = self.allowed or (self.tolerance, self.relative_tolerance)
        if absolute is not None:
            allowed = allowed + absolute.ravel()
        if relative is not None:
            allowed = np.fmax(allowed, relative.ravel() * np.abs(mean))
        return allowed

    def described(self) -> dict[str, Any]:
        """Plain values for the store. These settings may not change when a run is resumed."""
        moves = self.models.moves
        content = np.concatenate(self.start).tobytes() if self.start else b""
        if self.start_by_name:
            rows = [sorted((k, v.tolist()) for k, v in row.items()) for row in self.start_by_name]
            content = repr(rows).encode()
        start = self.start and hashlib.sha256(content).hexdigest()[:16]
        return {
            "levels": [str(name) for name in self.models.names],
            "surrogate": self.models.learnt,
            "coupling": moves.coupling.name,
            "proposal": repr(moves.proposal),
            "fine_proposal": [repr(proposal) for proposal in moves.fine_proposals],
            "combine": [combine is not None for combine in moves.combine],
            "error_model": self.error_model,
            "start": start,
            "seed": self.seed,
            "chains": self.chains,
            "coarse_chains": self.coarse_chains,
            "subsampling": self.subsampling,
            "burn_in": self.burn_in,
            "thin": self.thin,
        }

    def goal(self) -> dict[str, Any]:
        """The settings that may change when a run is resumed."""

        def plain(value: Any) -> Any:
            if isinstance(value, dict):
                return {name: entry.tolist() for name, entry in value.items()}
            return None if value is None else np.ravel(value).tolist()

        return {
            "samples": self.samples,
            "tolerance": plain(self.tolerance),
            "relative_tolerance": plain(self.relative_tolerance),
            "budget": self.budget,
            "costs": self.costs,
            "on_error": "reject" if self.models.reject_errors else "raise",
            "time_limit": self.models.time_limit,
        }


def new_seed() -> int:
    return secrets.randbits(53)  # exact in any JSON reader


def settings_from(given: Mapping[str, Any]) -> Settings:
    names, levels = _levels(given["levels"])
    multi_index = isinstance(names[0], tuple)
    count, pairs = len(levels), len(levels) - 1

    def optional(name: str, convert: Callable[..., Any], *more: Any) -> Any:
        value = given[name]
        if isinstance(value, Mapping) and multi_index and more:
            value = _by_index(value, names, name)
        return None if value is None else convert(value, name, *more)

    def per_pair(name: str) -> list[Any]:
        return one_for_each(given[name], name, pairs, _PAIR)

    moves = Moves(
        optional("proposal", as_proposal) or Default(),
        couplings.as_coupling(given["coupling"]),
        [
            DefaultForFinePart() if p is None else as_proposal(p, "fine_proposal")
            for p in per_pair("fine_proposal")
        ],
        [None if c is None else as_callable(c, "combine") for c in per_pair("combine")],
    )
    reject = as_choice(given["on_error"], "on_error", ["raise", "reject"]) == "reject"
    start, named = given["start"], _start_by_name(given["start"])
    settings = Settings(
        Models(levels, names, moves, reject, optional("time_limit", as_positive)),
        samples=optional("samples", as_counts, count, _LEVEL),
        tolerance=optional("tolerance", _tolerance),
        relative_tolerance=optional("relative_tolerance", _tolerance),
        tolerance_labels=[
            labels_of(given[name])
            for name in ("tolerance", "relative_tolerance")
            if not isinstance(given[name], Mapping)
        ],
        budget=optional("budget", as_positive),
        allocation=optional("allocation", as_callable),
        costs=optional("costs", _costs, count),
        start=list(map(_joined, named)) if named else optional("start", _start),
        start_names=_names_in(named[0]) if named else _start_names(start),
        start_by_name=named,
        subsampling=optional("subsampling", as_counts, pairs, _PAIR),
        burn_in=optional("burn_in", as_counts, count, _LEVEL, 0),
        chains=optional("chains", as_count, 1, MOST_CHAINS),
        coarse_chains=optional("coarse_chains", as_counts, pairs, _PAIR),
        thin=optional("thin", as_counts, pairs, "level below the finest", 0),
        error_model=optional("error_model", as_switch),
        seed=optional("seed", as_count, 0, 2**128),
    )
    _check_combination(settings)
    return settings


def as_switch(value: Any, name: str) -> bool:
    if not isinstance(value, bool | np.bool_ | int) or value not in (0, 1):
        raise TypeError(f"{name} must be True or False, not {shown(value)}")
    return bool(value)


def _check_combination(settings: Settings) -> None:
    accuracy = settings.tolerance is not None or settings.relative_tolerance is not None
    if accuracy == (settings.samples is not None):
        raise ValueError(
            "give either samples or tolerance, "
            + ("not both" if accuracy else "such as samples=1000 or tolerance=0.01")
        )
    for name in ("budget", "allocation"):
        if getattr(settings, name) is not None and not accuracy:
            raise ValueError(f"{name} steers a run with a tolerance: give tolerance=, not samples=")
    if settings.thin == []:
        raise ValueError(
            "thin is for coarse levels, and there are none: the finest keeps every draw"
        )
    widths = settings.coarse_chains or [1]
    coupling = settings.models.moves.coupling
    if not coupling.feeders_run_ahead and max(widths) > 1:
        raise ValueError(
            f'coupling="{coupling.name}" has one coarse chain for each chain: drop coarse_chains'
        )
    if (settings.chains or 1) * np.prod(widths, dtype=float) > MOST_CHAINS:
        raise ValueError(f"chains times coarse_chains is past the limit of {MOST_CHAINS:,}")
    refuse_meaningless(settings, estimator_for(settings.models.names, coupling))


def refuse_meaningless(settings: Settings, estimator: type[Estimator]) -> None:
    moves = settings.models.moves
    used = {
        "subsampling": settings.subsampling,
        "coarse_chains": settings.coarse_chains,
        "coupling": moves.coupling is not couplings.DEFAULT,
        "error_model": settings.error_model,
        "combine": any(moves.combine),
        "fine_proposal": any(not isinstance(p, DefaultForFinePart) for p in moves.fine_proposals),
        "proposal": not isinstance(moves.proposal, Default),
        "start": settings.start,
        "burn_in": any(settings.burn_in or []),
    }
    for name, reason in estimator.refuses.items():
        if used[name]:
            raise ValueError(f"{reason}, so {name} has no meaning: leave it out")


def _levels(levels: Any) -> tuple[list[Any], list[Any]]:
    if isinstance(levels, Mapping):
        by_index = {_index(key): level for key, level in levels.items()}
        if len({len(index) for index in by_index}) > 1:
            raise ValueError(f"the keys of levels must be equally long, not {shown(list(levels))}")
        names: list[Any] = sorted(by_index, key=lambda index: (sum(index), index))
        levels = [by_index[index] for index in names]
        corners_of(names)  # refuses a set with holes
    else:
        levels = list(levels) if is_sequence(levels) else [levels]
        names = list(range(len(levels)))
    if not 0 < len(levels) <= MOST_LEVELS:
        raise ValueError(f"levels must hold 1 to {MOST_LEVELS} levels, not {len(levels)}")
    for name, level in zip(names, levels, strict=True):
        if isinstance(level, Surrogate):
            if name != 0 or len(levels) == 1:
                raise ValueError(
                    "ml.Surrogate() is learnt from the level above it, and has none below: "
                    "put it first in a list, as in [ml.Surrogate(), problem]"
                )
        elif level is Surrogate:
            raise TypeError(f"levels[{name}] is a class: write ml.Surrogate(), with the brackets")
        elif not is_factory(level) and not callable(getattr(level, "log_density", None)):
            raise TypeError(
                f"levels[{name}] = {shown(level)} is no level: wrap a log density as "
                "ml.Density(f) and a forward model as ml.InverseProblem(f, ...), or give a "
                "function of no arguments that returns one"
            )
    return names, levels


def _index(key: Any) -> Index:
    parts = key if isinstance(key, tuple) else (key,)
    return tuple(as_count(part, f"each entry of the levels key {key!r}", 0) for part in parts)


def _by_index(values: Mapping[Any, Any], names: list[Index], name: str) -> list[Any]:
    by_index = {_index(key): value for key, value in values.items()}
    if by_index.keys() != set(names):
        raise ValueError(f"{name} must have the same keys as levels: {names}")
    return [by_index[index] for index in names]


def _tolerance(value: Any, name: str) -> Array | dict[str, Array]:
    if not isinstance(value, Mapping):
        return _allowance(value, name, as_array(value, name, finite=False).size > 1)
    by_name = {
        str(key): _allowance(entry, f"{name}[{key!r}]", True) for key, entry in value.items()
    }
    if not any((entry < FREE).any() for entry in by_name.values()):
        raise ValueError(f'{name} leaves everything free: give a number, such as {{"rate": 0.01}}')
    return by_name


def _allowance(value: Any, name: str, may_be_free: bool) -> Array:
    if may_be_free:
        value = np.minimum(as_array(value, name, finite=False), FREE)
    tolerance = as_array(value, name)
    if (tolerance <= 0).any():
        raise ValueError(f"{name} must be positive, not {shown(value)}")
    return tolerance


def _costs(value: Any, name: str, count: int) -> list[float]:
    return [as_positive(cost, name) for cost in one_for_each(value, name, count, _LEVEL)]


def _start(value: Any, name: str) -> list[Array]:
    value = without_tensors(value)
    if isinstance(value, list | tuple) and len({np.size(row) for row in value}) > 1:
        return [as_array(row, name).ravel() for row in value]
    array = as_array(value, name)
    if array.ndim > 2:
        raise ValueError(f"start has shape {array.shape}: give one vector, or one for each chain")
    return list(np.atleast_2d(array))


def _start_by_name(start: Any) -> list[dict[str, Array]] | None:
    rows = start if isinstance(start, list | tuple) else [start]
    if not any(isinstance(row, Mapping) for row in rows):
        return None
    if not all(isinstance(row, Mapping) and row and row.keys() == rows[0].keys() for row in rows):
        raise ValueError(
            'start must be a dict such as {"rate": 1.0}, or one with the same names for each '
            f"chain, not {shown(start)}"
        )
    named = [{str(k): as_array(row[k], f"start[{k!r}]") for k in rows[0]} for row in rows]
    if any(_names_in(row) != _names_in(named[0]) for row in named):
        raise ValueError("start must give each name the same shape for every chain")
    return named


def _joined(row: dict[str, Array]) -> Array:
    return np.concatenate([value.ravel() for value in row.values()])


def _names_in(row: dict[str, Array]) -> list[str]:
    return [one for name, value in row.items() for one in entry_names(name, value.shape)]


def _start_names(start: Any) -> list[str] | None:
    index = None
    if hasattr(start, "axes"):
        index = start.axes[-1]
    elif getattr(start, "dims", None):
        index = start.indexes.get(start.dims[-1])
    if index is None or not all(isinstance(name, str) for name in index):
        return None
    return list(index) if len(set(index)) == len(index) else None
