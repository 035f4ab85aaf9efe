"""Hamiltonian Monte Carlo (Duane et al., 1987) and its one-step case, MALA."""

from __future__ import annotations

import math

import numpy as np

from ...checks import Array, as_count, as_positive
from ...levels.gaussian import transform
from ...levels.model import ZERO, Evaluation, Traits
from ..random_stream import BLOCK
from ..steps import Move
from .base import ChainContext, Proposal, Proposer, Tuning, level_0_only, new_scale, tune_scale
from .shape import ShapeLearner

_DIVERGED = 1000.0  # gain in energy past which a path is given up


class HMC(Proposal):
    """`leapfrogs` steps of size `step`. Without `step`, burn-in tunes it and the mass matrix."""

    def __init__(self, step: float | None = None, leapfrogs: int = 8) -> None:
        self.step = None if step is None else as_positive(step, "step")
        self.leapfrogs = as_count(leapfrogs, "leapfrogs", most=100_000)

    def check(self, traits: Traits, dimension: int, name: str) -> None:
        level_0_only(self, name)
        if not traits.has_gradient:
            raise ValueError(
                f"{name}={self!r} needs a gradient: pass gradient= to level 0, or use "
                "ml.AdaptiveMetropolis(). Multi-index runs cannot use gradients"
            )

    def bind(self, context: ChainContext, tuning: Tuning) -> Proposer:
        return _Leapfrog(context, tuning, self.step, self.leapfrogs)


class MALA(HMC):
    """Langevin steps (Roberts and Tweedie, 1996). Without `step`, burn-in tunes size and shape."""

    def __init__(self, step: float | None = None) -> None:
        super().__init__(step, leapfrogs=1)


class _Leapfrog(Proposer):
    def __init__(
        self, context: ChainContext, tuning: Tuning, step: float | None, leapfrogs: int
    ) -> None:
        super().__init__(context, tuning)
        self.fixed, self.leapfrogs = step is not None, leapfrogs
        self.best_scale = context.dimension**-0.25
        self.scale = tuning.setdefault("scale", new_scale(step or self.best_scale))
        tuning.setdefault("root", np.ones(context.dimension) if self.fixed else context.spread())
        self.acceptance = 0.574 if leapfrogs == 1 else 0.75
        self._shape = ShapeLearner(
            tuning, context, context.burn_in // 10, 0.3 if leapfrogs == 1 else 0.6
        )
        self._seen: list[tuple[Array, float, Array | None]] = []

    def load(self, rng: np.random.Generator) -> None:
        super().load(rng)
        # A path of fixed length can return to its start every time.
        self._jitter = rng.uniform(0.5, 1.2, BLOCK) if self.leapfrogs > 1 else np.ones(BLOCK)

    def propose(self, theta: Array, step: int) -> Move:
        root, size = self.tuning["root"], self.scale[0] * self._jitter[step % BLOCK]
        origin = next((seen for seen in self._seen if seen[0] is theta), None)
        if origin is None:
            evaluation, gradient = self._slope(theta)
            origin = (theta, evaluation[0], gradient)
        self._seen = [origin]
        momentum, gradient = self.noise[step % BLOCK], origin[2]
        kinetic = 0.5 * momentum.dot(momentum)
        least = most = kinetic - origin[1]
        for _ in range(self.leapfrogs):
            if gradient is None:
                return _REFUSED
            momentum = momentum + 0.5 * size * transform(root.T, gradient)
            theta = theta + size * transform(root, momentum)
            evaluation, gradient = self._slope(theta)
            if gradient is None:
                return _REFUSED
            momentum = momentum + 0.5 * size * transform(root.T, gradient)
            energy = 0.5 * momentum.dot(momentum) - evaluation[0]
            least, most = min(least, energy), max(most, energy)
            # The range is the same on the way back. Burn-in from afar needs large falls in energy.
            if (most - least if step >= self.context.burn_in else energy - least) > _DIVERGED:
                return _REFUSED
        self._seen.append((theta, evaluation[0], gradient))
        return theta, float(kinetic - 0.5 * momentum.dot(momentum)), evaluation

    def _slope(self, theta: Array) -> tuple[Evaluation, Array | None]:
        evaluation = self.context.model.evaluate(theta)
        if evaluation[0] == ZERO:
            return evaluation, None
        return evaluation, self.context.model.gradient(theta, evaluation[1])

    def adapt(self, theta: Array, accepted: float, step: int) -> None:
        if self.fixed:
            return
        tune_scale(self.scale, accepted - self.acceptance)
        scale = min(self.scale[0] / self.best_scale, 1.0)
        root = self._shape.learn(theta, accepted, step, self.tuning["root"], scale)
        if root is not None:
            self.tuning["root"] = root
            self.scale[:] = self.best_scale, 4.0, 0.0


_REFUSED: Move = (np.empty(0), 0.0, (-math.inf, None))
