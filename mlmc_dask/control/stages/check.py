"""Before the first step: learn what the levels are, find starts, and refuse what cannot work."""

from __future__ import annotations

import itertools
import warnings
from collections.abc import Generator
from dataclasses import dataclass, replace

import numpy as np

from ...checks import shown
from ...errors import SamplingWarning
from ...estimators import estimator_for
from ...levels.labels import parameter_labels
from ...levels.model import ZERO
from ...levels.questions import Answer, Question
from ...levels.traits import Traits
from ...mcmc.proposals.default import DefaultForFinePart
from ...thresholds import VAGUE_LOG_SPREAD
from ..edges import find_edges
from ..families import lifted
from ..plan import Advancing, RunState, Stage
from ..settings import Settings, refuse_meaningless
from ..starts import dimensions_and_starts, find_starts, zero_start
from ..surrogate.known import check_known
from ..widths import choose_chains, depends_on_cost, fanning_out_pays, power_of_two
from .diagnose import diagnose_at_the_start


@dataclass
class Check(Stage):
    phase = "checking the models"

    def advance(self, run: RunState) -> Advancing:
        settings, record, plan, choices = run.settings, run.record, run.plan, run.choices
        replies = yield [Question(level) for level in run.levels]
        plan.traits = traits = [reply.traits for reply in replies if reply.traits]
        _choose_estimator(run)
        capacity = run.capacity()
        choose_chains(run, capacity)
        choices.dimensions, given = dimensions_and_starts(settings, traits, choices.chains)
        choices.priors = [one.prior for one in traits]
        choices.gaussian_priors = [one.gaussian_prior for one in traits]
        record.parameters = [
            _names(settings, t, d) for t, d in zip(traits, choices.dimensions, strict=True)
        ]
        record.layouts = [one.layout for one in traits]
        record.prior_marginals = traits[-1].marginals
        run.estimator.check(record.names, traits)
        _check_names(run)
        _refuse_vague_priors(run)
        _check_moves(run)
        if settings.models.learnt:
            check_known(run)

        yield from find_starts(run, given)
        provisional = depends_on_cost(run, capacity) and not settings.models.learnt
        replies = yield from _probe(run, given is not None, provisional)
        if provisional and not fanning_out_pays(run, capacity):
            choose_chains(run, capacity, fan_out=False)
            yield from find_starts(run, dimensions_and_starts(settings, traits, choices.chains)[1])
        _settle_qoi(run, replies)
        yield from find_edges(run)
        _compare_supports(run)
        yield from diagnose_at_the_start(run)
        _settle_predictions(run)
        plan.checked = True
        return run.replan()


def _choose_estimator(run: RunState) -> None:
    settings, traits = run.settings, run.plan.traits
    coupling = settings.models.moves.coupling
    estimator = estimator_for(run.record.names, coupling, [one.kind for one in traits])
    refuse_meaningless(settings, estimator)
    run.choices.estimator = estimator.name
    run.choices.exchanges = estimator.terms_stand_alone and not estimator.reweights
    if settings.models.learnt and not estimator.markov:
        raise ValueError(
            "ml.Surrogate() learns a posterior, and a ForwardProblem has none: leave it out"
        )
    if settings.error_model:
        sizes = {one.noise.mean.size if one.noise else 0 for one in traits}
        if len(sizes) > 1 or 0 in sizes:
            raise ValueError(
                "error_model=True compares predictions: every level must be an "
                "ml.InverseProblem, with equally many data and no log_density of its own"
            )


def _names(settings: Settings, traits: Traits, dimension: int) -> list[str] | None:
    names = traits.parameters or (settings.start_names or [])[:dimension]
    return names if len(names) == dimension else None


def _check_names(run: RunState) -> None:
    """Levels share parameters by position, which the user of a dict does not see."""
    record, traits = run.record, run.plan.traits
    if any(run.settings.models.moves.combine):
        return
    named = [k for k in run.levels if traits[k].layout]
    for pair in itertools.pairwise(named):
        first, second = (traits[k].parameters or [] for k in pair)
        for position, (one, other) in enumerate(zip(first, second, strict=False)):
            if one != other:
                raise ValueError(
                    f"Parameter {position} is {one!r} on level {record.names[pair[0]]}, but "
                    f"{other!r} on level {record.names[pair[1]]}. A finer level may only append "
                    "parameters: give all priors their names in one order, with what grows or is "
                    "added last. The modes of fields come after all other parameters"
                )


def _refuse_vague_priors(run: RunState) -> None:
    for level, traits in enumerate(run.plan.traits if run.estimator.markov else []):
        if traits.support is None:
            continue
        vague = traits.support.one_sided & (traits.support.outline.std > VAGUE_LOG_SPREAD)
        if vague.any():
            at, names = int(vague.argmax()), run.record.parameters[level] or []
            raise ValueError(
                f"The prior of parameter {shown(names[at] if at < len(names) else at)} on level "
                f"{run.record.names[level]} is too vague: its middle half spans over 50 powers of "
                "ten, where chains get stuck. Give one that covers the plausible values, such as "
                "stats.loguniform(1e-6, 1e6) or stats.halfcauchy()"
            )


