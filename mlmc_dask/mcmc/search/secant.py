"""Climbs that take one solve for each step, for a level whose solves are dear.

They are Levenberg-Marquardt steps on a Jacobian that Broyden's rule keeps up to date. Climbs that
run side by side stop as soon as they head for a place that a better one holds.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field

import numpy as np

from ... import thresholds
from ...checks import Array
from ...levels.gaussian import Gaussian, transform
from ...levels.model import ZERO
from ...levels.questions import Asking, ask
from .climb import Mode
from .gauss_newton import linearise

_STEPS = 60
_AT_THE_TOP = 0.3  # gain in log density that is still foreseen
_SPACING_IN_PRIOR, _SPACING_IN_POSTERIOR = 0.03, 0.5  # widths; the smaller holds
_NEAR_THE_TOP = 10.0  # foreseen gain, below which a climb's fit tells where its mode is
_HOPEFUL = 0.25  # of its depth, that a climb must foresee to gain


@dataclass(eq=False)
class Climber:
    """Its slopes are those of the whitened misfit, in the prior's standard normal coordinates."""

    theta: Array
    log_density: float
    predictions: Array
    noise: Gaussian  # the likelihood's outline there
    slopes: Array | None = None
    fit: Gaussian | None = None  # once it is near the top
    joined: Climber | None = None
    mode: Mode | None = None

    @property
    def misfit(self) -> Array:
        return self.noise.whiten(self.predictions)


@dataclass
class Race:
    prior: Gaussian
    noise: Gaussian
    climbers: list[Climber] = field(default_factory=list)

    @property
    def leader(self) -> Climber:
        return max(self.climbers, key=lambda one: one.log_density)

    def outcome(self, climber: Climber) -> Mode | None:
        return climber.mode if climber.joined is None else self.outcome(climber.joined)

    def climb(self, one: Climber) -> Asking[None]:
        self.climbers.append(one)
        size = one.theta.size
        radius, fresh, poor, taken = max(1.0, math.sqrt(size) / 2), False, 0, 0
        for _ in range(_STEPS):
            if one.slopes is None or poor > 1:
                yield from self._differentiate(one)
                fresh, poor = True, 0
            local = _Local(one, self.prior)
            top, depth = local.foreseen(math.inf)[1], self.leader.log_density - one.log_density
            one.fit = local.fit if top < _NEAR_THE_TOP + size and (fresh or taken) else None
            if (fresh or taken) and not poor and self._joins(one, local.fit.mean, top):
                return
            # Noise of unknown size grows with the misfit, which then understates the depth.
            hope = _HOPEFUL * min(depth, one.misfit.dot(one.misfit) / 2)
            lost = depth > thresholds.NEGLIGIBLE_MODE + 2 * size and top < hope
            step, gain = local.foreseen(radius)
            if lost or gain < _AT_THE_TOP:
                if not fresh:
                    poor = 2
                    continue
                if lost:
                    return
                break
            ratio = yield from self._try(one, local, step, gain)
            length = float(np.linalg.norm(step))
            if ratio > 0.6:
                radius = max(radius, 2 * length)
            elif ratio < 0.2 and (fresh or not poor):
                radius = length / (3 if fresh else 1.5)
            poor = poor + 1 if ratio < 0.2 and not fresh else 0
            fresh, taken = fresh and ratio <= 0, taken + (ratio > 0)
        one.fit = Gaussian(one.theta, _Local(one, self.prior).fit.root)
        if np.isfinite(one.fit.log_scale):
            one.mode = Mode(
                one.fit, one.log_density, one.theta, one.log_density - one.fit.log_scale
            )

    def _joins(self, one: Climber, goal: Array, gain: float) -> bool:
        """Whether it heads for a better climber's mode, and foresees about the right height."""
        for other in self.climbers:
            if other.fit is None or other.joined or other.log_density <= one.log_density:
                continue
            left, now = (float(np.sum(other.fit.whiten(x) ** 2)) for x in (goal, one.theta))
            shortfall = abs(other.log_density - one.log_density - gain)
            if left < max(4.0 + goal.size, now / 50) and shortfall < 3 + goal.size + gain / 10:
                one.joined = other
                return True
        return False

    def _differentiate(self, one: Climber) -> Asking[None]:
        axes, lengths = np.eye(one.theta.size), np.full(one.theta.size, _SPACING_IN_PRIOR)
        if one.slopes is not None:
            local = _Local(one, self.prior)
            axes, lengths = local.axes, np.minimum(lengths, _SPACING_IN_POSTERIOR * local.widths)
        directions = transform(self.prior.root, (axes * lengths).T).T
        slopes, _ = yield from linearise(self.noise, one.theta, directions, 1.0)
        one.slopes = slopes / lengths @ axes.T

    def _try(self, one: Climber, local: _Local, step: Array, gain: float) -> Asking[float]:
        """Take the step if it gains anything. Returns the share of `gain` that it brought."""
        theta = one.theta + transform(self.prior.root, step)
        reply = yield from ask(0, theta[None])
        log_density = float(reply.log_densities[0])
        if log_density == ZERO:
            return -1.0
        assert reply.predictions is not None and one.slopes is not None
        predictions, ratio = reply.predictions[0], (log_density - one.log_density) / gain
        if ratio > 0:
            across = local.axes @ (local.axes.T @ step / local.widths**2)
            surprise = one.noise.whiten(predictions) - one.misfit - one.slopes @ step
            one.slopes = one.slopes + np.outer(surprise, across / (across @ step))
            noise = self.noise.at(predictions)
            one.slopes = reweighed(one.slopes, one.noise, noise)
            one.theta, one.log_density, one.predictions, one.noise = (
                theta,
                log_density,
                predictions,
                noise,
            )
        return ratio


def reweighed(slopes: Array, old: Gaussian, new: Gaussian) -> Array:
    """Slopes of one outline's misfit as those of another's. Outlines that move are diagonal."""
    return slopes if new is old else slopes * (old.root / new.root)[:, None]


class _Local:
    """The Gaussian that a climber's slopes imply."""

    def __init__(self, one: Climber, prior: Gaussian) -> None:
        assert one.slopes is not None
        stacked = np.vstack([one.slopes, np.eye(one.theta.size)])
        left, self.sizes, turned = np.linalg.svd(stacked, full_matrices=False)
        self.axes, self.widths = turned.T, 1 / self.sizes
        self.pulls = -left.T @ np.r_[one.misfit, prior.whiten(one.theta)]
        root = transform(prior.root, (self.axes * self.widths).T).T
        self.fit = Gaussian(one.theta + root @ self.pulls, root)

    def foreseen(self, radius: float) -> tuple[Array, float]:
        """The best step of about that length at most, and its gain in log density."""
        damping = 0.0
        while np.linalg.norm(step := self.pulls / (self.sizes + damping * self.widths)) > radius:
            damping = max(1.5 * damping, 0.1)
        moved = step * self.sizes
        return self.axes @ step, float(moved @ (self.pulls - moved / 2))
