"""Refusing to go on with a store under other settings, data or models."""

from __future__ import annotations

from collections.abc import Generator, Iterator
from dataclasses import replace

import numpy as np

from ..levels.model import ZERO
from ..levels.questions import Answer, Question
from ..mcmc.steps import State
from .plan import RunState
from .record import Record
from .settings import Settings

_WAY_OUT = "Resume with what the store was begun with, or choose another store"


def resumed_settings(settings: Settings, record: Record) -> Settings:
    """What is left out now takes the stored value."""
    stored = {"surrogate": False} | record.settings()
    differences = [
        "start is another" if name == "start" else f"{name} was {stored[name]}, and is now {value}"
        for name, value in settings.described().items()
        if value is not None and value != stored[name]
    ]
    if differences:
        raise ValueError(f"Cannot resume: {'; '.join(differences)}. {_WAY_OUT}")
    settings = settings.for_qoi(record.labels) if record.labels else settings
    kept = {name: record.asked[name] for name in ("subsampling", "burn_in", "thin", "error_model")}
    # Costs are the unit of the budget, which must not turn into seconds if they are left out.
    return replace(settings, **kept, costs=settings.costs or record.asked["costs"])


def check_models(run: RunState) -> Generator[list[Question], list[Answer], None]:
    """A model is known by its values, so that editing a comment or moving a file does no harm."""
    record, plan, levels = run.record, run.plan, run.levels
    replies = yield [Question(level) for level in levels]
    differences = []
    for name, reply, old in zip(record.names, replies, plan.traits, strict=True):
        assert reply.traits is not None
        if (reply.traits.kind, reply.traits.dimension) != (old.kind, old.dimension):
            differences.append(f"the model of level {name} has another kind or dimension")
        differences += [
            f"the {what} of level {name} differs"
            for what, digest in old.digests.items()
            if reply.traits.digests.get(what) != digest
        ]
    if not differences:
        expected = list(plan.probes)
        for level, state in _states(run):
            expected[level] = (state.theta, Answer(np.array([state.log_density]), qoi=state.qoi))
        real = levels[run.settings.models.first_real :]
        replies = yield [
            Question(level, expected[level][0][None], with_qoi=True, uncorrected=True)
            for level in real
        ]
        for level, reply in zip(real, replies, strict=True):
            name, stored, traits = record.names[level], expected[level][1], plan.traits[level]
            # A batched model, often in single precision, rounds a row by the company that it has.
            slack = 1e-3 if traits.batched else 1e-6
            if not _same_density(stored, reply, slack):
                differences.append(
                    f"the model of level {name} gives another density at a stored state (its log "
                    f"was {stored.log_densities[0]:.9g}, and is now {reply.log_densities[0]:.9g})"
                )
            elif stored.qoi is not None and not _same_qoi(stored.qoi, reply.qoi, slack):
                differences.append(f"the qoi of level {name} gives other values")
    if differences:
        raise ValueError(f"Cannot resume: {'; '.join(differences)}. {_WAY_OUT}")


def _states(run: RunState) -> Iterator[tuple[int, State]]:
    for family in () if run.estimator.reweights else run.plan.families.values():
        level, state = family.level, family.chains[0].state
        chain = family.chains[0]
        while state is None and chain.feeders and chain.feeders[0] is not None:
            chain = chain.feeders[0]
            level, state = chain.level, chain.state
        for rung in reversed(run.estimator.ladder(level)):
            if state is not None:
                yield from [(rung, state)] if state.log_density > ZERO else []
                state = state.coarse


def _same_density(old: Answer, new: Answer, slack: float) -> bool:
    if old.predictions is not None and new.predictions is not None:  # free of the error model
        return _close(old.predictions[0], new.predictions[0], slack)
    return bool(
        np.isclose(old.log_densities[0], new.log_densities[0], rtol=slack / 10, atol=10 * slack)
    )


def _same_qoi(old: np.ndarray, new: np.ndarray | None, slack: float) -> bool:
    # A QoI that is the parameter is padded with zeros only once the run is open.
    return new is not None and _close(old, new[: old.size], slack)


def _close(old: np.ndarray, new: np.ndarray, slack: float) -> bool:
    scale = np.abs(np.nan_to_num(old)).max()
    return old.shape == new.shape and np.allclose(old, new, 0, slack * scale, equal_nan=True)
