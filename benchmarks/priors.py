"""Microseconds of CPU for a prior's log density: ours, written out by hand, and SciPy's."""

import math
import time
import timeit

import numpy as np
from scipy import stats
from systems.tables import table

from mlmc_dask.levels.prior import Prior

REPEATS = 7


def with_math(x):
    a, b, c, d = x.tolist()
    if min(a, b, c, d) <= 0 or d >= 1:
        return -math.inf
    log_a = math.log(a)
    return -log_a - log_a**2 / 2 + math.log(b) - b - c * c / 2 + math.log(d) + 4 * math.log1p(-d)


def with_numpy(x):
    if (x <= 0).any():
        return -np.inf
    logs = np.log(x)
    return -logs.sum() - 0.5 * logs @ logs


MIXED = [stats.lognorm(1), stats.gamma(2), stats.halfnorm(), stats.beta(2, 5)]
CASES = {
    "Log-normal, gamma, half-normal and beta; by hand with `math`": (MIXED, with_math),
    "A list of 4 log-normals; by hand with NumPy": ([stats.lognorm(1)] * 4, with_numpy),
    "A vector of 100 log-normals; by hand with NumPy": ([stats.lognorm(np.ones(100))], with_numpy),
}


def row(name, parts, by_hand):
    prior = Prior(parts)
    x = prior.draw(np.random.default_rng(0))
    pieces = list(zip(parts, np.split(x, len(parts)), strict=True))
    calls = [
        (lambda: prior.log_density(x), 2000),
        (lambda: by_hand(x), 2000),
        (lambda: sum(part.logpdf(piece).sum() for part, piece in pieces), 50),
        (lambda: prior.gradient(x), 2000),
    ]
    seconds = [
        [timeit.timeit(call, timer=time.process_time, number=n) / n for call, n in calls]
        for _ in range(REPEATS)
    ]
    return [name, *(f"{1e6 * least:.1f}" for least in np.min(seconds, axis=0))]


if __name__ == "__main__":
    table(
        ["Prior", "Log density, µs", "By hand, no constant", "SciPy's `logpdf`", "Gradient"],
        [row(name, *case) for name, case in CASES.items()],
    )
