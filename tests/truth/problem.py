"""What a problem of the gauntlet consists of."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

PROBABILITIES = (0.05, 0.5, 0.95)


class Moments(NamedTuple):
    """The posterior mean and variance of each component of the QoI."""

    mean: Any
    variance: Any


class Hierarchy(NamedTuple):
    """Levels from coarse to fine, and how to compute what is true on the finest.

    `quantiles` gives a row for each of some probabilities.
    """

    levels: list
    moments: Callable[[], Moments]
    log_evidence: Callable[[], float] | None = None
    quantiles: Callable[[Any], Any] | None = None


@dataclass(frozen=True)
class Problem:
    """A hierarchy, and the little that the sampler is told about it.

    `costs` stands for what the solves would cost, and makes runs repeat. Only levels without a
    prior have a `start`. A `costly` problem is run on fewer seeds. `notice` is a warning
    that every right run of the problem gives, and which is not counted. `whole` asks for the
    evidence and the quantiles too, as far as the hierarchy knows them.
    """

    name: str
    kind: str
    hierarchy: Hierarchy
    tolerance: Any = None
    relative_tolerance: float | None = None
    costs: Sequence[float] = (1, 30)
    start: Any = None
    proposal: Any = None
    costly: bool = False
    notice: str | None = None
    whole: bool = False

    @property
    def levels(self):
        return self.hierarchy.levels

    @property
    def easy(self):
        """Easy problems need no safeguards, so they show what the safeguards cost."""
        return self.kind == "easy"

    @cached_property
    def truth(self):
        return Moments(*(np.ravel(values).astype(float) for values in self.hierarchy.moments()))

    @cached_property
    def log_evidence(self):
        truth = self.whole and self.hierarchy.log_evidence
        return float(truth()) if truth else None

    @cached_property
    def quantiles(self):
        truth = self.whole and self.hierarchy.quantiles
        return np.ravel(truth(PROBABILITIES)) if truth else None

    @property
    def options(self):
        """The arguments of `ml.sample` that belong to the problem."""
        names = ("tolerance", "relative_tolerance", "start", "proposal")
        given = {name: getattr(self, name) for name in names if getattr(self, name) is not None}
        return {**given, "costs": list(self.costs)}
