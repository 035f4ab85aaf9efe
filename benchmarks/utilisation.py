"""The share of 64 slots' time that goes into evaluations, balanced and with a fixed split."""

from systems.sleepers import POISSON_RATES, POISSON_SECONDS, TSUNAMI_SECONDS, side_by_side
from systems.tables import table

SLOTS = 64
TSUNAMI = {
    "seconds": [seconds / 300 for seconds in TSUNAMI_SECONDS],
    "varying": True,
    "samples": [800, 450, 240],
    "subsampling": [25, 5],
    "burn_in": [100, 16, 1],
    "seed": 1,
}
PROBLEMS = {
    "Poisson": {
        "seconds": POISSON_SECONDS,
        "samples": [2e4, 2e3, 200],
        "subsampling": POISSON_RATES,
        "burn_in": [500, 20, 1],
        "seed": 1,
    },
    "Tsunami, 60 chains": TSUNAMI | {"chains": 60},
    "Tsunami": TSUNAMI,
}


def main() -> None:
    balanced = side_by_side([(SLOTS, problem) for problem in PROBLEMS.values()], 1)
    # A fixed split leaves most slots idle, so these can share the machine.
    fixed = side_by_side(
        [(SLOTS, problem | {"balance": False}) for problem in PROBLEMS.values()], 3
    )
    headings = ["Costs", "Seconds", "Evaluating (target 90%)", "Burn-in's share of that"]
    table(
        [*headings, "Evaluating, fixed split", "Speed-up by balancing (target 1.5)"],
        [
            [
                name,
                f"{run.seconds:.0f}",
                f"{run.evaluating:.1%}",
                f"{run.burn_in:.0%}",
                f"{split.evaluating:.1%}",
                f"{split.seconds / run.seconds:.2f}",
            ]
            for name, run, split in zip(PROBLEMS, balanced, fixed, strict=True)
        ],
    )


if __name__ == "__main__":
    main()
