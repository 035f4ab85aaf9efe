"""The most that a learnt log density may be, at each distance from its mode.

Beside a cliff, a regression of log densities swings by hundreds, and would make modes of its own.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ...checks import Array

ABOVE_THE_SOLVES = 2.0
_FALL = 1.0  # for each width, as in a tail that is only exponential
_FAR = 1e3  # widths


@dataclass(frozen=True, eq=False)
class Ceiling:
    radii: Array  # rising, in widths of the posterior
    heights: Array

    @classmethod
    def over(cls, radii: Array, heights: Array) -> Ceiling:
        """Above all solves that are further out, and falling gently from those further in."""
        steps = np.r_[np.unique(radii), radii.max() + _FAR]
        reached = heights - _FALL * np.maximum(steps[:, None] - radii, 0)
        return cls(steps, reached.max(axis=1) + ABOVE_THE_SOLVES)

    def __call__(self, radii: Array) -> Array:
        return np.interp(radii, self.radii, self.heights)

    def fall(self, radius: float) -> float:
        """The slope there, downwards."""
        at = int(self.radii.searchsorted(radius))
        if not 0 < at < len(self.radii):
            return 0.0
        return (self.heights[at - 1] - self.heights[at]) / (self.radii[at] - self.radii[at - 1])
