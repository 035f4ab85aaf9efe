"""Before the first step: learn what the levels are, find starts, and refuse what cannot work."""

from __future__ import annotations

import warnings
from collections.abc import Generator
from dataclasses import replace

import numpy as np

from ..checks import Array
from ..errors import SamplingWarning
from ..levels.gaussian import Gaussian
from ..levels.labels import parameter_labels
from ..levels.model import ZERO, Traits, printed
from ..levels.questions import Answer, Question
from ..mcmc.corners import corners_of
from ..mcmc.dice import STARTS, generator
from ..mcmc.proposals.default import Default, DefaultForFinePart
from ..mcmc.stepper import combined
from ..store.record import Record
from .plan import Asking, Plan
from .settings import Settings, refuse_coupling_options
from .widths import by_level, choose_chains, depends_on_cost, fanning_out_pays, power_of_two

_START_ROUNDS = 200


def open_run(settings: Settings, record: Record, plan: Plan, capacity: int) -> Asking:
    rules, levels = record.rules, range(settings.levels)
    traits = [_traits(reply) for reply in (yield [Question(level) for level in levels])]
    plan.traits = traits
    _choose_method(settings, record, traits)
    choose_chains(settings, record, plan, capacity)
    rules.dimensions, given = _dimensions(settings, traits, plan.chains)
    rules.priors = [one.prior for one in traits]
    rules.gaussian_priors = [one.gaussian_prior for one in traits]
    record.parameters = [
        _names(settings, t, d) for t, d in zip(traits, rules.dimensions, strict=True)
    ]
    _check_moves(settings, record, traits)

    yield from _find_starts(settings, record, plan, given)
    # Repeats give a cost that is free of compilation, where one will be needed.
    repeats = [3 if settings.samples is None and settings.costs is None else 1 for _ in levels]
    provisional = depends_on_cost(settings, plan, capacity)
    repeats[0] = 3 if provisional else repeats[0]
    points = [probe_points(settings, record, plan, level)[: repeats[level]] for level in levels]
    replies = yield [Question(level, points[level], with_qoi=True) for level in levels]
    plan.probes = [(at[0], reply) for at, reply in zip(points, replies, strict=True)]
    for level, reply in enumerate(replies):
        if (
            reply.log_densities[0] == ZERO
            and (given is not None or level == 0)
            and not rules.forward
        ):
            raise _zero_start(record, level, points[level][0])
    if provisional and not fanning_out_pays(settings, record, capacity):
        choose_chains(settings, record, plan, capacity, fan_out=False)
        given = _dimensions(settings, traits, plan.chains)[1]
        yield from _find_starts(settings, record, plan, given)
    _settle_qoi(settings, record, plan, replies)
    plan.opened = True


def _traits(reply: Answer) -> Traits:
    assert reply.traits is not None
    return reply.traits


def _choose_method(settings: Settings, record: Record, traits: list[Traits]) -> None:
    rules, forward = record.rules, [one.kind == "forward" for one in traits]
    rules.corners, rules.forward = settings.corners, all(forward)
    if any(forward):
        if not rules.forward:
            raise ValueError(
                "levels mixes ml.ForwardProblem with other kinds: use it on all or none"
            )
        reason = "Levels of ml.ForwardProblem draw independent samples from the prior"
        refuse_coupling_options(settings, reason)
        proposal = not isinstance(settings.models.moves.proposal, Default)
        if proposal or settings.start or any(settings.burn_in or []):
            raise ValueError(f"{reason}: leave out proposal, start and burn_in")
        rules.corners = rules.corners or corners_of([(level,) for level in range(len(traits))])
    if settings.error_model:
        sizes = {one.noise.mean.size if one.noise else 0 for one in traits}
        if len(sizes) > 1 or 0 in sizes:
            raise ValueError(
                "error_model=True compares predictions: every level must be an "
                "ml.InverseProblem, with equally many data"
            )


