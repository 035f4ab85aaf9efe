"""One target for all corners of a mixed difference, from which each is reweighted.

Following Jasra, Kamatani, Law and Zhou (2018), its density is the sum of the corners', so no weight
exceeds one.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..checks import Array
from ..levels.model import ZERO, Evaluation, Model
from ..mcmc.choices import Choices

Index = tuple[int, ...]


def corners_of(indices: Sequence[Index]) -> list[list[tuple[int, int]]]:
    """For each index, the positions and signs of its corners, itself first."""
    position = {index: at for at, index in enumerate(indices)}
    corners = []
    for index in indices:
        below = list(itertools.product(*((i, i - 1) if i else (0,) for i in index)))
        for corner in below:
            if corner not in position:
                raise ValueError(
                    f"levels has the index {index} but not {corner}: the set must be downward "
                    "closed, so add that level"
                )
        corners.append([(position[c], (-1) ** (sum(index) - sum(c))) for c in below])
    return corners


class Corners:
    """Stands in for a model. Its QoI holds rows of the QoI's size: see `split`."""

    qoi_needs_solve = True
    leaves_out_corners = False  # that have no QoI, in place of the whole point

    def __init__(self, models: Sequence[Model], level: int, choices: Choices) -> None:
        self.models, self.choices = models, choices
        self.level, self.prior = models[0].level, models[0].prior
        self.batched = all(model.batched for model in models)
        self._signs = [sign for _, sign in choices.corners[level]]
        self._sizes = [choices.dimensions[at] for at, _ in choices.corners[level]]
        self._log_masses = [
            choices.log_masses[at] if choices.log_masses else 0.0
            for at, _ in choices.corners[level]
        ]

    @property
    def clock(self) -> float:
        return max(model.clock for model in self.models)

    def evaluate(self, theta: Array) -> Evaluation:
        return self._mixture([model.evaluate(theta) for model in self.models])

    def evaluate_many(self, thetas: Sequence[Array]) -> list[Evaluation]:
        by_corner = [model.evaluate_many(thetas) for model in self.models]
        return [self._mixture(evaluations) for evaluations in zip(*by_corner, strict=True)]

    def _mixture(self, evaluations: Sequence[Evaluation]) -> Evaluation:
        logs = [one[0] - mass for one, mass in zip(evaluations, self._log_masses, strict=True)]
        top = max(logs)
        if top == ZERO:
            return ZERO, None
        total = top + math.log(sum(math.exp(log - top) for log in logs))
        return total, [
            (math.exp(log - total), e[1]) for log, e in zip(logs, evaluations, strict=True)
        ]

    def qoi(self, theta: Array, solution: Any) -> Array | None:
        origin = self.choices.qoi_origin
        assert origin is not None
        rows = np.zeros((1 + 3 * len(self.models), origin.size))
        for corner, (weight, solved) in enumerate(solution):
            if weight > 0:
                values = self.models[corner].qoi(theta[: self._sizes[corner]], solved)
                if values is None and self.leaves_out_corners:
                    continue
                if values is None:
                    return None
                values = values - origin
                rows[1 + 3 * corner : 4 + 3 * corner] = weight
                rows[2 + 3 * corner] *= values
                rows[3 + 3 * corner] *= values * values
                rows[0] += self._signs[corner] * values
        return rows.ravel()


def split(values: Array, size: int) -> tuple[Array, Array, Array, Array]:
    """The unweighted difference, and by corner the weight, times the QoI, times its square.

    The QoI is taken relative to the run's `qoi_origin`.
    """
    rows = values.reshape(*values.shape[:-1], -1, size)
    return rows[..., 0, :], rows[..., 1::3, :], rows[..., 2::3, :], rows[..., 3::3, :]
