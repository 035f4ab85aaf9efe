"""What a proposal is inside the sampler, and the step-size rule that the built-in ones share."""

from __future__ import annotations

import math
from collections.abc import Generator
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar

import numpy as np

from ...checks import Array
from ...levels.gaussian import Gaussian
from ...levels.questions import Answer, Question
from ...levels.support import Support
from ...levels.traits import Traits
from ..mixture import Mixture
from ..random_stream import BLOCK, RandomStream
from ..steps import Move

Tuning = dict[str, Any]
Fitting = Generator[list[Question], list[Answer], dict[str, Any]]


@dataclass
class ChainContext:
    """What a proposal may know of the chain that it moves."""

    dimension: int
    prior: Gaussian | None
    stream: RandomStream
    burn_in: int
    gaussian_prior: bool = False
    model: Any = None
    fitted: dict[str, Any] = field(default_factory=dict)
    support: Support | None = None
    mixture: Mixture | None = None  # in the support's free coordinates

    def for_fine_part(self, appended: bool) -> ChainContext:
        prior = self.prior and self.prior.marginal(slice(-self.dimension, None))
        return replace(self, prior=prior, gaussian_prior=self.gaussian_prior and appended)

    def spread(self) -> Array:
        """A first guess at the posterior's standard deviations."""
        return np.ones(self.dimension) if self.prior is None else self.prior.std


class Proposer:
    """A proposal bound to one chain. All that it must remember is plain data in `tuning`."""

    follows_paths = False  # so a step goes about as far as a jump, at the cost of several solves

    def __init__(self, context: ChainContext, tuning: Tuning) -> None:
        self.context, self.tuning = context, tuning
        self.noise: Array = np.empty((0, context.dimension))

    @property
    def evaluations(self) -> float:
        """In a step, on average, as it is tuned now."""
        return 1.0

    def load(self, rng: np.random.Generator) -> None:
        """Draw the random numbers of the next block of steps."""
        self.noise = rng.standard_normal((BLOCK, self.context.dimension))

    def propose(self, theta: Array, step: int) -> Move:
        raise NotImplementedError

    def adapt(self, theta: Array, accepted: float, step: int) -> None:
        """Learn from a step of burn-in. Never called afterwards."""


class Proposal:
    """Base of the built-in proposals."""

    self_chosen: ClassVar[bool] = False  # else it gets jumps only between modes, and no transform

    def check(self, traits: Traits, dimension: int, name: str) -> None:
        """Refuse a level that this proposal cannot serve. `name` is the argument that gave it."""

    def uses_gradient(self, dimension: int) -> bool:
        """Whether it would, given one. The run then checks the gradient first."""
        return False

    def fit(self, traits: Traits, starts: Array, rng: np.random.Generator) -> Fitting:
        """Ask for evaluations on level 0, and return what all chains share.

        An entry "starts" replaces the chains' starts, unless the user gave those.
        """
        return {}
        yield

    def bind(self, context: ChainContext, tuning: Tuning) -> Proposer:
        """The proposer for one chain, which may have run before and so have `tuning`."""
        raise NotImplementedError

    def pool(self, fitted: dict[str, Any], tunings: list[Tuning]) -> None:
        """Let chains learn from each other between two rounds of burn-in."""

    def is_shaped(self, fitted: dict[str, Any]) -> bool:
        """Whether the fit has left burn-in nothing to learn but a step size."""
        return "reference" in fitted

    def __repr__(self) -> str:
        given = [f"{k}={_brief(v)}" for k, v in vars(self).items() if v is not None]
        return f"{type(self).__name__}({', '.join(given)})"


def _brief(value: Any) -> str:
    if isinstance(value, np.ndarray):
        if value.size <= 9:
            return str(value.tolist())
        checksum = value.ravel() @ np.sqrt(np.arange(value.size) + 1)
        return f"<{value.shape} array, checksum {checksum:.9g}>"
    return repr(value)


def level_0_only(proposal: Proposal, name: str) -> None:
    if name != "proposal":
        raise ValueError(
            f"{name}={proposal!r} needs the whole parameter: use ml.RandomWalk, "
            "ml.AdaptiveMetropolis, ml.PCN or a proposal of your own for the fine part"
        )


def new_scale(value: float) -> list[float]:
    """A self-tuning scale: its value, how often the error changed sign, and its last sign."""
    return [value, 0.0, 0.0]


def tune_scale(scale: list[float], error: float, most: float = 1e100) -> float:
    """A Robbins-Monro step whose gain falls only as the error changes sign (Kesten, 1958).

    So a scale that is wrong by many powers of ten is put right at full speed.
    """
    sign = math.copysign(1.0, error)
    scale[1] += sign * scale[2] < 0
    scale[2] = sign
    gain = 1.5 / (1 + scale[1]) ** 0.7
    scale[0] = min(max(scale[0] * math.exp(gain * error), 1e-100), most)
    return scale[0]


def best_acceptance(dimension: int) -> float:
    """For a random walk: 0.44 in one dimension, falling to 0.234 (Gelman et al., 1996)."""
    return 0.234 + 0.206 / dimension
