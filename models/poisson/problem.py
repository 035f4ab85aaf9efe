"""The inverse problem: synthetic data, the levels, and the settings of `mlmc-dask run poisson`."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

import numpy as np
from scipy import stats

import mlmc_dask as ml

from .field import MODES, Kappa, as_count
from .figure import draw_fields
from .forward import PoissonModel
from .simd import Array

NOISE_STD = 0.01
PRIOR_STD = 2.0
_DATA_CELLS = 256
_TRUTH_SEED = 2021


def true_theta() -> Array:
    """The draw from N(0, I) that the data come from."""
    # Unlike a Generator's, this stream is frozen across NumPy releases.
    return np.random.RandomState(_TRUTH_SEED).standard_normal(MODES)


def synthetic_data() -> Array:
    """The 36 observations of the true field on 256 x 256 cells, with no noise added."""
    return PoissonModel(_DATA_CELLS)(true_theta())


def _build_level(model: PoissonModel, data: Array) -> ml.InverseProblem:
    qoi = Kappa()
    return ml.InverseProblem(
        model,
        prior=stats.multivariate_normal(np.zeros(MODES), PRIOR_STD**2),
        data=data,
        noise_std=NOISE_STD,
        qoi=qoi,
        gradient=model.gradient,
        qoi_like=qoi.labelled(np.zeros(MODES)),
    )


def levels(cells: Iterable[int] = (16, 64, 256)) -> list[Callable[[], ml.InverseProblem]]:
    """A factory of the inverse problem for each mesh, given by its cells a side, coarse to fine."""
    if isinstance(cells, str) or not isinstance(cells, Iterable):
        raise TypeError(f"cells must list the meshes, as in cells=(16, 64), but is {cells!r}")
    sizes = [as_count(size, "each of cells") for size in cells]
    if not sizes or sizes != sorted(set(sizes)):
        raise ValueError(f"cells must go from coarse to fine, as in (16, 64, 256), but is {sizes}")
    # Solved once, here, so that unlike workers cannot round the data differently.
    data = synthetic_data()
    return [partial(_build_level, PoissonModel(size), data) for size in sizes]


def setup(paper: bool = False) -> dict[str, Any]:
    """Keyword arguments for `sample`, and under "figure" a function that draws the result."""
    steps: dict[str, Any] = {
        "samples": [20_000, 10_000, 800],
        "subsampling": [2, 12],
        "burn_in": [400, 40, 5],
    }
    if paper:  # its rates are for steps of one solve each, and not for Hamiltonian paths
        steps = {
            "samples": [10_000, 1_000, 100],
            "subsampling": [206, 17],
            "burn_in": [5_000, 100, 5],
            "proposal": ml.DILI(),
        }
    figure = partial(draw_fields, truth=Kappa().labelled(true_theta()))
    return {"levels": levels(), **steps, "seed": 1, "figure": figure}
