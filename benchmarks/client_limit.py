"""Weak scaling with a job for every proposal, which is the most that a run asks of the client."""

from scaling import options
from systems.sleepers import side_by_side
from systems.tables import spread, table

APART = [8, 1]  # coarse chains, such that levels 0 and 1 cannot share a job
SEEDS = {8: [1], 64: [1], 256: [1, 2, 3]}  # by slots


def main() -> None:
    runs = {
        slots: side_by_side([(slots, options(slots, True, APART, seed)) for seed in seeds], 1)
        for slots, seeds in SEEDS.items()
    }
    best = min(run.sampled for row in runs.values() for run in row)
    headings = ["Slots", "Seconds", "Efficiency", "Jobs"]
    table(
        [*headings, "CPU ms a job: client and scheduler", "Workers"],
        [
            [
                slots,
                spread((run.sampled for run in row), ".1f"),
                spread((best / run.sampled for run in row), ".0%"),
                f"{row[0].jobs:,}",
                spread((1e3 * run.client_seconds / run.jobs for run in row), ".1f"),
                spread((1e3 * run.worker_seconds / run.jobs for run in row), ".1f"),
            ]
            for slots, row in runs.items()
        ],
    )


if __name__ == "__main__":
    main()
