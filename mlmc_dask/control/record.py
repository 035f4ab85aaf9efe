"""All that a result needs to know of a run, but for the draws."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

from ..checks import Array
from ..estimators import estimator_of
from ..estimators.base import Estimator
from ..estimators.collector import Collector
from ..estimators.terms import Estimate
from ..estimators.trace import Trace
from ..levels.labels import Labels
from ..levels.likelihoods.measurements import Measurements
from ..levels.model import Meter
from ..mcmc.choices import Choices

POSTERIOR = "posterior"


@dataclass(eq=False)
class Record:
    asked: dict[str, Any]  # the user's settings as plain values, with None for those left out
    choices: Choices
    versions: dict[str, str]
    names: list[Any]  # of the levels: numbers, or index tuples
    meters: list[Meter]
    run_id: str | None = None  # tells a store from a later one at its path
    status: str = "running"  # or "finished", "stopped", "failed"
    seconds: float = 0.0
    labels: Labels | None = None
    parameters: list[list[str] | None] = field(default_factory=list)
    # By level, if its prior is a dict: `theta[..., layout[name]]` is that entry, in its shape.
    layouts: list[dict[str, Any] | None] = field(default_factory=list)
    collectors: dict[int, Collector] = field(default_factory=dict)
    draws: dict[str, list[int]] = field(default_factory=dict)  # by group and chain: rows written
    data_size: dict[int, int] = field(default_factory=dict)  # by level, of the predictions kept
    measurements: Measurements | None = None  # of the finest level
    trace: Trace = field(default_factory=Trace)
    diagnoses: dict[str, str] = field(default_factory=dict)  # warnings about the model, by cause
    shortfalls: list[str] = field(default_factory=list)  # of the latest attempt
    caveats: list[str] = field(default_factory=list)  # which resuming does not cure
    remarks: list[str] = field(default_factory=list)  # on what the run made of the hierarchy
    prior_marginals: Array | None = None  # of the finest level, unless its prior is Gaussian
    evidence: tuple[float, float, list[int]] | None = None  # its log, the error, and `steps` then

    @property
    def steps(self) -> list[int]:
        return [family.steps for family in self.counted()]

    @property
    def present_evidence(self) -> tuple[float, float] | None:
        """If it was asked for, and the run has not gone on since."""
        return self.evidence[:2] if self.evidence and self.evidence[2] == self.steps else None

    @property
    def estimator(self) -> Estimator:
        return estimator_of(self.choices)

    def estimate(self, **options: Any) -> Estimate:
        return self.estimator.estimate(self.collectors, **options)

    def counted(self) -> list[Collector]:
        return self.estimator.counted(self.collectors)

    def settings(self) -> dict[str, Any]:
        """Those asked for, with the run's choices where they were left to it."""
        choices = self.choices
        rates = [rate or None for rate in choices.subsampling]
        chosen = {
            "seed": choices.seed,
            "chains": choices.chains or None,
            "coarse_chains": list(choices.coarse_chains) if choices.chains else None,
            "subsampling": rates if any(rates) else None,
            "burn_in": None if set(choices.burn_in) == {None} else list(choices.burn_in),
            "costs": choices.costs,
            "error_model": self.asked["error_model"] or bool(choices.error_model),
            "skipped": list(choices.skipped),
        }
        merged = self.asked | {name: value for name, value in chosen.items() if value is not None}
        return {name: v for name, v in merged.items() if name != "costs" or v is not None}

    def group(self, family: int, level: int) -> str:
        """Where the draws on `level` of the chains under the roots on `family` are kept."""
        return POSTERIOR if level == self.choices.finest else f"coarse/level_{level}_under_{family}"
