"""Cost against error in the Poisson QoI, for multilevel runs and for one chain on 256² cells.

    python benchmarks/poisson_cost.py

An error is relative to the posterior mean of kappa, as a root mean square over the 33 x 33 grid.
The single-level chain gets every advantage: its proposal is fitted on 64² cells and not on its
own, and it burns in only one chain. Its longest run is a projection: see `with_stand_in`.
Neither uses the gradient. This also writes docs/images/cost-error.png.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from arviz_stats.base import array_stats
from matplotlib.figure import Figure
from matplotlib.ticker import NullFormatter, PercentFormatter, ScalarFormatter
from mlmc_dask_models import poisson
from peers.measure import timed_sample
from peers.poisson_runs import (
    COARSE_BURN_IN,
    Fitted,
    Setting,
    kappa,
    kappa_mixing,
    root_mean_square,
    warm_up,
)
from systems.tables import note, spread, table, verdict
from threadpoolctl import threadpool_limits

SEEDS = (1, 2, 3)
TARGET = 50
SETTING = Setting((40, 10))
FINEST_SAMPLES = (48, 200, 1000)
SINGLE_STEPS = (2000, 6000, 18_000)
STAND_IN_STEPS = 200_000
THIN = 20  # far below the autocorrelation time, so that ArviZ loses nothing but time
ERRORS = (0.15, 0.05, 0.01)
FIGURE = Path(__file__).resolve().parents[1] / "docs" / "images" / "cost-error.png"


@dataclass(frozen=True)
class Curve:
    """One seed's estimates, from short to long."""

    seconds: np.ndarray
    means: np.ndarray  # by length and component
    stderr: np.ndarray  # of the longest
    set_up: float  # the seconds that do not grow with the length

    def cost(self, error: float, reference: np.ndarray) -> float:
        reached = root_mean_square(self.stderr / reference)
        return self.set_up + (self.seconds[-1] - self.set_up) * (reached / error) ** 2


def multilevel(seed: int) -> Curve:
    seconds, means = [], []
    for length, samples in enumerate(FINEST_SAMPLES):
        result, spent = SETTING.run([1, 1, samples], 10 * seed + length)
        seconds.append(spent)
        means.append(result.mean.values.ravel())
    note(f"multilevel, seed {seed}:", seconds, *result.warnings)
    each = (seconds[-1] - seconds[0]) / (FINEST_SAMPLES[-1] - FINEST_SAMPLES[0])
    set_up = seconds[0] - each * FINEST_SAMPLES[0]
    return Curve(np.array(seconds), np.array(means), result.stderr.values.ravel(), set_up)


def single_level(seed: int) -> tuple[Curve, np.ndarray]:
    """Its curve, from the beginnings of one long chain, and that chain thinned."""
    fit, steps = Fitted(64, seed), np.array(SINGLE_STEPS)
    options = {"burn_in": COARSE_BURN_IN, "chains": 1, "proposal": fit, "seed": seed}
    result, seconds = timed_sample(poisson.levels([256]), samples=SINGLE_STEPS[-1], **options)
    note(f"single level, seed {seed}:", seconds)
    thetas = result.posterior["theta"].values[0]
    values, each = kappa(thetas), seconds / (COARSE_BURN_IN + steps[-1])
    means = np.array([values[:count].mean(axis=0) for count in steps])
    stderr = array_stats.mcse(values[None, ::THIN], 0, 1, method="mean")
    set_up = fit.seconds + each * COARSE_BURN_IN
    return Curve(set_up + each * steps, means, stderr, set_up), thetas[::THIN]


def with_stand_in(curve: Curve, seed: int) -> Curve:
    """The curve with a run as accurate as the multilevel ones.

    A short chain misses kappa's rare large values, and so understates its error. This one runs on
    64² cells, where the posterior is all but the same, and each step is priced as on 256².
    """
    options = {
        "burn_in": COARSE_BURN_IN,
        "chains": 1,
        "proposal": Fitted(64, seed),
        "seed": 100 + seed,
    }
    result = timed_sample(poisson.levels([64]), samples=STAND_IN_STEPS, **options)[0]
    seconds = curve.set_up + (curve.seconds[-1] - curve.set_up) * STAND_IN_STEPS / SINGLE_STEPS[-1]
    means = np.vstack([curve.means, result.mean.values.ravel()])
    return Curve(np.r_[curve.seconds, seconds], means, result.stderr.values.ravel(), curve.set_up)


def actual_errors(curves: list[Curve], longest: np.ndarray) -> np.ndarray:
    """By seed and length, against the other seeds' longest multilevel runs, less their noise."""
    noise = root_mean_square(longest.std(axis=0, ddof=1) / longest.mean(axis=0)) ** 2
    squares = []
    for position, curve in enumerate(curves):
        gaps = curve.means - np.delete(longest, position, axis=0).mean(axis=0)
        squares.append(np.mean((gaps / longest.mean(axis=0)) ** 2, axis=1))
    return np.sqrt(np.maximum(np.array(squares) - noise / (len(longest) - 1), 0))


def slope(errors: np.ndarray, seconds: np.ndarray) -> float:
    """Of log cost against log error. The error is the noisy one, so it is the one regressed."""
    pooled = np.sqrt(np.mean(errors**2, axis=0))
    return 1 / np.polyfit(np.log(seconds.mean(axis=0)), np.log(pooled), 1)[0]


