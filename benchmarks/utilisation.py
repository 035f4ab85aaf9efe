"""The share of 64 slots' time that goes into evaluations, with the default number of chains."""

from systems.sleepers import POISSON_RATES, POISSON_SECONDS, TSUNAMI_SECONDS, side_by_side
from systems.tables import spread, table

SLOTS = 64
SEEDS = (1, 2, 3)
POISSON = {
    "seconds": POISSON_SECONDS,
    "samples": [2e4, 2e3, 200],
    "subsampling": POISSON_RATES,
    "burn_in": [500, 20, 1],
}
TSUNAMI = {"seconds": [seconds / 300 for seconds in TSUNAMI_SECONDS], "varying": True}
PAPER = {"samples": [800, 450, 240], "subsampling": [25, 5], "burn_in": [100, 16, 1]}
PROBLEMS = {
    "Tsunami, only `tolerance=0.005`": (TSUNAMI | {"tolerance": 0.005}, SEEDS[:1]),
    "Tsunami, the paper's samples": (TSUNAMI | PAPER, SEEDS),
    "The same with `balance=False`": (TSUNAMI | PAPER | {"balance": False}, SEEDS[:1]),
    "Poisson, given samples": (POISSON, SEEDS[:1]),
}


def main() -> None:
    cases = [(SLOTS, one | {"seed": seed}) for one, seeds in PROBLEMS.values() for seed in seeds]
    timings = iter(side_by_side(cases, 1))
    runs = {name: [next(timings) for _ in seeds] for name, (_, seeds) in PROBLEMS.items()}
    table(
        ["Run", "Seconds", "Evaluating", "Up to the last sample", "Burn-in's share"],
        [
            [
                name,
                spread((run.seconds for run in row), ".0f"),
                spread((run.evaluating for run in row), ".1%"),
                spread((run.evaluating * run.seconds / run.sampled for run in row), ".1%"),
                spread((run.burn_in for run in row), ".0%"),
            ]
            for name, row in runs.items()
        ],
    )


if __name__ == "__main__":
    main()
