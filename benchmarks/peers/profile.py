"""Where a Poisson run spends its CPU time, by sampling the stack.

A tracing profiler would charge each of the many short calls more than it costs.
"""

from __future__ import annotations

import signal
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType

_INTERVAL = 0.004
# The innermost frame whose file has one of these in its path decides.
_PARTS = {
    "estimators/base": "Error bars and R-hat",
    "estimators/collector": "Sums of the QoI",
    "mcmc/tally": "Sums of the QoI",
    "mcmc/proposals/": "Proposals and random numbers",
    "mcmc/search/": "Fits",
    "levels/learnt/": "The error model",
    "mcmc/moves": "Proposals and random numbers",
    "levels/model": "Densities, and the guard around the model",
}


def _part(frame: FrameType | None) -> str:
    while frame is not None:
        path, name = frame.f_code.co_filename, frame.f_code.co_qualname
        if name == "PoissonModel.__call__":
            return f"Solves on {frame.f_locals['self'].cells}²"
        if name == "PoissonModel.gradient":
            return f"Adjoint solves on {frame.f_locals['self'].cells}²"
        if name == "Model.qoi":
            return "The QoI"
        for piece, part in _PARTS.items():
            if f"mlmc_dask/{piece}" in path:
                return part
        frame = frame.f_back
    return "The chains' loops, and all else"


@contextmanager
def profiled() -> Iterator[Counter[str]]:
    counts: Counter[str] = Counter()
    signal.signal(signal.SIGPROF, lambda _, frame: counts.update([_part(frame)]))
    signal.setitimer(signal.ITIMER_PROF, _INTERVAL, _INTERVAL)
    try:
        yield counts
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)
