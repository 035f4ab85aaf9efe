"""The Poisson problem as the benchmarks use it."""

from __future__ import annotations

import time
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from mlmc_dask_models import poisson

import mlmc_dask as ml
from mlmc_dask.levels.model import Model
from mlmc_dask.levels.questions import answer
from mlmc_dask.mcmc.proposals.base import Fitting

from .measure import Mixing, mixing, timed_sample

CELLS = (16, 64, 256)
COARSE_BURN_IN = 1000  # steps of DILI on level 0, about three autocorrelation times of the QoI
PATHS_OF_BURN_IN = 240  # about two for each parameter, for the mass matrix


@dataclass(frozen=True)
class Setting:
    """The choices of a run that does not tune itself."""

    subsampling: tuple[int, ...]
    error_model: bool = True
    coupling: str = "swap"
    cells: tuple[int, ...] = CELLS
    gradient: bool = False  # else DILI, which is the default for a model without one

    def run(self, samples: Sequence[int], seed: int) -> tuple[ml.Result, float]:
        # Each finer chain discards some more coarse steps.
        behind = np.cumprod(self.subsampling)
        steps = PATHS_OF_BURN_IN if self.gradient else COARSE_BURN_IN
        again = steps / (8 if self.gradient else 2)
        return timed_sample(
            poisson.levels(self.cells),
            samples=samples,
            subsampling=self.subsampling,
            burn_in=[steps, *np.ceil(again / behind).astype(int)],
            proposal=None if self.gradient else ml.DILI(),
            coarse_chains=1,
            coupling=self.coupling,
            error_model=self.error_model,
            seed=seed,
        )

    def __str__(self) -> str:
        words = ["subsampling " + " and ".join(map(str, self.subsampling))]
        words += ["gradient"] * self.gradient
        words += ["error model"] * self.error_model + [self.coupling] * (self.coupling != "swap")
        return ", ".join(words + [f"{len(self.cells)} levels"] * (self.cells != CELLS))


class Fitted(ml.DILI):
    """The default proposal without a gradient, fitted beforehand on a mesh of one's choice."""

    def __init__(self, cells: int, seed: int) -> None:
        super().__init__()
        started, rng = time.process_time(), np.random.default_rng(seed)
        model = Model(poisson.levels([cells])[0](), 0)
        start = poisson.PRIOR_STD * rng.standard_normal((1, poisson.MODES))
        fitting = super().fit(model.traits(), start, rng)
        try:
            questions = next(fitting)
            while True:
                questions = fitting.send([answer(model, question) for question in questions])
        except StopIteration as end:
            self.fitted: dict[str, Any] = end.value
        self.seconds = time.process_time() - started

    def fit(self, *_: Any) -> Fitting:
        return dict(self.fitted)
        yield

    def __repr__(self) -> str:
        return "DILI()"


def warm_up() -> None:
    """Compile the solvers and finish the lazy imports, for which no sampler is charged."""
    poisson.PoissonModel(CELLS[0]).gradient(poisson.true_theta(), np.ones(36))
    short = {"samples": 16, "subsampling": 2, "burn_in": 2, "proposal": ml.PCN(0.01)}
    timed_sample(poisson.levels(), start=poisson.true_theta(), seed=0, **short)


def kappa(thetas: np.ndarray, points: int = 33) -> np.ndarray:
    """The flat QoI in place of the last axis."""
    qoi = poisson.Kappa(points)
    return np.apply_along_axis(lambda theta: qoi(theta).ravel(), -1, thetas)


def kappa_mixing(thetas: np.ndarray) -> Mixing:
    """In the QoI on a 9 x 9 grid, which mixes more slowly than most single parameters."""
    return mixing(kappa(thetas, 9))


def solve_seconds(cells: int, seed: int) -> float:
    """CPU time of one forward call, at draws from the prior."""
    model, calls = poisson.PoissonModel(cells), max(50, 2_000_000 // cells**2)
    thetas = poisson.PRIOR_STD * np.random.default_rng(seed).standard_normal((calls, poisson.MODES))
    started = time.process_time()
    for theta in thetas:
        model(theta)
    return (time.process_time() - started) / calls


def root_mean_square(values: Any) -> float:
    return float(np.sqrt(np.mean(np.square(np.asarray(values)))))
