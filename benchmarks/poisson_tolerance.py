"""The cost of a Poisson run to a tolerance, pilot included, against the best fixed setting.

    python benchmarks/poisson_tolerance.py
    python benchmarks/poisson_tolerance.py --search    # tries the candidates for BEST

The fixed setting is credited with hindsight: the cost of its sampling is scaled to the length at
which its worst component would just meet the tolerance.
"""

from __future__ import annotations

import argparse
import math
import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any
from unittest import mock

import numpy as np
from mlmc_dask_models import poisson
from peers.measure import timed_sample
from peers.poisson_runs import Setting, root_mean_square, warm_up
from systems.tables import note, spread, table, verdict
from threadpoolctl import threadpool_limits

import mlmc_dask as ml
from mlmc_dask.estimators import collector, mixing

SEEDS = (1, 2, 3, 4, 5)
SEARCH_SEEDS = (11, 12, 13)
TARGET = 1.5
TOLERANCE = 0.08  # relative, in each of the 1089 components
COARSE_STEPS = 8000
CANDIDATES = [
    Setting((1, 4), gradient=True),
    Setting((1, 8), gradient=True),
    Setting((2, 6), gradient=True),
    Setting((4, 4), gradient=True),
    Setting((2, 6), error_model=False, gradient=True),
    Setting((2, 6), coupling="mlda", gradient=True),
]
BEST = Setting((1, 8), gradient=True)


@dataclass(frozen=True)
class Outcome:
    seconds: float
    diagnosing: float  # of those, in effective sample sizes and R-hat
    discarded: float  # the share of level 0's steps that are in no estimate
    worst_error: float
    typical_error: float
    r_hat: float

    def scaled_to(self, tolerance: float) -> float:
        sampling = (self.seconds - self.diagnosing) * (1 - self.discarded)
        return self.seconds + sampling * ((self.worst_error / tolerance) ** 2 - 1)


def observed(run: Callable[[], tuple[ml.Result, float]]) -> Outcome:
    spans = []

    def timed(function: Callable[..., Any], *arguments: Any, **options: Any) -> Any:
        started = time.process_time()
        values = function(*arguments, **options)
        spans.append(time.process_time() - started)
        return values

    with (
        mock.patch.object(collector, "squared_error", partial(timed, collector.squared_error)),
        mock.patch.object(mixing, "r_hat", partial(timed, mixing.r_hat)),
    ):
        result, seconds = run()
    errors, terms = np.abs(result.stderr / result.mean).values, result.terms
    kept, settings = float(terms["samples"][0]), result.settings
    chains = settings["chains"] * math.prod(settings["coarse_chains"])
    outcome = Outcome(
        seconds,
        sum(spans),
        1 - kept / max(kept + chains * (settings["burn_in"][0] or 0), 1),
        float(errors.max()),
        root_mean_square(errors),
        float(terms["r_hat"].max()),
    )
    note(outcome, result.settings["subsampling"], terms["samples"].values, *result.warnings)
    return outcome


def fixed(setting: Setting, seed: int) -> Outcome:
    samples = [1, 1, COARSE_STEPS // math.prod(setting.subsampling)]
    return observed(partial(setting.run, samples, seed))


def adaptive(seed: int) -> Outcome:
    options = {"relative_tolerance": TOLERANCE, "seed": seed}
    return observed(partial(timed_sample, poisson.levels(), **options))


def columns(runs: tuple[Outcome, ...]) -> list[str]:
    return [
        spread((run.seconds for run in runs), ".1f"),
        spread((run.diagnosing / run.seconds for run in runs), ".0%"),
        spread((run.discarded for run in runs), ".0%"),
        spread((run.worst_error for run in runs), ".1%"),
        spread(run.r_hat for run in runs),
    ]


def compare() -> None:
    runs = [(fixed(BEST, seed), adaptive(seed)) for seed in SEEDS]
    best, outcomes = zip(*runs, strict=True)
    costs = [run.scaled_to(TOLERANCE) for run in best]
    rows = [[f"Fixed: {BEST}", *columns(best), f"1, which is {spread(costs, '.1f')} s"]]
    ratios = np.array([run.seconds for run in outcomes]) / np.median(costs)
    met = np.median(ratios) <= TARGET and all(run.worst_error <= TOLERANCE for run in outcomes)
    rows.append(["Tolerance alone", *columns(outcomes), f"{spread(ratios)}, {verdict(met)}"])
    headings = ["Run", "CPU s", "Share in error bars", "Coarse steps in burn-in"]
    headings += ["Largest relative error", "Largest R-hat"]
    table([*headings, f"Cost of {TOLERANCE:.0%} (target {TARGET})"], rows)


def search() -> None:
    rows = []
    for setting in CANDIDATES:
        runs = [fixed(setting, seed) for seed in SEARCH_SEEDS]
        rows.append([setting, spread((run.seconds * run.typical_error**2 for run in runs), ".3f")])
    table(["Setting", "CPU s × mean squared relative error"], rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--search", action="store_true")
    task = search if parser.parse_args().search else compare
    with threadpool_limits(1):
        warm_up()
        task()