def _dimensions(
    settings: Settings, traits: list[Traits], chains: int
) -> tuple[list[int], Array | None]:
    """Of each level, and the user's starts as one row for each chain."""
    start, known = settings.start, [one.dimension for one in traits]
    if start is None:
        if traits[0].prior is None:
            raise ValueError("start is needed where there is no prior: pass start=[...]")
    elif by_level(start) or len(start) not in (1, chains):
        if len(start) != len(traits) or not by_level(start):
            raise ValueError(
                f"start has {len(start)} rows: give one vector, one for each of the {chains} "
                f"chains, or, if their lengths grow, one for each of the {len(traits)} levels"
            )
        for level, row in enumerate(start):
            if known[level] not in (None, row.size):
                raise ValueError(f"start[{level}] must have {known[level]} entries, not {row.size}")
        known, joined = [row.size for row in start], start[-1].copy()
        for row in reversed(start):
            joined[: row.size] = row[: joined.size]
        start = [joined]
    if start is not None:
        if start[0].size == 1 and known[0]:
            start = [np.full(known[0], row.item()) for row in start]
        if not any(known) or (known[-1] is None and start[0].size > max(d or 0 for d in known)):
            known[-1] = start[0].size
    dimensions, last = [], next(d for d in known if d)
    for dimension in known:
        dimensions.append(last := dimension or last)
    if start is None:
        return dimensions, None
    if start[0].size not in dimensions:
        raise ValueError(
            f"start has {start[0].size} entries, but the levels have {dimensions} parameters: "
            f"give {dimensions[0]}"
        )
    order = traits[dimensions.index(start[0].size)].parameters
    rows = np.array(start)
    if order and settings.start_names and set(order) == set(settings.start_names):
        rows = rows[:, [settings.start_names.index(name) for name in order]]
    return dimensions, np.broadcast_to(rows, (chains, rows.shape[1]))


def _names(settings: Settings, traits: Traits, dimension: int) -> list[str] | None:
    names = traits.parameters or (settings.start_names or [])[:dimension]
    return names if len(names) == dimension else None


def _check_moves(settings: Settings, record: Record, traits: list[Traits]) -> None:
    rules, moves = record.rules, settings.models.moves
    dimensions = rules.dimensions
    if rules.corners is not None:
        for level, corners in enumerate(rules.corners):
            for corner, _ in corners:
                if dimensions[corner] > dimensions[level] or (
                    dimensions[corner] < dimensions[level] and not rules.forward
                ):
                    need = "no fewer than coarser ones" if rules.forward else "the same number"
                    raise ValueError(f"levels have {dimensions} parameters, but each needs {need}")
                if rules.forward and not _leads(traits[corner].prior, traits[level].prior):
                    raise ValueError(
                        f"The prior of level {record.names[corner]} is not that of the leading "
                        f"parameters of level {record.names[level]}, which it is evaluated at. "
                        "Give all levels standard variables, and scale them inside each model"
                    )
        moves.proposal.check(replace(traits[0], has_gradient=False), dimensions[0], "proposal")
        return
    moves.proposal.check(traits[0], dimensions[0], "proposal")
    growth = np.diff(dimensions)
    if (growth < 0).any():
        raise ValueError(
            f"levels have {dimensions} parameters, but the number may only grow: "
            "list the levels from coarse to fine"
        )
    for pair, proposal in enumerate(moves.fine_proposals):
        if growth[pair]:
            proposal.check(traits[pair + 1], int(growth[pair]), "fine_proposal")
    custom = any(moves.combine) or any(
        not isinstance(p, DefaultForFinePart) for p in moves.fine_proposals
    )
    if custom and not growth.any():
        raise ValueError(
            f"fine_proposal and combine act on the parameters that a level adds, but all levels "
            f"have {dimensions[0]}: leave them out, or give start one vector for each level"
        )


def _leads(coarse: Gaussian | None, fine: Gaussian | None) -> bool:
    assert coarse is not None and fine is not None
    size = coarse.mean.size
    if coarse.root.ndim == fine.root.ndim == 1:
        spread = fine.root[:size] / coarse.root - 1
    else:
        spread = (fine.covariance[:size, :size] - coarse.covariance) / np.outer(*[coarse.std] * 2)
    return max(np.abs(spread).max(), np.abs(coarse.whiten(fine.mean[:size])).max()) < 1e-6


