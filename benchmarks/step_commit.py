"""The step of `step_overhead.py`, here and at the first release.

python benchmarks/step_commit.py

Both run at once on one core, so that they meet the same noise from the host.
"""

from __future__ import annotations

from concurrent.futures import ThreadPoolExecutor

import numpy as np
from peers.releases import FIRST_RELEASE, both_releases
from step_overhead import CASES
from systems.tables import table

STEPS, ROUNDS = 40_000, 15  # so that a run ends before its first timed checkpoint


def main() -> None:
    rows = []
    with both_releases("step_overhead", "package") as releases, ThreadPoolExecutor(2) as pool:

        def both(*arguments: int) -> list[float]:
            return list(pool.map(lambda run: run(*arguments), releases))

        for label, case in CASES.items():
            lengths = (STEPS + STEPS // 5, STEPS // 5)
            rounds = [[both(*case, 1, steps) for steps in lengths] for _ in range(ROUNDS)]
            steps = -1e6 * np.diff(rounds, axis=1)[:, 0] / STEPS  # by round and release
            ratios = np.quantile(steps[:, 1] / steps[:, 0], [0.5, 0.25, 0.75])
            times = (f"{time:.1f}" for time in np.median(steps, axis=0))
            rows.append([*label, *times, "{:.2f} ({:.2f} to {:.2f})".format(*ratios)])
    table(["Parameters", "Chain", f"CPU µs at {FIRST_RELEASE}", "CPU µs now", "Ratio"], rows)


if __name__ == "__main__":
    main()
