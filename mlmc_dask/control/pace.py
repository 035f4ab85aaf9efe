"""How long work takes, and so how much of it goes into one message."""

from __future__ import annotations

import math
from collections.abc import Sequence, Set

from ..estimators.base import Estimator
from ..levels.model import Meter

_STEP_SECONDS = 4e-6
ROUND_TRIP_SECONDS = 0.008  # for which a worker idles between two jobs
_HANDLING_SECONDS = 0.004  # of the client or the scheduler, for each job


class Pace:
    """Predictions from the measured cost per level."""

    def __init__(self, estimator: Estimator, meters: Sequence[Meter]) -> None:
        self.estimator, self.choices = estimator, estimator.choices
        seconds = [meter.cost + _STEP_SECONDS for meter in meters]
        self.own = [estimator.step_cost(level, seconds) for level in range(len(meters))]
        self.whole = estimator.with_feeders(seconds)
        self.ahead: Set[int] = frozenset()  # levels whose offers are solved side by side

    def spans(self, fused: int) -> list[float]:
        """By level, the time per step if workers abound but levels up to `fused` share a job."""
        spans, widths = self.own[:], self.choices.coarse_chains
        for level, own in enumerate(self.own):
            below = self.estimator.below(level)
            if below is not None:
                serial = own + (self.choices.subsampling[below] or 1) * spans[below]
                width, steps = (
                    widths[below] if level > fused and widths else 1,
                    self.choices.own_steps,
                )
                if level in self.ahead:  # only its own steps wait for each other
                    own = own / steps.every[level] if steps else 0.0
                spans[level] = max(own, serial / width)
        return spans

    def throughput(
        self, fused: int, roots: dict[int, int], workers: int, slice_seconds: float
    ) -> float:
        """About how many workers would be evaluating, given the running roots of each family."""
        spans = self.spans(fused)
        width = sum(count * self.whole[level] / spans[level] for level, count in roots.items())
        job, top = slice_seconds, max(roots)
        apart = [level for level in self.estimator.ladder(top)[1:] if level > fused]
        if apart:
            rates = [self.choices.subsampling[level] for level in apart[:-1]]
            steps = [math.prod(rates[at:]) for at in range(len(apart))]
            job = min(job, self.whole[top] / (steps[0] + sum(steps)))
        return min(workers, width, job / _HANDLING_SECONDS) * job / (job + ROUND_TRIP_SECONDS)


def least_job_seconds(workers: int) -> float:
    """Below this, messages would cost a worker over 8%, or keep the scheduler over half busy."""
    return max(12.5 * ROUND_TRIP_SECONDS, 2 * workers * _HANDLING_SECONDS)