def draw(multi: list[Curve], projected: list[Curve], longest: np.ndarray) -> None:
    methods = {"Multilevel": multi, "Single level": projected}
    figure = Figure(figsize=(6.4, 4.2), layout="constrained")
    axes, grid = figure.subplots(), np.geomspace(0.02, 0.6, 60)
    for (name, curves), colour in zip(methods.items(), ("#0072b2", "#d55e00"), strict=True):
        costs = [np.median([one.cost(e, longest.mean(axis=0)) for one in curves]) for e in grid]
        axes.loglog(grid, costs, "--", color=colour, linewidth=1)
        points = np.array([actual_errors(curves, longest), [curve.seconds for curve in curves]])
        measured, beyond = (
            part.reshape(2, -1) for part in np.split(points, [len(SINGLE_STEPS)], 2)
        )
        axes.loglog(*measured, "o", color=colour, label=name)
        if beyond.size:
            axes.loglog(*beyond, "o", color=colour, fillstyle="none", label=f"{name}, projected")
    axes.plot([], [], "--", color="grey", linewidth=1, label="as the standard errors predict")
    axes.set(xlabel="Relative error in κ, root mean square", ylabel="CPU seconds, set-up included")
    axes.set_xticks([0.02, 0.05, 0.1, 0.2, 0.5])
    axes.xaxis.set(major_formatter=PercentFormatter(1, 0), minor_formatter=NullFormatter())
    axes.yaxis.set_major_formatter(ScalarFormatter())
    axes.grid(alpha=0.3)
    axes.legend()
    figure.savefig(FIGURE, dpi=130)


def report_runs(methods: dict[str, list[Curve]], longest: np.ndarray) -> None:
    rows = []
    for name, curves in methods.items():
        errors = actual_errors(curves, longest)
        seconds, set_up = np.array([c.seconds for c in curves]), [[c.set_up] for c in curves]
        stated = [root_mean_square(curve.stderr / longest.mean(axis=0)) for curve in curves]
        rows.append(
            [
                name,
                spread(seconds[:, -1], ".1f"),
                spread(np.ravel(set_up), ".1f"),
                spread(stated, ".1%"),
                spread(errors[:, -1], ".1%"),
                f"{slope(errors, seconds):.1f}",
                f"{slope(errors, seconds - set_up):.1f}",
            ]
        )
    headings = ["Longest run", "CPU s", "Of that, set-up", "Standard error", "Actual error"]
    table([*headings, "Slope", "Slope without set-up"], rows)


def report_costs(
    multi: list[Curve], single: list[Curve], projected: list[Curve], reference: np.ndarray
) -> None:
    rows = []
    for error in ERRORS:
        ours, short, theirs = (
            np.array([curve.cost(error, reference) for curve in curves])
            for curves in (multi, single, projected)
        )
        saving = f"{spread(theirs / ours, '.0f')}, {verdict(np.median(theirs / ours) >= TARGET)}"
        costs = [spread(ours, ".1f"), spread(theirs, ".0f")]
        rows.append([f"{error:.0%}", *costs, saving, spread(short / ours, ".0f")])
    headings = ["Error", "Multilevel, CPU s", "Single level, CPU s", f"Saving (target {TARGET})"]
    table([*headings, "Saving by the short chains' own errors"], rows)


def main() -> None:
    warm_up()
    pairs = [(multilevel(seed), *single_level(seed)) for seed in SEEDS]
    multi, single, chains = (list(column) for column in zip(*pairs, strict=True))
    longest = np.array([curve.means[-1] for curve in multi])
    projected = [with_stand_in(curve, seed) for curve, seed in zip(single, SEEDS, strict=True)]
    draw(multi, projected, longest)
    methods = {"Multilevel": multi, "Single level": single, "Single level, projected": projected}
    report_runs(methods, longest)
    report_costs(multi, single, projected, longest.mean(axis=0))

    ours, theirs = (
        np.mean(actual_errors(curves, longest)[:, -1] ** 2 * [c.seconds[-1] for c in curves])
        for curves in (multi, projected)
    )
    print(
        f"By the actual errors, which three seeds fix poorly, the saving is {theirs / ours:.0f}.\n"
    )
    mixing = kappa_mixing(np.array(chains))
    coarse_steps = FINEST_SAMPLES[-1] * math.prod(SETTING.subsampling)
    step = np.median([curve.seconds[-1] - curve.set_up for curve in multi]) / coarse_steps
    fine_step = np.median([c.seconds[-1] - c.set_up for c in single]) / SINGLE_STEPS[-1]
    print(
        f"The multilevel runs use {SETTING}. They take {1e6 * step:.0f} µs for each step on level "
        f"0, all levels included. A single-level step takes {fine_step / step:.0f} times as long, "
        "which would be the saving if the corrections had no variance and the chains mixed alike. "
        f"Together, the chains on 256² have {mixing.ess:.0f} effective samples and a largest "
        "R-hat of "
        f"{mixing.worst_r_hat:.2f}" + ("." if mixing.mixed else ": they have not mixed.")
    )


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
