"""The time from a run's last solve to its error bars, for a QoI of 100,000 values.

python benchmarks/wide_qoi.py
"""

from __future__ import annotations

import subprocess
import sys
import tarfile
import tempfile
import time
from pathlib import Path

import numpy as np
from systems.tables import spread, table

FIRST_RELEASE, VALUES, SEEDS = "66afef2", 100_000, (0, 1, 2)


def seconds_after_the_last_solve(seed: int) -> float:
    from peers.measure import timed_sample

    import mlmc_dask as ml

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


def measured(source: Path, seed: int) -> float:
    """In a new process, which takes the package from `source`."""
    code = (
        f"import sys; sys.path[:0] = [{str(source)!r}, {str(Path(__file__).parent)!r}]; "
        f"import wide_qoi; print(wide_qoi.seconds_after_the_last_solve({seed}))"
    )
    return float(subprocess.check_output([sys.executable, "-c", code]))


def main() -> None:
    root = Path(__file__).resolve().parents[1]
    with tempfile.TemporaryDirectory() as folder:
        archive = Path(folder, "source.tar")
        subprocess.run(["git", "archive", "-o", archive, FIRST_RELEASE], cwd=root, check=True)
        with tarfile.open(archive) as content:
            content.extractall(folder, filter="data")
        then, now = np.transpose([[measured(at, s) for at in (Path(folder), root)] for s in SEEDS])
    table(
        ["CPU seconds after the last solve", f"At commit {FIRST_RELEASE}", "Times shorter"],
        [[spread(now), spread(then, ".1f"), spread(then / now, ".0f")]],
    )


if __name__ == "__main__":
    main()
