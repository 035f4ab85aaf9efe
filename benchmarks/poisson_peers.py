"""CPU time for a given error in the Poisson QoI: default settings, against tinyDA at its best.

    python benchmarks/poisson_peers.py
    python benchmarks/poisson_peers.py --search    # tries the candidates for BEST

Both have the same solvers, one thread and four chains, and are charged for tuning and burn-in.
"""

from __future__ import annotations

import argparse
import math
from dataclasses import dataclass

import numpy as np
from arviz_stats.base import array_stats
from mlmc_dask_models import poisson
from peers.measure import timed_sample
from peers.poisson_runs import (
    CELLS,
    COARSE_BURN_IN,
    Fitted,
    kappa,
    root_mean_square,
    solve_seconds,
    warm_up,
)
from peers.tinyda import TinyDA
from poisson_commit import SEEDS, TOLERANCE
from systems.tables import note, spread, table
from threadpoolctl import threadpool_limits

CHAINS, FINEST_STEPS = 4, 250  # of each chain
DILI, MALA, PATHS = "with our DILI ported", "with MALA and our mass matrix", "with our paths ported"


@dataclass(frozen=True)
class Peer:
    proposal: str
    subsampling: tuple[int, ...]


BEST = [Peer(MALA, (20, 5)), Peer(DILI, (50, 6)), Peer(PATHS, (1, 3))]
CANDIDATES = [
    *BEST,
    Peer(MALA, (10, 8)),
    Peer(MALA, (40, 3)),
    Peer(PATHS, (1, 6)),
    Peer(PATHS, (2, 4)),
]


def run_package(seed: int) -> tuple[float, float]:
    """CPU seconds, and the root mean square of the relative errors."""
    result, seconds = timed_sample(poisson.levels(), relative_tolerance=TOLERANCE, seed=seed)
    return seconds, root_mean_square(result.stderr / result.mean)


def run_finest_alone(seed: int) -> tuple[float, float]:
    """A projection: the run is on the coarsest mesh, and each solve is priced as on the finest."""
    result, seconds = timed_sample(
        poisson.levels(CELLS[:1]), relative_tolerance=TOLERANCE, seed=seed
    )
    coarse, fine = (solve_seconds(cells, seed, adjoint=True) for cells in (CELLS[0], CELLS[-1]))
    seconds += result.terms["evaluations"].item() * (fine - coarse)
    return seconds, root_mean_square(result.stderr / result.mean)


def tuned(proposal: str, seed: int) -> tuple[dict[str, object], float]:
    """What our own warm-up learns, and the CPU seconds that it takes."""
    if proposal == DILI:
        fit = Fitted(64, seed)
        reference, starts = fit.fitted["reference"], fit.fitted["starts"].repeat(CHAINS, axis=0)
        shape = {"mean": reference.mean, "root": reference.root, "boost": fit.fitted["boost"]}
        return {"leapfrogs": 0, "step": 0.0, "starts": starts, **shape}, fit.seconds
    result, seconds = timed_sample(poisson.levels(CELLS[:1]), samples=CHAINS, seed=seed)
    learnt, starts = result._record.choices.fitted["learnt"], result.posterior["theta"][:, -1]
    count = round(learnt["length"][0] / learnt["scale"][0]) if proposal == PATHS else 1
    shape = {"leapfrogs": count, "step": learnt["scale"][0], "root": learnt["root"]}
    return {"starts": starts.values, **shape}, seconds


def run_tinyda(tinyda: TinyDA, peer: Peer, seed: int) -> tuple[float, float]:
    given, tuning = tuned(peer.proposal, seed)
    burn_in = math.ceil(COARSE_BURN_IN / math.prod(peer.subsampling)) if not given["step"] else 10
    draws, seconds = tinyda.call(
        "poisson",
        cells=list(CELLS),
        subsampling=list(peer.subsampling),
        steps=burn_in + FINEST_STEPS,
        seed=seed,
        prior_std=poisson.PRIOR_STD,
        noise_std=poisson.NOISE_STD,
        data=poisson.synthetic_data(),
        **given,
    )
    values = kappa(np.array(draws)[:, burn_in:])
    errors = array_stats.mcse(values, 0, 1, method="mean") / values.mean(axis=(0, 1))
    note(peer, f"seed {seed}: {seconds + tuning:.1f} CPU s, {root_mean_square(errors):.1%}")
    return seconds + tuning, root_mean_square(errors)


def compare(tinyda: TinyDA, peers: list[Peer], seeds: tuple[int, ...]) -> None:
    runs = [
        [run_package(s), run_finest_alone(s), *(run_tinyda(tinyda, peer, s) for peer in peers)]
        for s in seeds
    ]
    seconds, errors = np.transpose(runs)
    products, rows = seconds * errors**2, []
    names = [
        f"tinyDA {p.proposal}, subchains of {p.subsampling[0]} and {p.subsampling[1]}"
        for p in peers
    ]
    for at, name in enumerate(["mlmc-dask", "mlmc-dask on 256² cells alone, projected", *names]):
        figures = spread(seconds[at], ".1f"), spread(errors[at], ".1%"), spread(products[at], ".3f")
        rows.append([name, *figures, f"{np.median(products[at]) / np.median(products[0]):.1f}"])
    headings = ["Sampler", "CPU s", "Relative error", "CPU s × its square"]
    table([*headings, "Over mlmc-dask's"], rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--search", action="store_true")
    task = (CANDIDATES, (0,)) if parser.parse_args().search else (BEST, SEEDS)
    with threadpool_limits(1), TinyDA() as peer:
        warm_up()
        compare(peer, *task)
