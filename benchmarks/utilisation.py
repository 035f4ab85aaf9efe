"""The share of 64 slots' time that goes into evaluations, balanced and with a fixed split."""

from systems.sleepers import POISSON_SECONDS, TSUNAMI_SECONDS, cluster_of, timed
from systems.tables import note, spread, table

SEEDS = (1,)
PROBLEMS = {
    "Poisson": {
        "seconds": POISSON_SECONDS,
        "samples": [2e4, 2e3, 200],
        "subsampling": [206, 17],
        "burn_in": [500, 20, 1],
    },
    "Tsunami": {
        "seconds": [seconds / 300 for seconds in TSUNAMI_SECONDS],
        "varying": True,
        "samples": [800, 450, 240],
        "subsampling": [25, 5],
        "burn_in": [100, 16, 1],
        "chains": 60,
    },
}


def main() -> None:
    rows = []
    with cluster_of(64) as client:
        for name, problem in PROBLEMS.items():
            runs = [timed(client, seed=seed, **problem) for seed in SEEDS]
            fixed = timed(client, seed=SEEDS[0], balance=False, **problem)
            note(
                name, [(round(run.seconds, 1), round(run.evaluating, 3)) for run in (*runs, fixed)]
            )
            rows.append(
                [
                    name,
                    spread((run.seconds for run in runs), ".0f"),
                    spread((run.evaluating for run in runs), ".1%"),
                    spread((run.burn_in for run in runs), ".0%"),
                    f"{fixed.evaluating:.1%}",
                    spread(fixed.seconds / run.seconds for run in runs),
                ]
            )
    headings = ["Costs", "Seconds", "Evaluating (target 90%)", "Burn-in's share of that"]
    table([*headings, "Evaluating, fixed split", "Speed-up by balancing (target 1.5)"], rows)


if __name__ == "__main__":
    main()
