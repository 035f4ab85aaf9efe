"""The paper's weak and strong scaling, on a real scheduler with sleeping models."""

import math
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

from systems.sleepers import POISSON_SECONDS, cluster_of, timed
from systems.tables import note, table

SMALL, LARGE = (8, 16, 32), (64, 128, 256)
SAMPLES_AT_64 = (1e4, 1e3, 100)
COMMON = {"seconds": POISSON_SECONDS, "subsampling": [206, 17], "burn_in": [206, 17, 1], "seed": 1}


def measure(slots: int) -> tuple[float, float]:
    """Seconds for weak scaling, and for strong."""
    options = {"chains": slots // 4, "coarse_chains": [8, 1], **COMMON}
    grown = [math.ceil(count * slots / 64) for count in SAMPLES_AT_64]
    with cluster_of(slots) as client:
        weak = timed(client, samples=grown, **options).seconds
        strong = weak if slots == 64 else timed(client, samples=SAMPLES_AT_64, **options).seconds
    note(slots, weak, strong)
    return weak, strong


def main() -> None:
    # The small clusters all but sleep, so they can run side by side.
    with ProcessPoolExecutor(len(SMALL), get_context("spawn")) as pool:
        times = [*pool.map(measure, SMALL)]
    times += map(measure, LARGE)
    best, first = min(weak for weak, _ in times), times[0][1]
    table(
        ["Slots", "Weak: seconds", "Efficiency (target 90%)", "Strong: seconds", "Speed-up"],
        [
            [slots, f"{weak:.1f}", f"{best / weak:.0%}", f"{strong:.1f}", f"{first / strong:.1f}"]
            for slots, (weak, strong) in zip(SMALL + LARGE, times, strict=True)
        ],
    )


if __name__ == "__main__":
    main()
