"""A user's own law for the data."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...checks import Array, shown
from ..outputs import ShapeError, real_array
from .family import Family

_STEP = 1e-5  # of a spread
_WIDTHS = 10.0 ** np.arange(-9, 6.1, 0.25)  # of the size of the data


@dataclass(frozen=True)
class Own(Family):
    """From a function `(data, predictions, scale)`, or an object with such a `log_density`."""

    given: Any
    scaled: bool

    @property
    def _function(self) -> Callable[..., Any]:
        return getattr(self.given, "log_density", self.given)

    def log_density(self, data: Array, predictions: Array, scale: Array) -> Array:
        with np.errstate(all="ignore"):
            values = self._function(data, predictions, scale if self.scaled else None)
        wanted = np.broadcast_shapes(data.shape, np.shape(scale))
        if np.shape(values) != wanted:
            raise ShapeError(
                f"likelihood returned {shown(values)} where the shape {wanted} was needed: it must "
                "give the log density of each datum, not their sum, and broadcast over scale. For "
                "one number from all the data, use ml.Posterior"
            )
        return real_array(values, "likelihood")

    def gradient(self, data: Array, predictions: Array, scale: Array) -> Array:
        step = _STEP * (np.abs(predictions) + np.abs(predictions - data).mean() + 1e-300)
        ahead, behind = (self.log_density(data, predictions + s, scale) for s in (step, -step))
        return (ahead - behind) / (2 * step)

    def spread(self, data: Array, predictions: Array, scale: Array) -> Array:
        """The least move over which the log density falls by a half."""
        widths = _WIDTHS * (np.abs(data).max() or 1.0)
        top = self.log_density(data, predictions, scale)
        fallen = [~(self.log_density(data, predictions + w, scale) > top - 0.5) for w in widths]
        found = np.any(fallen, axis=0) & np.isfinite(top)
        return np.where(found, widths[np.argmax(fallen, axis=0)], np.std(data) or 1.0)

    def draw(self, predictions: Array, scale: Array, rng: np.random.Generator) -> Any:
        if not hasattr(self.given, "draw"):
            return np.nan * predictions
        return self.given.draw(predictions, scale if self.scaled else None, rng)
