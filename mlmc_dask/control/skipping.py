"""Doing without a level. The sum over the others has the same expectation."""

from __future__ import annotations

import numpy as np

from .. import thresholds
from ..mcmc.proposals.default import DefaultForFinePart
from . import families
from .plan import RunState, Stage

_LEAST_PATHS = 3.0  # to forget the slowest direction, which a short pilot does not show


def may_skip(run: RunState) -> bool:
    """Not if the user has said anything about how the levels are to be joined."""
    settings, moves = run.settings, run.settings.models.moves
    asked = run.record.asked
    joined = (asked["subsampling"], asked["coarse_chains"], settings.allocation, *moves.combine)
    own = any(not isinstance(proposal, DefaultForFinePart) for proposal in moves.fine_proposals)
    coupled = run.estimator.below(run.choices.finest) is not None
    return coupled and settings.samples is None and not own and all(v is None for v in joined)


def may_skip_coarsest(run: RunState) -> bool:
    """The proposal must serve the next level too."""
    if not may_skip(run):
        return False
    proposal, (coarsest, following) = run.settings.models.moves.proposal, run.choices.in_use[:2]
    dimensions = run.choices.dimensions
    try:
        proposal.check(run.plan.traits[following], dimensions[following], "proposal")
    except ValueError:
        return False
    return proposal.self_chosen or dimensions[following] == dimensions[coarsest]


def quick_alone(run: RunState) -> bool:
    """Whether a chain without feeders mixes so well that a doubtful level is not worth its risk."""
    coarsest = run.choices.coarsest
    family = run.plan.families.get(coarsest)
    time = (family and family.autocorrelation_time) or np.inf
    finer = run.choices.in_use[1:]
    if "paths" in run.choices.fitted:  # which are quick only in steps, and need a gradient
        able = all(run.plan.traits[level].has_gradient for level in finer)
        time = max(time, _LEAST_PATHS) * run.choices.step_evaluations if able else np.inf
    return (
        run.choices.dimensions[coarsest] <= thresholds.FEW_PARAMETERS and not run.learning
    ) or time <= thresholds.QUICK_CHAIN


def skip(run: RunState, level: int, reason: str) -> None:
    """Before any chain has run on it, or on a finer one."""
    choices = run.choices
    choices.skipped = sorted([*choices.skipped, level])
    choices.subsampling[level], choices.burn_in[level] = 0, None
    fan_out, choices.coarse_chains[level] = choices.coarse_chains[level], 1
    if level < choices.coarsest < choices.finest:  # keep as many chains at work
        choices.coarse_chains[choices.coarsest] *= fan_out
    elif level < choices.coarsest and run.record.asked["chains"] is None:
        choices.chains *= fan_out
    elif level > choices.coarsest:
        choices.coarse_chains[max(k for k in choices.in_use if k < level)] *= fan_out
    run.record.remarks.append(f"Level {run.record.names[level]} was skipped: {reason}.")


def begin_without_coarsest(run: RunState, reason: str) -> list[Stage]:
    """Drop all chains and all that was learnt of that level, and plan the run anew."""
    choices, plan = run.choices, run.plan
    coarsest, following = choices.in_use[:2]
    places = [plan.starts, plan.leads]
    if coarsest in plan.families:
        places[0] = run.record.collectors[coarsest].end_states_of(coarsest)[:, -1, :-1]
    starts, plan.leads = (
        None if at is None else families.lifted(run, at, following) for at in places
    )
    for level in list(plan.families):
        families.dissolve(run, level)
    skip(run, coarsest, reason)
    assert starts is not None
    plan.starts = np.resize(starts, (choices.chains, starts.shape[1]))
    learnt = choices.fitted.get("learnt")
    plan.modes, choices.fitted, choices.support = [], {}, plan.traits[following].support
    if learnt and "root" in learnt and len(learnt["root"]) == starts.shape[1]:
        choices.fitted["learnt"] = learnt | {"worth": learnt["worth"] // 2}  # a first guess
    choices.error_model = choices.mixture = choices.memory = choices.own_steps = None
    choices.step_evaluations = 1.0
    choices.acceptances, choices.error_trends, choices.emulator = {}, {}, None
    run.record.caveats.clear()
    run.record.remarks = [text for text in run.record.remarks if "was skipped" in text]
    return run.replan()