def _find_starts(settings: Settings, record: Record, plan: Plan, given: Array | None) -> Asking:
    dimensions, chains = record.rules.dimensions, plan.chains
    rng = generator(record.rules.seed, (STARTS,))
    plan.fine_starts = [np.empty((chains, 0))]
    for level in range(1, settings.levels):
        low, high = dimensions[level - 1 : level + 1]
        prior = plan.traits[level].prior
        if given is not None and given.shape[1] >= high:
            part = given[:, low:high]
        else:
            part = np.tile(np.zeros(high) if prior is None else prior.mean, (chains, 1))[:, low:]
        plan.fine_starts.append(np.array(part))

    if given is not None:
        plan.starts = np.array(given[:, : dimensions[0]])
        distinct = np.unique(plan.starts, axis=0)
        replies = yield [Question(0, point[None], with_qoi=True) for point in distinct]
        for point, reply in zip(distinct, replies, strict=True):
            if reply.log_densities[0] == ZERO:
                raise _zero_start(record, 0, point)
        return
    found: list[Array] = []
    for _ in range(_START_ROUNDS):
        found += yield from _drawn_starts(chains - len(found), int(rng.integers(2**62)))
        if len(found) == chains:
            break
    if not found:
        raise ValueError(
            f"Level {record.names[0]} has zero density or gave NaN at all of "
            f"{_START_ROUNDS * chains} draws from the prior: check the model, or pass start=[...]"
        )
    plan.starts = np.array([found[chain % len(found)] for chain in range(chains)])


def _drawn_starts(count: int, seed: int) -> Generator[list[Question], list[Answer], list[Array]]:
    points = (yield [Question(0, prior_draws=count, seed=seed)])[0].prior_draws
    assert points is not None
    replies = yield [Question(0, point[None], with_qoi=True) for point in points]
    return [p for p, reply in zip(points, replies, strict=True) if reply.log_densities[0] > ZERO]


def lifted(settings: Settings, record: Record, plan: Plan, points: Array, level: int) -> Array:
    """Points of level 0 with the starts of the fine parts added, up to `level`."""
    if record.rules.corners is not None:
        prior = plan.traits[level].prior
        rest = np.empty(0) if prior is None else prior.mean[points.shape[1] :]
        return np.hstack([points, np.tile(rest, (len(points), 1))])
    for fine, combine in zip(
        plan.fine_starts[1 : level + 1], settings.models.moves.combine, strict=False
    ):
        points = np.array([combined(combine, p, fine[i % len(fine)]) for i, p in enumerate(points)])
    return points


def probe_points(settings: Settings, record: Record, plan: Plan, level: int) -> Array:
    assert plan.starts is not None
    return lifted(settings, record, plan, np.resize(plan.starts, (3, plan.starts.shape[1])), level)


def _zero_start(record: Record, level: int, theta: Array) -> ValueError:
    meter = record.meters[level]
    cause = "gives NaN" if meter.nans else "raises an error" if meter.errors else "has zero density"
    return ValueError(
        f"start = {printed(theta)} {cause} on level {record.names[level]}: "
        "give a start where the density is positive on every level"
    )


def _settle_qoi(settings: Settings, record: Record, plan: Plan, replies: list[Answer]) -> None:
    rules, traits = record.rules, plan.traits
    as_theta = parameter_labels(max(rules.dimensions), record.parameters[-1])
    seen = [
        (name, reply.labels if one.has_qoi else as_theta)
        for name, reply, one in zip(record.names, replies, traits, strict=True)
    ]
    known = [(name, labels) for name, labels in seen if labels is not None]
    last_name, record.labels = max(reversed(known), key=lambda entry: bool(entry[1].coords))
    for name, labels in known:
        if labels.clashes_with(record.labels):
            raise ValueError(
                f"qoi has shape {labels.shape} and dimensions {labels.dims} on level {name}, but "
                f"{record.labels.shape} and {record.labels.dims} on level {last_name}, or other "
                "coordinates: it must be one quantity on every level (without qoi, it is theta)"
            )
    if len({one.has_qoi for one in traits}) > 1:
        message = "Only some levels have a qoi, so the others use theta: pass qoi= on every level"
        warnings.warn(message, SamplingWarning, stacklevel=2)
    size = rules.qoi_size = record.labels.size
    rules.qoi_is_theta = not traits[-1].has_qoi and rules.corners is None
    if rules.corners is not None:
        rules.qoi_origin = next(r.qoi for r in replies if r.qoi is not None and r.qoi.size == size)
    numbers = size * (1 if rules.corners is None else 1 + 3 * max(map(len, rules.corners)))
    most = 128 if numbers <= 2048 else 32 if numbers <= 32_768 else 8
    rules.batches = min(most, max(16, power_of_two(512 / plan.chains)))
    for name in ("tolerance", "relative_tolerance"):
        value = getattr(settings, name)
        if value is not None and value.size not in (1, size):
            raise ValueError(
                f"{name} has shape {value.shape}, but the QoI has shape {record.labels.shape}: "
                "give one number, or one for each component"
            )
    for labels in settings.tolerance_labels:
        if labels.reorders(record.labels):
            raise ValueError("tolerance has the QoI's labels in another order: use the QoI's")
