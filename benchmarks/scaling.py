"""The paper's weak and strong scaling, on a real scheduler with sleeping models."""

import statistics

from systems.sleepers import POISSON_SECONDS, cluster_of, timed
from systems.tables import note, spread, table

SLOTS = (8, 16, 32, 64, 128, 256)
SEEDS = (1, 2)
SAMPLES_AT_64 = (1e4, 1e3, 100)
SETTINGS = {"subsampling": [206, 17], "burn_in": [206, 17, 1], "coarse_chains": [8, 1]}


def main() -> None:
    weak, strong = {}, {}
    for slots in SLOTS:
        options = {"seconds": POISSON_SECONDS, "chains": slots // 4, **SETTINGS}
        grown = [round(count * slots / 64) for count in SAMPLES_AT_64]
        with cluster_of(slots) as client:
            weak[slots] = [timed(client, samples=grown, seed=s, **options).seconds for s in SEEDS]
            strong[slots] = timed(client, samples=SAMPLES_AT_64, seed=1, **options)
        note(slots, weak[slots], strong[slots].seconds)
    best = min(map(statistics.median, weak.values()))
    headings = ["Slots", "Weak: seconds", "Weak efficiency (target 90%)", "Strong: seconds"]
    table(
        [*headings, "Speed-up over 8 slots", "Burn-in's share"],
        [
            [
                slots,
                spread(weak[slots], ".1f"),
                f"{best / statistics.median(weak[slots]):.0%}",
                f"{strong[slots].seconds:.1f}",
                f"{strong[SLOTS[0]].seconds / strong[slots].seconds:.1f}",
                f"{strong[slots].burn_in:.0%}",
            ]
            for slots in SLOTS
        ],
    )


if __name__ == "__main__":
    main()
