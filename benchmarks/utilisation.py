"""The share of 64 slots' time that goes into evaluations, balanced and with a fixed split."""

from systems.sleepers import POISSON_SECONDS, TSUNAMI_SECONDS, cluster_of, timed
from systems.tables import note, spread, table

SEEDS = (1, 2)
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
    },
}


def main() -> None:
    rows = []
    with cluster_of(64) as client:
        for name, problem in PROBLEMS.items():
            pairs = []
            for seed in SEEDS:
                pairs.append(
                    [timed(client, seed=seed, balance=on, **problem) for on in (True, False)]
                )
                note(name, [(round(run.seconds, 1), round(run.evaluating, 3)) for run in pairs[-1]])
            rows.append(
                [
                    name,
                    spread((balanced.seconds for balanced, _ in pairs), ".0f"),
                    spread((balanced.evaluating for balanced, _ in pairs), ".1%"),
                    spread((balanced.burn_in for balanced, _ in pairs), ".0%"),
                    spread((fixed.evaluating for _, fixed in pairs), ".1%"),
                    spread(fixed.seconds / balanced.seconds for balanced, fixed in pairs),
                ]
            )
    headings = ["Costs", "Seconds", "Evaluating (target 90%)", "Burn-in's share of that"]
    table([*headings, "Evaluating, fixed split", "Speed-up by balancing (target 1.5)"], rows)


if __name__ == "__main__":
    main()
