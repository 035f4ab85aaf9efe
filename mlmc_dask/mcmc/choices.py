"""What a run has found out or chosen, as against the settings that the user gave."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

from ..checks import Array
from ..levels.gaussian import Gaussian
from ..levels.learnt.emulator import Emulator
from ..levels.learnt.regression import Regression
from ..levels.support import Support
from .mixture import Mixture


@dataclass(eq=False)
class OwnSteps:
    """How often chains with feeders step by themselves, and the proposal that they use for it."""

    every: list[int]  # by level: after every n-th offer
    support: Support | None
    mixture: Mixture | None
    fitted: dict[str, Any]
    tuning: dict[str, Any]


@dataclass(eq=False)
class Choices:
    """Plain data that all chains of a run agree on. Only a stage changes it, between rounds.

    Lists are by level; those for pairs of levels go by the coarser one. A value that the user
    gave is copied here, so that nothing else needs to ask who chose it.
    """

    seed: int
    coupling: str
    estimator: str
    subsampling: list[int]  # 0 until chosen
    thin: list[int]  # keep every n-th draw; 0 keeps none
    burn_in: list[int | None]  # the steps that each chain has discarded, once that is known
    chains: int = 0  # on the finest level
    coarse_chains: list[int] = field(default_factory=list)
    costs: list[float] | None = None  # of an evaluation, as given or as last measured
    dimensions: list[int] = field(default_factory=list)
    priors: list[Gaussian | None] = field(default_factory=list)
    gaussian_priors: list[bool] = field(default_factory=list)
    qoi_size: int | None = None
    qoi_is_theta: bool = False
    batches: int = 128  # each chain keeps between so many batch means and twice as many
    fitted: dict[str, Any] = field(default_factory=dict)  # by the proposal, before any step
    error_model: list[Gaussian | None] | None = None  # in place of each coarse likelihood's outline
    corners: list[list[tuple[int, int]]] = field(default_factory=list)  # (level, sign) by term
    log_masses: list[float] | None = None  # of the levels, relative to the coarsest
    qoi_origin: Array | None = None  # from which reweighted sums are taken, to keep digits
    skipped: list[int] = field(default_factory=list)  # levels that the run does without
    support: Support | None = None  # of the coarsest level in use, for its free coordinates
    mixture: Mixture | None = None
    memory: float | None = None  # the autocorrelation time of its chains, as burn-in found it
    own_steps: OwnSteps | None = None
    step_evaluations: float = 1.0  # in a step on the coarsest level in use, on average
    acceptances: dict[int, float] = field(default_factory=dict)  # of offers, as was foreseen
    predictions_every: int = 0  # of the finest draws, every n-th keeps its predictions; 0 for none
    emulator: Emulator | None = None  # which level 0 is, if it is learnt
    error_trends: dict[int, Regression] = field(default_factory=dict)  # by level, of `error_model`
    exchanges: bool = False  # whether fine draws come with theirs, which older stores lack

    @property
    def finest(self) -> int:
        return len(self.thin) - 1

    @property
    def in_use(self) -> list[int]:
        return [level for level in range(len(self.thin)) if level not in self.skipped]

    @property
    def coarsest(self) -> int:
        """Of the levels in use."""
        return self.in_use[0]

    def corrected(self, level: int) -> Gaussian | None:
        """The likelihood that the error model gives a level, if any."""
        return self.error_model[level] if self.error_model and level < self.finest else None
