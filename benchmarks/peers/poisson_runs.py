"""The Poisson problem as the benchmarks use it."""

from __future__ import annotations

import time
from typing import Any

import numpy as np
from mlmc_dask_models import poisson

import mlmc_dask as ml
from mlmc_dask.levels.model import Model
from mlmc_dask.levels.questions import answer
from mlmc_dask.mcmc.proposals.base import Fitting

from .measure import timed_sample

CELLS = (16, 64, 256)
COARSE_BURN_IN = 1000  # steps of DILI on level 0, about three autocorrelation times of the QoI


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


def kappa(thetas: np.ndarray) -> np.ndarray:
    """The flat QoI in place of the last axis."""
    qoi = poisson.Kappa()
    return np.apply_along_axis(lambda theta: qoi(theta).ravel(), -1, thetas)


def solve_seconds(cells: int, seed: int, adjoint: bool = False) -> float:
    """CPU time of one forward call, at draws from the prior."""
    model, calls = poisson.PoissonModel(cells), max(50, 2_000_000 // cells**2)
    thetas = poisson.PRIOR_STD * np.random.default_rng(seed).standard_normal((calls, poisson.MODES))
    started = time.process_time()
    for theta in thetas:
        model(theta)
        if adjoint:
            model.gradient(theta, theta[:36])
    return (time.process_time() - started) / calls


def root_mean_square(values: Any) -> float:
    return float(np.sqrt(np.mean(np.square(np.asarray(values)))))
