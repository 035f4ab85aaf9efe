"""What a result must know of the data, as plain values."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..labels import Labels
from .gaussian_noise import GaussianNoise
from .measured import Measured
from .reading import Observed

ALWAYS_KEPT = 128  # the first draws of a chain, with all their predictions
_NUMBERS_PER_DRAW = 256  # of the later ones, on average


@dataclass(frozen=True, eq=False)
class Measurements:
    observed: Observed
    likelihood: GaussianNoise | Measured | None  # None if it is the user's own code
    unknown_series: list[int] | None = None  # those with a noise of their own; [] if all share one

    @classmethod
    def of(cls, observed: Observed, likelihood: Any) -> Measurements:
        unknown = None
        if isinstance(likelihood, Measured) and likelihood.unknown:
            several, series = len(likelihood.groups) > 1, observed.places[1]
            unknown = [int(series[group.positions[0]]) for group in likelihood.unknown if several]
        return cls(
            observed, likelihood if getattr(likelihood, "plain_data", False) else None, unknown
        )

    @property
    def every(self) -> int:
        """Of a chain's later draws, one in so many keeps its predictions."""
        return -(-self.observed.values.size // _NUMBERS_PER_DRAW)

    @property
    def series_names(self) -> np.ndarray:
        labels = self.observed.labels
        long = [dim for dim, n in zip(labels.dims, labels.shape, strict=True) if n > 1]
        if len(long) == 2 and long[1] in labels.coords:
            return labels.coords[long[1]][1]
        return np.arange(self.observed.places[1].max() + 1)

    @property
    def noise_labels(self) -> Labels:
        if not self.unknown_series:
            return Labels((), ())
        names = self.series_names[self.unknown_series]
        return Labels((len(names),), ("series",), {"series": (("series",), names)})
