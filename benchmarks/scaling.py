"""The paper's weak and strong scaling, on a real scheduler with sleeping models."""

import math
import statistics
from typing import Any

from systems.sleepers import BY_SUBCHAIN, POISSON_RATES, Timing, side_by_side
from systems.tables import spread, table

SEEDS = (1, 2, 3)
SLOTS = (8, 16, 32, 64, 128, 256)
SAMPLES_AT_64 = (1e4 / POISSON_RATES[0], 1e3, 100)
TOGETHER, APART = [1, 4], [8, 1]  # coarse chains: whether levels 0 and 1 can share a job
# Sizes, and how many such clusters run at once, which slows them a little. At 64 slots the
# engine keeps all levels apart, which takes the most messages.
LIGHT = [((8, 16), 6), ((32, 128, 256), 3)]
ALONE = [((64,), 1)]
WHEN_APART = [((8, 16, 32), 3), ((64, 128, 256), 1)]

Runs = dict[int, list[Timing]]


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


def series(
    groups: list[tuple[tuple[int, ...], int]],
    weak: bool,
    coarse_chains: list[int],
    seeds: tuple[int, ...],
) -> Runs:
    runs: Runs = {slots: [] for sizes, _ in groups for slots in sizes}
    for sizes, at_once in groups:
        cases = [(n, options(n, weak, coarse_chains, seed)) for n in sizes for seed in seeds]
        for (slots, _), timing in zip(cases, side_by_side(cases, at_once), strict=True):
            runs[slots].append(timing)
    return runs


def seconds(runs: list[Timing]) -> str:
    return spread((run.seconds for run in runs), ".1f")


def relative(reference: float, runs: list[Timing], form: str) -> str:
    return spread((reference / run.seconds for run in runs), form)


def typical(runs: list[Timing]) -> float:
    return statistics.median(run.seconds for run in runs)


def main() -> None:
    weak = series(LIGHT + ALONE, True, TOGETHER, SEEDS)
    strong = series(LIGHT, False, TOGETHER, SEEDS) | {64: weak[64]}  # the same runs
    best, first = min(map(typical, weak.values())), typical(strong[SLOTS[0]])
    table(
        ["Slots", "Weak: seconds", "Efficiency (target 90%)", "Strong: seconds", "Speed-up"],
        [
            [
                slots,
                seconds(weak[slots]),
                relative(best, weak[slots], ".0%"),
                seconds(strong[slots]),
                relative(first, strong[slots], ".1f"),
            ]
            for slots in SLOTS
        ],
    )
    print(f"Weak scaling with `coarse_chains={APART}`, one run each:\n")
    apart = series(WHEN_APART, True, APART, SEEDS[:1])
    best = min(map(typical, apart.values()))
    table(
        ["Slots", "Seconds", "Efficiency", "Jobs", "CPU s, client and scheduler", "CPU s, workers"],
        [
            [
                slots,
                seconds([run]),
                relative(best, [run], ".0%"),
                run.jobs,
                f"{run.client_seconds:.0f}",
                f"{run.worker_seconds:.0f}",
            ]
            for slots, (run,) in apart.items()
        ],
    )


if __name__ == "__main__":
    main()
