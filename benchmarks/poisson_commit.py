"""The Poisson inversion with nothing set but a tolerance, here and at an earlier commit.

    python benchmarks/poisson_commit.py [--seeds 3]

That commit's sampler comes from `git archive`. Both get today's solver, of which it ignores the
gradient. They take turns, each run in a process of its own.
"""

from __future__ import annotations

import argparse
import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from mlmc_dask_models import poisson
from peers.measure import timed_sample
from systems.tables import note, spread, table
from threadpoolctl import threadpool_limits

import mlmc_dask as ml

ROOT = Path(__file__).resolve().parents[1]
COMMIT = "66afef2"
TOLERANCE = 0.08  # relative, in each of the 1089 components
FORMS = {
    "CPU s": ".1f",
    "Relative error, root mean square": ".1%",
    "CPU s × its square": ".3f",
    "Solves on 256²": ".0f",
    "Finest correction: variance": ".2g",
    "Finest correction: variance × autocorrelation time": ".2g",
}


def measure(seed: int) -> list[float]:
    """The figures of `FORMS`. Those of the correction are medians over the components."""
    for cells in (16, 64):  # neither is charged for compilation or imports
        poisson.PoissonModel(cells).gradient(poisson.true_theta(), np.ones(36))
    short = {"samples": 16, "subsampling": 2, "burn_in": 2, "proposal": ml.PCN(0.01)}
    timed_sample(poisson.levels(), start=poisson.true_theta(), seed=0, **short)
    result, seconds = timed_sample(poisson.levels(), relative_tolerance=TOLERANCE, seed=seed)
    note(Path(ml.__file__).parent, f"{seconds:.1f} CPU s", result)
    errors, finest = np.abs(result.stderr / result.mean).values, result.terms.isel(level=-1)
    if not errors.max() <= TOLERANCE:
        sys.exit(f"Seed {seed} ended with an error of {errors.max():.1%}")
    squared = float(np.mean(errors**2))
    correction = [finest["variance"], finest["variance"] * finest["autocorrelation_time"]]
    medians = [float(values.median()) for values in correction]
    return [seconds, squared**0.5, seconds * squared, float(finest["evaluations"]), *medians]


def in_tree(tree: Path, seed: int) -> list[float]:
    command = [sys.executable, __file__, "--one", str(seed)]
    environment = os.environ | {"PYTHONPATH": str(tree)}
    return json.loads(subprocess.check_output(command, env=environment))


def compare(seeds: int) -> None:
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.check_output(["git", "archive", COMMIT, "mlmc_dask"], cwd=ROOT)
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        runs = [[in_tree(tree, 1 + s) for tree in (Path(folder), ROOT)] for s in range(seeds)]
    rows = []
    for (name, form), (old, new) in zip(FORMS.items(), np.transpose(runs), strict=True):
        ratio = np.median(old) / np.median(new)
        rows.append([name, spread(old, form), spread(new, form), f"{ratio:.1f}"])
    table(["", f"Commit {COMMIT}", "Now", "Ratio of the medians"], rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--one", type=int, metavar="SEED", help="one run, printed as JSON")
    options = parser.parse_args()
    with threadpool_limits(1):
        compare(options.seeds) if options.one is None else print(json.dumps(measure(options.one)))
