"""How long work takes, and so how much of it goes into one message."""

from __future__ import annotations

import math
from collections.abc import Sequence

from ..levels.model import Meter
from ..mcmc.chain import Rules

_STEP_SECONDS = 4e-6
ROUND_TRIP_SECONDS = 0.008  # for which a worker idles between two jobs
_HANDLING_SECONDS = 0.004  # of the client or the scheduler, for each job


class Pace:
    """Predictions from the measured cost per level."""

    def __init__(self, rules: Rules, meters: Sequence[Meter], coarse_chains: Sequence[int]) -> None:
        self.rules = rules
        self.widths = list(coarse_chains) or [1] * len(meters)
        self.own = [meter.cost + _STEP_SECONDS for meter in meters]
        if rules.corners is not None:
            self.own = [sum(self.own[at] for at, _ in corners) for corners in rules.corners]
        self.whole = self.spans(len(meters))

    def spans(self, fused: int) -> list[float]:
        """By level, the time per step if workers abound but levels up to `fused` share a job."""
        if self.rules.corners is not None:
            return self.own
        spans = self.own[:1]
        for level in range(1, len(self.own)):
            serial = self.own[level] + self.rules.subsampling[level - 1] * spans[-1]
            ahead = 1 if level <= fused else self.widths[level - 1]
            spans.append(max(self.own[level], serial / ahead))
        return spans

    def throughput(
        self, fused: int, roots: dict[int, int], workers: int, slice_seconds: float
    ) -> float:
        """About how many workers would be evaluating, given the running roots of each family."""
        spans = self.spans(fused)
        width = sum(count * self.whole[level] / spans[level] for level, count in roots.items())
        job, top = slice_seconds, max(roots)
        if top > fused:
            rates = self.rules.subsampling
            steps = [math.prod(rates[level:top]) for level in range(fused + 1, top + 1)]
            job = min(job, self.whole[top] / (steps[0] + sum(steps)))
        return min(workers, width, job / _HANDLING_SECONDS) * job / (job + ROUND_TRIP_SECONDS)


def least_job_seconds(workers: int) -> float:
    """Below this, messages would cost a worker over 8%, or keep the scheduler over half busy."""
    return max(12.5 * ROUND_TRIP_SECONDS, 2 * workers * _HANDLING_SECONDS)
