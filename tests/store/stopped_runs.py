"""Runs that are stopped in each stage, for the fixtures `stopped-format-N*.zip`.

Run this file with the release that wrote format N on the path. Its arguments are the archive's
name, and the runs if it is not to hold all. Never change a run that a fixture holds: add another.
"""

import json
import shutil
import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np
from scipy import stats

import mlmc_dask as ml

COMMON = {"seed": 1, "chains": 2, "workers": 0, "progress": False}


class Counter:
    """Counts solves by level, and acts as Ctrl-C at the one given by `stop`."""

    def __init__(self, stop=None):
        self.stop, self.solves = stop, {}

    def counting(self, level, function):
        def counted(theta):
            self.solves[level] = self.solves.get(level, 0) + 1
            if (level, self.solves[level]) == self.stop:
                raise KeyboardInterrupt
            return function(theta)

        return counted


def pair(counter, offset=0.1, size=2):
    """The fine posterior is N(0.5, 1/2) in each parameter."""
    return [
        ml.InverseProblem(
            counter.counting(level, lambda t, shift=shift: t + shift),
            [stats.norm()] * size,
            np.ones(size),
            1.0,
        )
        for level, shift in enumerate([offset, 0.0])
    ]


def draws(counter):
    return [
        ml.ForwardProblem(counter.counting(level, lambda z, g=gain: g * z[0] + 0.5), stats.norm())
        for level, gain in enumerate([0.9, 1.0])
    ]


def learnt(counter):
    return [ml.Surrogate(), pair(counter)[1]]


def banana(counter):
    def log_density(theta):
        x, y = theta - 0.5
        return -0.5 * x**2 - 2 * (y - x**2 + 1) ** 2

    return [ml.Density(counter.counting(0, log_density), parameters=2)]


TOLERANCE = {"tolerance": 0.05, "costs": [1, 10]}
# By name: the levels, the other arguments, and the (level, solve) at which the run is stopped.
RUNS = {
    "fit": (lambda c: pair(c, size=8), {"samples": [800, 200]}, (0, 90)),
    "scouting": (lambda c: pair(c, 2.0), {"samples": [800, 200], "error_model": True}, (0, 400)),
    "survey": (lambda c: pair(c, 2.0), {**TOLERANCE, "error_model": True}, (1, 7)),
    "coarse-pilot": (pair, TOLERANCE, (0, 400)),
    "fine-pilot": (pair, {"samples": [800, 200], "coupling": "mlda"}, (1, 25)),
    "sampling": (pair, {**TOLERANCE, "tolerance": 0.02}, (1, 100)),
    "corner-survey": (lambda c: dict(enumerate(pair(c))), {"samples": 400}, (1, 5)),
    "monte-carlo": (draws, {"samples": [800, 200]}, (1, 60)),
    "modes": (pair, TOLERANCE, (0, 100)),
    "comparison": (pair, TOLERANCE, (1, 10)),
    "tails": (banana, {"tolerance": 0.05, "start": [0.0, 0.0]}, (0, 3500)),
    "regions": (learnt, TOLERANCE, (1, 20)),
    "learning": (learnt, TOLERANCE, (1, 40)),
    "learnt-sampling": (learnt, TOLERANCE, (1, 120)),
}
TRUTH = 0.5

if __name__ == "__main__":
    warnings.simplefilter("ignore", ml.SamplingWarning)
    with tempfile.TemporaryDirectory() as scratch:
        for name in sys.argv[2:] or RUNS:
            levels, options, stop = RUNS[name]
            result = ml.sample(
                levels(Counter(stop)), **options, **COMMON, store=Path(scratch, name)
            )
            assert result.status == "stopped", name
            table = result.summary()
            expected = {column: table[column].tolist() for column in ("samples", "evaluations")}
            expected |= {"mean": result.mean.values.tolist(), "settings": result.settings}
            Path(scratch, f"{name}.json").write_text(json.dumps(expected))
        shutil.make_archive(sys.argv[1].removesuffix(".zip"), "zip", scratch)
