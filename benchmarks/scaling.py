"""The paper's weak and strong scaling, on a real scheduler with sleeping models."""

import math
from typing import Any

from systems.sleepers import BY_SUBCHAIN, POISSON_RATES, side_by_side
from systems.tables import table

SLOTS = (8, 32, 128, 256)
SAMPLES_AT_64 = (1e4 / POISSON_RATES[0], 1e3, 100)
TOGETHER = [1, 4]  # coarse chains, such that levels 0 and 1 can share a job
AT_ONCE = 3  # clusters, which mostly sleep


def options(slots: int, weak: bool, coarse_chains: list[int], seed: int) -> dict[str, Any]:
    return {
        "seconds": BY_SUBCHAIN,
        "samples": [math.ceil(count * (slots / 64 if weak else 1)) for count in SAMPLES_AT_64],
        "subsampling": [1, POISSON_RATES[1]],
        "burn_in": [1, POISSON_RATES[1], 1],
        "chains": slots // 4,
        "coarse_chains": coarse_chains,
        "seed": seed,
    }


def main() -> None:
    cases = [(n, options(n, weak, TOGETHER, 1)) for weak in (False, True) for n in SLOTS]
    seconds = [run.sampled for run in side_by_side(cases, AT_ONCE)]
    strong, weak = seconds[: len(SLOTS)], seconds[len(SLOTS) :]
    table(
        ["Slots", "Weak: seconds", "Efficiency", "Strong: seconds", "Speed-up"],
        [
            [n, f"{w:.1f}", f"{min(weak) / w:.0%}", f"{s:.1f}", f"{strong[0] / s:.1f}"]
            for n, w, s in zip(SLOTS, weak, strong, strict=True)
        ],
    )


if __name__ == "__main__":
    main()
