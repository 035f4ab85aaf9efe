"""Which solves a store keeps, so that a later run can learn from them."""

from __future__ import annotations

import numpy as np

from ..control.settings import Models
from ..levels.model import Solve
from ..mcmc.choices import Choices
from ..mcmc.output import Columns

COSTLY_SECONDS = 0.1


def least_seconds_to_keep(models: Models, choices: Choices, level: int) -> float:
    """That the level's solves take on average. Whoever asks for a learnt level finds them dear."""
    return 0.0 if models.learnt and level == 1 and not choices.skipped else COSTLY_SECONDS


def as_columns(solves: list[Solve]) -> Columns:
    thetas, log_densities, predictions = zip(*solves, strict=True)
    columns = {"theta": np.array(thetas), "log_density": np.array(log_densities)}
    return columns if predictions[0] is None else columns | {"predictions": np.array(predictions)}
