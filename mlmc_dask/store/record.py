"""All that a result needs to know of a run, but for the draws."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

from ..estimators.collector import Collector
from ..estimators.trace import Trace
from ..levels.labels import Labels
from ..levels.model import Meter
from ..mcmc.chain import Rules

POSTERIOR = "posterior"


@dataclass(eq=False)
class Record:
    settings: dict[str, Any]  # as given, with what was left open filled in as the run decides it
    versions: dict[str, str]
    names: list[Any]  # of the levels: numbers, or index tuples
    rules: Rules
    meters: list[Meter]
    status: str = "running"  # or "finished", "stopped", "failed"
    seconds: float = 0.0
    labels: Labels | None = None
    parameters: list[list[str] | None] = field(default_factory=list)
    collectors: dict[int, Collector] = field(default_factory=dict)
    draws: dict[str, list[int]] = field(default_factory=dict)  # by group and chain: rows written
    trace: Trace = field(default_factory=Trace)
    shortfalls: list[str] = field(default_factory=list)  # of the latest attempt
    caveats: list[str] = field(default_factory=list)  # which resuming does not cure

    def group(self, family: int, level: int) -> str:
        """Where the draws on `level` of the chains under the roots on `family` are kept."""
        finest = len(self.names) - 1
        return POSTERIOR if level == finest else f"coarse/level_{level}_under_{family}"
