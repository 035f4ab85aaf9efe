"""What the finest draws keep of their fit to the data. None of it takes a solve."""

from __future__ import annotations

import itertools
from typing import Any

import numpy as np

from ..checks import Array
from ..levels.likelihoods.measured import Measured
from ..levels.likelihoods.measurements import ALWAYS_KEPT
from .chain import Chain
from .choices import Choices
from .random_stream import BLOCK, NOISE, RandomStream


def fit_columns(
    predictions: list[Array], likelihood: Any, chain: Chain, choices: Choices
) -> dict[str, Array]:
    """For the chain's latest draws. Rows that keep no predictions are NaN, which stores well."""
    numbers = np.arange(chain.recorded - len(predictions), chain.recorded)
    kept = np.flatnonzero((numbers < ALWAYS_KEPT) | (numbers % choices.predictions_every == 0))

    def column(rows: list[Array]) -> Array:
        values = np.full((len(predictions), predictions[0].size), np.nan)
        values[kept] = np.reshape(rows, (len(kept), predictions[0].size))
        return values

    columns = {"predictions": column([predictions[row] for row in kept])}
    if not isinstance(likelihood, Measured):
        return columns
    stream = RandomStream(choices.seed, (NOISE, *chain.path))
    scales = _noise_scales(predictions, likelihood, numbers, stream)
    if likelihood.unknown:
        columns["noise_std"] = scales
    if not likelihood.plain_data:  # a store cannot hold the user's code, so it holds its values
        columns["log_likelihood"] = column(
            [likelihood.left_out(predictions[r], scales[r]) for r in kept]
        )
        columns["replicate"] = column(
            [
                likelihood.replicate(predictions[r], scales[r], stream.for_step(numbers[r]))
                for r in kept
            ]
        )
    return columns


def _noise_scales(
    predictions: list[Array], likelihood: Measured, numbers: np.ndarray, stream: RandomStream
) -> Array:
    """Exact draws given the predictions: a new one for each step, also where the chain stays."""
    groups, first = likelihood.unknown, numbers[0] // BLOCK
    blocks = range(first, numbers[-1] // BLOCK + 1)
    shares = np.vstack([stream.for_block(block).random((BLOCK, len(groups))) for block in blocks])
    scales = shares[numbers - first * BLOCK]
    for _, staying in itertools.groupby(range(len(numbers)), lambda row: id(predictions[row])):
        rows = list(staying)
        for at, group in enumerate(groups):
            own = predictions[rows[0]][group.positions]
            scales[rows, at] = group.drawn_scales(own, scales[rows, at])
    return scales
