"""Effective samples per second on the finest Poisson level, against tinyDA and emcee.

    python benchmarks/poisson_peers.py
    python benchmarks/poisson_peers.py --search    # tries the candidates for BEST

Nobody uses the gradient. Everyone has the same solvers,
one thread and four chains, and is charged for tuning and burn-in.
"""

from __future__ import annotations

import argparse
import math
import time
from dataclasses import dataclass

import emcee
import numpy as np
from mlmc_dask_models import poisson
from peers.measure import Mixing
from peers.poisson_runs import (
    COARSE_BURN_IN,
    Fitted,
    Setting,
    kappa_mixing,
    solve_seconds,
    warm_up,
)
from peers.tinyda import TinyDA
from systems.tables import note, spread, table, verdict
from threadpoolctl import threadpool_limits

SEEDS = (1, 2, 3)
CHAINS = 4
TARGET = 20
COARSE_STEPS = 240_000  # of a run, over all chains
SLOW_COARSE_STEPS = 8000  # with tinyDA's own proposal, whose steps cost far more
WALKERS, EMCEE_STEPS = 2 * poisson.MODES + 2, 1500

CANDIDATES = [
    Setting((20, 12)),
    Setting((40, 10)),
    Setting((50, 6)),
    Setting((100, 3)),
    Setting((20, 12), error_model=False),
    Setting((200,), cells=(16, 256)),
]
BEST = {"mlmc-dask": Setting((40, 10)), "tinyDA": Setting((50, 6))}
BEST_WHEN_SLOW = Setting((10, 5))  # dearer coarse steps call for fewer of them


@dataclass(frozen=True)
class Outcome:
    mixing: Mixing
    seconds: float
    solver_seconds: float

    @property
    def rate(self) -> float:
        return self.mixing.ess / self.seconds


def solver_seconds(setting: Setting, evaluations: np.ndarray) -> float:
    return float(np.dot(evaluations, [solve_seconds(cells, 0) for cells in setting.cells]))


