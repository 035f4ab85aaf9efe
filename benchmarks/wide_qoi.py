"""The time from a run's last solve to its error bars, for a QoI of 100,000 values.

python benchmarks/wide_qoi.py
"""

from __future__ import annotations

import time

import numpy as np
from peers.measure import timed_sample
from peers.releases import FIRST_RELEASE, both_releases
from systems.tables import table

import mlmc_dask as ml

VALUES, SEED = 100_000, 0  # one, since the first release takes minutes


def seconds_after_the_last_solve(seed: int) -> float:
    angles, last = np.linspace(0, np.pi, VALUES), [0.0]
    shapes = np.array([np.cos(angles), np.sin(angles)])

    def level(shift: float) -> ml.Density:
        def log_density(theta: np.ndarray) -> float:
            last[0] = time.process_time()
            return -0.5 * float((theta - shift).dot(theta - shift))

        return ml.Density(log_density, lambda theta: theta.dot(shapes))

    result, _ = timed_sample(
        [level(0.1), level(0)], tolerance=0.1, start=[0, 0], costs=[1, 30], seed=seed
    )
    assert np.isfinite(result.stderr).all()
    return time.process_time() - last[0]


def main() -> None:
    with both_releases("wide_qoi", "seconds_after_the_last_solve") as releases:
        then, now = (measure(SEED) for measure in releases)
    table(
        ["CPU seconds after the last solve", f"At commit {FIRST_RELEASE}", "Times shorter"],
        [[f"{now:.2f}", f"{then:.1f}", f"{then / now:.0f}"]],
    )


if __name__ == "__main__":
    main()
