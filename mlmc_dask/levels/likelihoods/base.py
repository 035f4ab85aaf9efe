"""What the sampler needs of a likelihood."""

from __future__ import annotations

from collections.abc import Callable
from typing import Protocol

from ...checks import Array
from ..gaussian import Gaussian


class Likelihood(Protocol):
    """Predictions are flat arrays, one entry for each datum."""

    @property
    def outline(self) -> Gaussian:
        """A Gaussian in the predictions that resembles it, centred on the data.

        Fitted proposals and the error model work with this. It changes the cost of a run, never
        its target.
        """

    @property
    def log_density(self) -> Callable[[Array], float]: ...

    def gradient(self, predictions: Array) -> Array:
        """Of the log density, with respect to the predictions."""