def run_package(setting: Setting, seed: int, coarse_steps: int = COARSE_STEPS) -> Outcome:
    samples = [1] * len(setting.subsampling) + [coarse_steps // math.prod(setting.subsampling)]
    result, seconds = setting.run(samples, seed)
    solving = solver_seconds(setting, result.terms["evaluations"].values)
    return Outcome(kappa_mixing(result.posterior["theta"].values), seconds, solving)


def run_tinyda(
    tinyda: TinyDA, setting: Setting, seed: int, coarse_steps: int, ported: bool = True
) -> Outcome:
    fit, behind = Fitted(64 if setting.error_model else 16, seed), math.prod(setting.subsampling)
    reference = fit.fitted["reference"]
    burn_in = math.ceil(COARSE_BURN_IN / behind)
    draws, seconds, evaluations = tinyda.call(
        "poisson",
        cells=list(setting.cells),
        subsampling=list(setting.subsampling),
        error_model=setting.error_model,
        ported=ported,
        steps=burn_in + coarse_steps // behind // CHAINS,
        seed=seed,
        prior_std=poisson.PRIOR_STD,
        noise_std=poisson.NOISE_STD,
        data=poisson.synthetic_data(),
        starts=fit.fitted["starts"].repeat(CHAINS, axis=0),
        mean=reference.mean,
        root=reference.root,
        boost=fit.fitted["boost"],
    )
    mixing = kappa_mixing(np.array(draws)[:, burn_in:])
    return Outcome(mixing, seconds + fit.seconds, solver_seconds(setting, evaluations))


def run_emcee(seed: int) -> Outcome:
    """On the coarsest mesh, with each solve priced at the finest one's cost.

    On the finest mesh itself the walkers would take a few dozen steps in the others' time.
    """
    fit, model, data = Fitted(16, seed), poisson.PoissonModel(16), poisson.synthetic_data()

    def log_density(theta: np.ndarray) -> float:
        misfit = (model(theta) - data) / poisson.NOISE_STD
        value = -0.5 * (misfit.dot(misfit) + theta.dot(theta) / poisson.PRIOR_STD**2)
        return value if value == value else -math.inf

    noise = np.random.default_rng(seed).standard_normal((WALKERS, poisson.MODES))
    starts = fit.fitted["reference"].mean + noise @ fit.fitted["reference"].root.T
    move = emcee.moves.DEMove()  # gets further here than shorter steps, or any stretch move
    sampler = emcee.EnsembleSampler(WALKERS, poisson.MODES, log_density, moves=move)
    started = time.process_time()
    state = emcee.State(starts, random_state=np.random.RandomState(seed).get_state())
    sampler.run_mcmc(state, EMCEE_STEPS // 50, thin_by=50)
    seconds = time.process_time() - started + fit.seconds
    solves = WALKERS * EMCEE_STEPS
    solving = solves * solve_seconds(256, seed)
    seconds += solving - solves * solve_seconds(16, seed)
    return Outcome(kappa_mixing(sampler.get_chain().swapaxes(0, 1)), seconds, solving)


def row(name: str, setting: object, runs: list[Outcome], ours: list[Outcome]) -> list[object]:
    mixed = all(run.mixing.mixed for run in runs)
    ratios = [mine.rate / run.rate for mine, run in zip(ours, runs, strict=True)]
    return [
        name,
        setting,
        spread((run.seconds for run in runs), ".1f"),
        spread((run.solver_seconds / run.seconds for run in runs), ".0%"),
        spread(run.mixing.worst_r_hat for run in runs) + ("" if mixed else ", not mixed"),
        ("" if mixed else "below ") + spread((run.rate for run in runs), ".3g"),
        "1" if runs is ours else ("" if mixed else "above ") + spread(ratios, ".3g"),
    ]


def compare(tinyda: TinyDA) -> None:
    ours, ported, own, ensemble = runs = [[] for _ in range(4)]
    for seed in SEEDS:
        ours.append(run_package(BEST["mlmc-dask"], seed))
        ported.append(run_tinyda(tinyda, BEST["tinyDA"], seed, COARSE_STEPS))
        own.append(run_tinyda(tinyda, BEST_WHEN_SLOW, seed, SLOW_COARSE_STEPS, ported=False))
        ensemble.append(run_emcee(seed))
        note(f"seed {seed}:", *(one[-1] for one in runs))
    headings = ["Sampler", "Settings", "CPU s", "Share in the solvers", "Largest R-hat"]
    table(
        [*headings, "Effective samples per second", "mlmc-dask's lead"],
        [
            row("mlmc-dask", BEST["mlmc-dask"], ours, ours),
            row("tinyDA, with our proposal ported", BEST["tinyDA"], ported, ours),
            row("tinyDA, with its operator-weighted pCN", BEST_WHEN_SLOW, own, ours),
            row("emcee, projected", f"{WALKERS} walkers, differential evolution", ensemble, ours),
        ],
    )
    lead = np.median([mine.rate / run.rate for mine, run in zip(ours, ported, strict=True)])
    ceiling = np.median([run.seconds / run.solver_seconds for run in ported])
    print(
        f"The target, {TARGET} times tinyDA at its best, is {verdict(lead >= TARGET)}. With the "
        f"same steps, a sampler that took no time at all would lead it by {ceiling:.1f} times."
    )


def search(tinyda: TinyDA) -> None:
    rows = []
    for setting in CANDIDATES:
        runs = run_package(setting, 0), run_tinyda(tinyda, setting, 0, COARSE_STEPS)
        note(setting, *runs)
        rows.append([setting, *(f"{run.rate:.1f}" for run in runs)])
    table(["Effective samples per second", "mlmc-dask", "tinyDA"], rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--search", action="store_true")
    task = search if parser.parse_args().search else compare
    with threadpool_limits(1), TinyDA() as peer:
        warm_up()
        task(peer)
