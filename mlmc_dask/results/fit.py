"""The finest draws' predictions, and what follows from them. No model is called."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ..checks import Array
from ..control.record import POSTERIOR
from ..levels.likelihoods.measurements import ALWAYS_KEPT, Measurements
from ..mcmc.random_stream import NOISE, generator
from .findings import Findings

_MOST_NUMBERS = 1 << 23


@dataclass
class Fit:
    """Arrays are by (chain, draw, datum), for one in `every` of the posterior's draws."""

    result: Findings
    measurements: Measurements
    every: int

    @classmethod
    def of(cls, result: Findings, most_draws: int) -> Fit | None:
        """None if the draws keep no predictions."""
        measurements, sizes = result._record.measurements, result.posterior.sizes
        if measurements is None or not sizes["draw"]:
            return None
        most = min(most_draws, _MOST_NUMBERS // measurements.observed.values.size)
        kept = 1 if sizes["draw"] <= ALWAYS_KEPT else measurements.every
        wanted = sizes["draw"] / max(1, most // sizes["chain"])
        return cls(result, measurements, kept * math.ceil(wanted / kept))

    @cached_property
    def predictions(self) -> Array:
        return self._stored("predictions")

    @cached_property
    def log_likelihoods(self) -> Array:
        """Of each datum, given the others."""
        likelihood: Any = self.measurements.likelihood
        return self._for_each(likelihood.left_out) if likelihood else self._stored("log_likelihood")

    @cached_property
    def replicates(self) -> Array | None:
        """Data that each draw could have made. None if a user's likelihood cannot draw."""
        likelihood: Any = self.measurements.likelihood
        if likelihood is None:
            stored = self._stored("replicate")
            return None if np.isnan(stored).all() else stored
        rng = generator(self.result._record.choices.seed, (NOISE, 0))
        return self._for_each(lambda row, scales: likelihood.replicate(row, scales, rng))

    @cached_property
    def residuals(self) -> Array:
        """In units of the noise, or for a user's likelihood in those of the data."""
        likelihood: Any = self.measurements.likelihood
        if likelihood is None:
            return self.measurements.observed.values - self.predictions
        return self._for_each(
            lambda row, scales: likelihood.residuals(likelihood.data, row, scales)
        )

    def _stored(self, column: str) -> Array:
        rows = self.result.posterior.sizes["draw"]
        draws = self.result._read(POSTERIOR, rows, every=self.every, columns=("theta", column))
        return draws[column].values

    def _for_each(self, function: Any) -> Array:
        rows, posterior = (
            self.predictions.reshape(-1, self.predictions.shape[-1]),
            self.result.posterior,
        )
        scales = np.empty((len(rows), 0))
        if "noise_std" in posterior:
            scales = posterior["noise_std"].values[:, :: self.every].reshape(len(rows), -1)
        return np.reshape(list(map(function, rows, scales)), self.predictions.shape)
