"""The step of `step_overhead.py`, here and at the first release.

python benchmarks/step_commit.py
"""

from __future__ import annotations

import numpy as np
from peers.releases import FIRST_RELEASE, both_releases
from step_overhead import CASES
from systems.tables import table

STEPS, ROUNDS = 100_000, 9


def main() -> None:
    rows = []
    with both_releases("step_overhead", "package") as releases:
        for label, case in CASES.items():
            lengths = (STEPS + STEPS // 5, STEPS // 5)
            rounds = [
                [[run(*case, 1, steps) for run in releases] for steps in lengths]
                for _ in range(ROUNDS)
            ]
            long, short = np.min(rounds, axis=0)
            then, now = 1e6 * (long - short) / STEPS
            rows.append([*label, f"{then:.1f}", f"{now:.1f}", f"{now / then:.2f}"])
    table(["Parameters", "Chain", f"CPU µs at {FIRST_RELEASE}", "CPU µs now", "Ratio"], rows)


if __name__ == "__main__":
    main()
