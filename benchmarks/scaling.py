"""The paper's weak and strong scaling, on a real scheduler with sleeping models."""

import math
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

from systems.sleepers import POISSON_SECONDS, cluster_of, timed
from systems.tables import note, table

SMALL, LARGE = (8, 16, 32), (64, 128, 256)
SAMPLES_AT_64 = (1e4, 1e3, 100)
COMMON = {"seconds": POISSON_SECONDS, "subsampling": [206, 17], "burn_in": [206, 17, 1], "seed": 1}


def measure(slots: int) -> list[float]:
    """Seconds for weak scaling with a chain for each slot, and for every four; then for strong."""
    own = {"chains": slots, "coarse_chains": 1, **COMMON}
    shared = {"chains": slots // 4, "coarse_chains": [8, 1], **COMMON}
    grown = [math.ceil(count * slots / 64) for count in SAMPLES_AT_64]
    with cluster_of(slots) as client:
        seconds = [timed(client, samples=grown, **chains).seconds for chains in (own, shared)]
        seconds += [
            seconds[1] if slots == 64 else timed(client, samples=SAMPLES_AT_64, **shared).seconds
        ]
    note(slots, seconds)
    return seconds


def main() -> None:
    # The small clusters all but sleep, so they can run side by side.
    with ProcessPoolExecutor(len(SMALL), get_context("spawn")) as pool:
        times = [*pool.map(measure, SMALL)]
    times += map(measure, LARGE)
    own, shared, strong = zip(*times, strict=True)
    headings = ["Slots", "Weak, a chain per slot: seconds", "Efficiency (target 90%)"]
    headings += ["Weak, a chain per four slots: seconds", "Efficiency (target 90%)"]
    table(
        [*headings, "Strong: seconds", "Speed-up over 8 slots"],
        [
            [
                slots,
                f"{a:.1f}",
                f"{min(own) / a:.0%}",
                f"{b:.1f}",
                f"{min(shared) / b:.0%}",
                f"{c:.1f}",
                f"{strong[0] / c:.1f}",
            ]
            for slots, (a, b, c) in zip(SMALL + LARGE, times, strict=True)
        ],
    )


if __name__ == "__main__":
    main()
