"""Freeing chains that have settled in all directions but a few, in which they hardly move.

A proposal that was shaped at a mode in the neck of a funnel may be millions of times too narrow
elsewhere, and tuning widens it too slowly.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from .. import thresholds
from ..checks import Array
from ..estimators.settling import settling
from ..estimators.thin_axes import thin_axes
from ..levels.gaussian import Gaussian
from ..levels.questions import Asking, ask, redirected
from ..mcmc.mixture import Mixture
from ..mcmc.mixture_fit import from_modes
from .costs import affordable_steps
from .plan import RunState

_LEAST_SPREAD = 1e-13  # for draws that differ by rounding alone
_MOST_WIDENINGS = 14


def thaw(run: RunState, level: int) -> Asking[bool]:
    """Whether the chains were frozen. They then have a wider proposal, and must settle again."""
    choices, collector = run.choices, run.record.collectors[level]
    ours = run.settings.models.moves.proposal.self_chosen and run.settings.burn_in is None
    if level != choices.coarsest or not ours or run.estimator.reweights:
        return False
    draws = collector.end_states_of(level)[..., :-1].reshape(-1, choices.dimensions[level])
    draws = choices.support.free(draws) if choices.support else draws
    axes, spreads = thin_axes(draws)
    affordable = affordable_steps(run, level, 1) > len(draws) + 2 * _MOST_WIDENINGS * len(axes)
    if not (len(axes) and affordable and settling(collector, thresholds.SETTLED).settled):
        return False
    axes, spreads = axes * draws.std(axis=0), np.maximum(spreads, _LEAST_SPREAD)
    asking = _widths(draws[-1], axes, spreads)
    widths = yield from redirected(asking, level, choices.support, exploring=True)
    if not (widths >= thresholds.FROZEN * spreads).any():
        return False
    rows = np.vstack([(draws - draws.mean(axis=0)) / len(draws) ** 0.5, widths[:, None] * axes])
    root = np.asarray(np.linalg.qr(rows, mode="r")).T
    _reshape(run, level, Gaussian(draws.mean(axis=0), root))
    return True


def _widths(origin: Array, axes: Array, spreads: Array) -> Asking[Array]:
    """The density's along each axis, from ever longer steps, and at least the draws' spread."""
    height = (yield from ask(0, origin[None], False)).log_densities[0]
    widths, todo = spreads.copy(), np.arange(len(axes))
    for _ in range(_MOST_WIDENINGS):
        lengths = thresholds.FROZEN * widths[todo]
        steps = lengths[:, None] * axes[todo]
        reply = yield from ask(0, np.vstack([origin + steps, origin - steps]), False)
        # A slope says nothing of the width, and cancels between the two sides.
        bends = np.abs(2 * height - reply.log_densities.reshape(2, -1).sum(axis=0))
        widths[todo] = np.maximum(widths[todo], lengths / np.sqrt(np.maximum(bends, 1)))
        todo = todo[bends < 1]
        if not todo.size:
            break
    return widths


def _reshape(run: RunState, level: int, fit: Gaussian) -> None:
    choices, modes = run.choices, run.plan.modes
    choices.fitted = {"paths": True, "guess": fit.root} if "paths" in choices.fitted else {}
    for chain in run.plan.families[level].chains:
        chain.tuning = {"root": fit.root}
    if choices.mixture is not None:
        modes[int(from_modes(modes).log_parts(fit.mean).argmax())].trusted = False
        wide = Mixture.of(np.ones(1), [fit], 1, rough=False)
        choices.mixture = replace(choices.mixture.joined(wide, 0.8), rough=False)
