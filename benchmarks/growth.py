"""Time and peak memory at ten times the samples, the QoI's size or the chains.

Every run has a process of its own, which is client and scheduler, and one worker.
"""

import json
import resource
import subprocess
import sys
import tempfile
import warnings

from systems.tables import note, spread, table

SEEDS = (1, 2, 3)
BASE = {"samples": 10_000, "qoi": 200, "chains": 4}
CHANGES = {
    "Samples": {"samples": 100_000},
    "QoI size": {"qoi": 2000},
    "Chains, each as long": {"chains": 40, "samples": 100_000},
}


def measure(samples: int, qoi: int, chains: int, seed: int) -> list[float]:
    import numpy as np

    import mlmc_dask as ml

    def level(mean: float) -> ml.Density:
        grid = np.linspace(0, 1, qoi)
        return ml.Density(lambda t: -0.5 * t.dot(t) + mean * t[0], lambda t: t[0] + t[1] * grid)

    warnings.simplefilter("ignore", ml.SamplingWarning)
    with tempfile.TemporaryDirectory() as store:
        options = {"subsampling": 10, "burn_in": [200, 10], "start": np.zeros(20), "thin": 1}
        options |= {"chains": chains, "seed": seed, "store": store, "progress": False}
        ml.sample([level(0), level(0.1)], [1, samples], workers=1, **options)
    usage = [resource.getrusage(who) for who in (resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN)]
    return [sum(u.ru_utime + u.ru_stime for u in usage), *(u.ru_maxrss / 1024 for u in usage)]


def measured(**size: int) -> list[float]:
    figures = json.loads(subprocess.check_output([sys.executable, __file__, json.dumps(size)]))
    note(size, figures)
    return figures


def main() -> None:
    start_up = min(measured(**BASE | {"samples": 4, "seed": seed})[0] for seed in SEEDS)
    base = [measured(**BASE, seed=seed) for seed in SEEDS]
    rows = []
    for name, change in CHANGES.items():
        pairs = [(a, measured(**BASE | change, seed=s)) for a, s in zip(base, SEEDS, strict=True)]
        times = ((b[0] - start_up) / (a[0] - start_up) for a, b in pairs)
        rows.append(
            [name, spread(times, ".1f"), *(spread(b[k] / a[k] for a, b in pairs) for k in (1, 2))]
        )
    headings = ["Ten times the", "CPU time less start-up"]
    table([*headings, "Peak memory of client and scheduler", "Peak memory of the worker"], rows)


if __name__ == "__main__":
    if len(sys.argv) > 1:
        print(json.dumps(measure(**json.loads(sys.argv[1]))))
    else:
        main()
