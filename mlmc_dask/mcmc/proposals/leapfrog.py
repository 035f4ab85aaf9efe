"""Paths of Hamiltonian dynamics, and what burn-in learns from them: the mass and the step."""

from __future__ import annotations

import math
from dataclasses import dataclass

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
_NEEDLESSLY_EXACT = 0.01  # error in the energy
_CARRIED = 0.8
_REFUSED: Move = (np.empty(0), 0.0, (ZERO, None))


@dataclass(slots=True)
class Path:
    """What burn-in may learn from. Only one that was followed to its end has the arrays."""

    leapfrogs: int
    blocked: bool = False  # by zero density or a failed solve, which no smaller step avoids
    error: float = math.inf  # the size of that in the energy
    move: Array | None = None
    change: Array | None = None  # of the gradient
    white_move: Array | None = None
    momentum: Array | None = None

    @property
    def chance(self) -> float:
        """Of acceptance, averaged with that of the way back, which is less noisy."""
        return 1 - math.tanh(self.error / 2)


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
        self.path = Path(0)
        # A path that gains more than this has diverged, and would take the model anywhere.
        self.most_speed = 4.0 * context.dimension + 200

    def follow(self, theta: Array, step: int, size: float, count: int) -> Move:
        """A refusal depends only on what the way back would meet too, so it leaves no bias."""
        model, support = self.context.model, self.support
        evaluate, colour, pull = model.evaluate, self.mass.colour, self.mass.pull
        self.path = path = Path(0, blocked=True)
        origin = self._origin(theta)
        _, height, gradient = origin
        if gradient is None:
            return _REFUSED
        start = place = support.free(theta) if support else theta
        first = force = support.pulled_back(place, gradient) if support else gradient
        learning = step < self.context.burn_in
        # The momentum times the step size, which spares a product in each step.
        stride, squared = size * self.noise[step % BLOCK], size * size
        energy, most = 0.5 * stride.dot(stride) / squared, self.most_speed * squared
        stride = stride + 0.5 * squared * pull(force)
        white_move = np.zeros(theta.size)
        evaluation: Evaluation = (height, None)
        for done in range(1, count + 1):
            # Burn-in from afar needs large falls in energy.
            allowed = most + 4 * squared * max(evaluation[0] - height, 0.0) if learning else most
            if not stride.dot(stride) < allowed:
                path.blocked = False
                return _REFUSED
            if learning:
                white_move += stride
            place = place + colour(stride)
            theta = support.bounded(place) if support else place
            evaluation, path.leapfrogs = evaluate(theta), done
            gradient = model.gradient(theta, evaluation[1]) if evaluation[0] > ZERO else None
            if gradient is None:
                return _REFUSED
            force = support.pulled_back(place, gradient) if support else gradient
            stride += (squared if done < count else 0.5 * squared) * pull(force)
        self.tuning["gradients"] = [origin, (theta, evaluation[0], gradient)]
        log_ratio = float(energy - 0.5 * stride.dot(stride) / squared)
        if support:
            log_ratio += float(support.log_jacobian(place) - support.log_jacobian(start))
        if learning:
            error = abs(evaluation[0] - height + log_ratio)
            moves = place - start, force - first, white_move, stride / size
            self.path = Path(count, False, error if error < math.inf else math.inf, *moves)
        # A QoI may read the model's last solution, which the gradient may have overwritten.
        return theta, log_ratio, None if model.qoi_needs_solve else evaluation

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
        tuning, path = self.tuning, self.path
        last = int(_SHARE_OF_BURN_IN * self.context.burn_in)
        worth = tuning.get("worth", 0)
        if "pairs" not in tuning:
            if step + _SHORTEST_WINDOW > last:
                return
            length = min(max(_SHORTEST_WINDOW, worth), _LONGEST_WINDOW)
            end = step + length if step + 2 * length <= last else last
            tuning["pairs"] = {"end": end, "moves": [], "changes": []}
        window = tuning["pairs"]
        if accepted and path.move is not None:
            # Sums over the last few paths also show directions that one alone does not cross.
            for rows, new in ((window["moves"], path.move), (window["changes"], path.change)):
                rows.append(new + _CARRIED * rows[-1] if rows else new)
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
        haste = 0.5 * (self.path.error < _NEEDLESSLY_EXACT)
        tune_scale(self.scale, self.path.chance - acceptance + haste, most=1e6)


def pooled(tunings: list[Tuning]) -> Tuning:
    """What several chains have learnt, for all of them to go on from."""
    best = max(tunings, key=lambda one: one.get("worth", 0))
    learnt: Tuning = {name: best[name] for name in ("root", "stretch", "worth") if name in best}
    roots = [one["root"] for one in tunings if "root" in one and one["root"].ndim == 2]
    if len(roots) > 1:
        learnt["root"] = pooled_root(roots)
    for name in ("scale", "length", "walk"):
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
