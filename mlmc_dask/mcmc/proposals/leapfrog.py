"""Paths of Hamiltonian dynamics, and what burn-in learns from them: the mass and the step."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from ...checks import Array
from ...levels.model import ZERO, Evaluation
from ...levels.support import Support
from ..random_stream import BLOCK
from ..steps import Move
from .base import ChainContext, Proposer, Tuning, new_scale, tune_scale
from .mass import DENSE_UP_TO, Mass, pooled_root

_SHARE_OF_BURN_IN = 0.8  # the rest tunes the step size to the final mass
_SHORTEST_WINDOW, _LONGEST_WINDOW = 10, 500
_LEAST_PATHS = 4
_SOUND = 2.0  # error in the energy
_SHORTER = 3  # the steps of a retry
_NEEDLESSLY_EXACT = 0.01  # error in the energy
_REFUSED: Move = (np.empty(0), 0.0, (ZERO, None))


@dataclass(slots=True)
class Point:
    """On a path. `place` and `force` are `theta` and `gradient` in the free coordinates."""

    theta: Array
    evaluation: Evaluation
    gradient: Array
    place: Array
    force: Array
    momentum: Array


@dataclass(slots=True)
class Path:
    end: Point | None = None  # unless it was given up
    blocked: bool = False  # by zero density or a failed solve, which no smaller step avoids
    log_ratio: float = 0.0  # of the momenta's densities, with the free coordinates' stretch
    gain: float = -math.inf  # in the joint log density, which exact dynamics would keep
    white_move: Array | None = None  # only in burn-in

    @property
    def chance(self) -> float:
        """Of acceptance, averaged with that of the way back, which is less noisy."""
        return 1 - math.tanh(abs(self.gain) / 2)


class Leapfrog(Proposer):
    """It moves the free coordinates of `support`, if there is one."""

    def __init__(
        self, context: ChainContext, tuning: Tuning, guess: Array, support: Support | None = None
    ) -> None:
        super().__init__(context, tuning)
        self.support, self._guess = support, guess
        if "scale" not in tuning:
            tuning.update(_own_copy(context.fitted.get("learnt", {})))
        self.usual_step = context.dimension**-0.25
        self.scale = tuning.setdefault("scale", new_scale(self.usual_step))
        self.mass = Mass(tuning.get("root", guess), tuning.get("stretch"))
        self.first = self.path = Path()  # of the last step's attempts
        self.solves = 0  # in all of them
        # A path that gains more than this has diverged, and would take the model anywhere.
        self.most_speed = 4.0 * context.dimension + 200

    def follow(self, theta: Array, step: int, size: float, count: int, retries: int = 0) -> Move:
        """A path that diverges, as in the neck of a funnel, is tried again with shorter steps.

        The way back must need the same retries, so the move stays its own inverse. Every other
        refusal depends only on what the way back would meet too.
        """
        self._learning, self.solves = step < self.context.burn_in, 0
        self.first = self.path = Path(blocked=True)
        origin, support = self._origin(theta), self.support
        if origin[2] is None:
            return _REFUSED
        place = support.free(theta) if support else theta
        force = support.pulled_back(place, origin[2]) if support else origin[2]
        self._start = Point(
            theta, (origin[1], None), origin[2], place, force, self.noise[step % BLOCK]
        )
        paths = self._attempts(self._start, size, count, retries)[0]
        self.first, self.path, end = paths[0], paths[-1], paths[-1].end
        if end is None or (len(paths) > 1 and not abs(self.path.gain) < _SOUND):
            return _REFUSED
        if len(paths) > 1:
            back = replace(end, momentum=-end.momentum)
            if not self._attempts(back, size, count, len(paths) - 2)[1]:
                return _REFUSED
        self.tuning["gradients"] = [origin, (end.theta, end.evaluation[0], end.gradient)]
        # A QoI may read the model's last solution, which the gradient may have overwritten.
        stale = self.context.model.qoi_needs_solve
        return end.theta, self.path.log_ratio, None if stale else end.evaluation

    def _attempts(
        self, start: Point, size: float, count: int, retries: int
    ) -> tuple[list[Path], bool]:
        """Also whether they all failed in a way that calls for one more."""
        paths, before = [], math.inf
        for retry in range(retries + 1):
            paths.append(
                path := self._trace(start, size / _SHORTER**retry, count * _SHORTER**retry)
            )
            error = abs(path.gain)
            # An error that shorter steps do not halve is that of a jump, or of the gradient.
            hopeless = path.blocked or before / 2 < error < math.inf
            if error < _SOUND or hopeless or (self._learning and path.gain > 0):
                return paths, False
            before = error
        return paths, True

    def _trace(self, start: Point, size: float, count: int) -> Path:
        model, support, learning = self.context.model, self.support, self._learning
        evaluate, colour, pull = model.evaluate, self.mass.colour, self.mass.pull
        place, evaluation, height = start.place, start.evaluation, start.evaluation[0]
        squared = size * size
        most = self.most_speed * squared
        # The momentum times the step size, which spares a product in each step.
        stride = size * start.momentum + 0.5 * squared * pull(start.force)
        white_move = np.zeros(place.size) if learning else None
        for left in range(count - 1, -1, -1):
            # Burn-in from afar needs large falls in energy.
            allowed = most + 4 * squared * max(evaluation[0] - height, 0.0) if learning else most
            if not stride.dot(stride) < allowed:
                return Path()
            if white_move is not None:
                white_move += stride
            place = place + colour(stride)
            theta = support.bounded(place) if support else place
            evaluation = evaluate(theta)
            self.solves += 1
            gradient = model.gradient(theta, evaluation[1]) if evaluation[0] > ZERO else None
            if gradient is None:
                return Path(blocked=True)
            force = support.pulled_back(place, gradient) if support else gradient
            stride += (squared if left else 0.5 * squared) * pull(force)
        momentum = stride / size
        log_ratio = 0.5 * float(start.momentum.dot(start.momentum) - momentum.dot(momentum))
        if support:
            log_ratio += float(support.log_jacobian(place) - support.log_jacobian(start.place))
        gain = evaluation[0] - height + log_ratio
        if not math.isfinite(gain):
            return Path()
        assert gradient is not None
        end = Point(theta, evaluation, gradient, place, force, momentum)
        return Path(end, False, log_ratio, gain, white_move)

    def _origin(self, theta: Array) -> tuple[Array, float, Array | None]:
        """Kept with the chain, so that its count of solves does not depend on where jobs end."""
        content = theta.tobytes()
        for known in self.tuning.get("gradients", ()):
            if known[0].tobytes() == content:
                return known
        model = self.context.model
        height, solution = model.evaluate(theta)
        known = (theta, height, model.gradient(theta, solution) if height > ZERO else None)
        self.tuning["gradients"] = [known]
        return known

    def learn_mass(self, accepted: float, step: int) -> None:
        """In windows that double, each of which improves on the matrix of the one before."""
        tuning, end = self.tuning, self.path.end
        last = int(_SHARE_OF_BURN_IN * self.context.burn_in)
        worth = tuning.get("worth", 0)
        if "pairs" not in tuning:
            if step + _SHORTEST_WINDOW > last:
                return
            length = min(max(_SHORTEST_WINDOW, worth), _LONGEST_WINDOW)
            stop = step + length if step + 2 * length <= last else last
            tuning["pairs"] = {"end": stop, "moves": [], "changes": []}
        window = tuning["pairs"]
        if accepted and end is not None:
            window["moves"].append(end.place - self._start.place)
            window["changes"].append(end.force - self._start.force)
        if step < window["end"]:
            return
        del tuning["pairs"]
        self.retune()
        count, size = len(window["moves"]), self.context.dimension
        # A low-rank matrix is learnt from scratch, so a short window would only lose by it.
        if count < (_LEAST_PATHS if size <= DENSE_UP_TO else min(worth, _LONGEST_WINDOW) / 3):
            return
        doubt = max(0.5, min(worth, _LONGEST_WINDOW) / 3)
        self.mass = self.mass.learnt(np.array(window["moves"]), np.array(window["changes"]), doubt)
        tuning["worth"] = worth + count
        if self.mass.stretch is not None:
            tuning["stretch"] = self.mass.stretch
        elif self.mass.root is not self._guess:
            tuning["root"] = self.mass.root

    def retune(self) -> None:
        """For a new mass matrix. A step that is too long shrinks much faster than one can grow."""
        self.scale[1] = min(self.scale[1], 4.0)
        if self.scale[0] < 0.1 * self.usual_step:
            self.scale[:2] = 0.3 * self.usual_step, 0.0

    def learn_step(self, acceptance: float) -> None:
        haste = 0.5 * (abs(self.first.gain) < _NEEDLESSLY_EXACT)
        tune_scale(self.scale, self.first.chance - acceptance + haste, most=1e6)


def pooled(tunings: list[Tuning]) -> Tuning:
    """What several chains have learnt, for all of them to go on from."""
    best = max(tunings, key=lambda one: one.get("worth", 0))
    learnt: Tuning = {name: best[name] for name in ("root", "stretch", "worth") if name in best}
    roots = [one["root"] for one in tunings if "root" in one and one["root"].ndim == 2]
    if len(roots) > 1:
        learnt["root"] = pooled_root(roots)
    for name in ("scale", "length", "walk", "surcharge"):
        scales = [one[name] for one in tunings if name in one]
        if scales:
            learnt[name] = [float(np.median([scale[0] for scale in scales])), 6.0, 0.0]
    return learnt


def share_out(fitted: Tuning, tunings: list[Tuning]) -> None:
    """Chains that start later, as they do once the error model is learnt, begin from it too."""
    fitted["learnt"] = pooled(tunings)
    for tuning in tunings:
        tuning.update(_own_copy(fitted["learnt"]))


def _own_copy(learnt: Tuning) -> Tuning:
    return {name: v[:] if isinstance(v, list) else v for name, v in learnt.items()}


def first_guess(context: ChainContext, free: bool) -> Array:
    """At a root of the covariance: the fit at the heaviest mode, or else the prior's."""
    support, mixture = context.support, context.mixture
    if "guess" in context.fitted:
        return context.fitted["guess"]
    small = context.dimension <= DENSE_UP_TO  # else it must stay the same under a stretch
    if mixture is not None and small and (free or support is None):
        return mixture.roots[mixture.weights.argmax()]
    prior = support.outline if free and support else context.prior
    return np.ones(context.dimension) if prior is None else prior.root