def _check_moves(run: RunState) -> None:
    moves, traits, dimensions = run.settings.models.moves, run.plan.traits, run.choices.dimensions
    # A learnt level has a gradient, but the run may have to go on without that level.
    has_gradient = (
        traits[run.settings.models.first_real].has_gradient and not run.estimator.reweights
    )
    moves.proposal.check(replace(traits[0], has_gradient=has_gradient), dimensions[0], "proposal")
    growth = np.diff(dimensions) * [run.estimator.below(k) is not None for k in run.levels[1:]]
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


def _compare_supports(run: RunState) -> None:
    traits, support = run.plan.traits, run.plan.traits[0].support
    # Levels that share a chain are all reached through the coarsest one's coordinates.
    held = support is None or all(support.holds(one.support) for one in traits)
    run.choices.support = (
        support if run.estimator.markov and (held or not run.estimator.reweights) else None
    )
    for level in [] if run.self_tuning else run.levels:
        below = run.estimator.below(level)
        bounds = None if below is None else traits[below].support
        if bounds and traits[level].prior and not bounds.holds(traits[level].support):
            run.record.caveats.append(
                f"The prior of level {level} allows values that the prior of level {below} does "
                "not, and the chains never reach them. Widen the coarse prior, or leave out "
                "burn_in, so that the run gives the fine chains steps of their own."
            )


def _probe(
    run: RunState, starts_given: bool, time_coarsest: bool
) -> Generator[list[Question], list[Answer], list[Answer]]:
    """Evaluate every level at a start. Repeats give a cost that is free of compilation."""
    settings, starts = run.settings, run.plan.starts
    assert starts is not None
    repeats = [3 if settings.samples is None and settings.costs is None else 1 for _ in run.levels]
    repeats[0] = 3 if time_coarsest else repeats[0]
    first = settings.models.first_real
    repeats[first] = 1 if first else repeats[first]  # learning will time it
    points = [lifted(run, np.resize(starts, (repeats[k], starts.shape[1])), k) for k in run.levels]
    replies = yield [Question(level, points[level], with_qoi=True) for level in run.levels[first:]]
    replies = replies[:first] + replies
    run.plan.probes = [(at[0], reply) for at, reply in zip(points, replies, strict=True)]
    for level, reply in enumerate(replies):
        if (
            reply.log_densities[0] == ZERO
            and (starts_given or level <= first)
            and run.estimator.markov
        ):
            raise zero_start(run.record, level, points[level][0])
    return replies


def _settle_predictions(run: RunState) -> None:
    """The finest draws keep theirs, unless those are draws from a mixture of levels."""
    traits, finest = run.plan.traits, run.choices.finest
    measurements = traits[finest].measurements
    for level in set(run.levels) - ({1} if run.learning else set()):  # known solves need those
        traits[level] = replace(traits[level], measurements=None)
    if measurements is not None and not run.estimator.reweights:
        run.record.measurements, run.choices.predictions_every = measurements, measurements.every
        run.record.data_size[finest] = measurements.observed.values.size


def _settle_qoi(run: RunState, replies: list[Answer]) -> None:
    settings, record, choices, traits = run.settings, run.record, run.choices, run.plan.traits
    as_theta = parameter_labels(max(choices.dimensions), record.parameters[-1])
    seen = [
        (name, reply.labels if one.has_qoi else as_theta)
        for name, reply, one in zip(record.names, replies, traits, strict=True)
    ]
    known = [(name, labels) for name, labels in seen if labels is not None]
    last_name, chosen = max(reversed(known), key=lambda entry: bool(entry[1].coords))
    for name, labels in known:
        if labels.clashes_with(chosen):
            raise ValueError(
                f"qoi has shape {labels.shape} and dimensions {labels.dims} on level {name}, but "
                f"{chosen.shape} and {chosen.dims} on level {last_name}, or other "
                "coordinates: it must be one quantity on every level (without qoi, it is theta)"
            )
    if len({one.has_qoi for one in traits}) > 1:
        message = "Only some levels have a qoi, so the others use theta: pass qoi= on every level"
        warnings.warn(message, SamplingWarning, stacklevel=2)
    run.settings = settings.for_qoi(chosen)
    record.labels, choices.qoi_size = chosen, chosen.size
    numbers = run.estimator.settle_qoi(traits[-1].has_qoi, [reply.qoi for reply in replies])
    most = 128 if numbers <= 2048 else 32 if numbers <= 32_768 else 8
    choices.batches = min(most, max(16, power_of_two(512 / choices.chains)))
