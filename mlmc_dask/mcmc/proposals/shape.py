"""Learning a posterior's covariance in windows that double, so that a far start is forgotten."""

from __future__ import annotations

import numpy as np

from ...checks import Array
from .base import ChainContext, Tuning

_DENSE_UP_TO = 200
_SHARE_OF_BURN_IN = 0.85  # the rest tunes the step size to the final shape


class ShapeLearner:
    def __init__(
        self, tuning: Tuning, context: ChainContext, first_step: int, worth_of_move: float
    ) -> None:
        self.tuning, self.worth_of_move = tuning, worth_of_move
        self.dense = context.dimension <= _DENSE_UP_TO
        self.last_step = int(_SHARE_OF_BURN_IN * context.burn_in)
        self.first_step = first_step
        self.shortest = max(20, 6 * context.dimension)

    def learn(
        self, theta: Array, accepted: float, step: int, root: Array, scale: float
    ) -> Array | None:
        """At the end of a window, a new root of the covariance in place of `scale * root`."""
        window = self.tuning.get("window")
        if window is None:
            length = max(self.shortest, step - self.first_step)
            if step + self.shortest > self.last_step:
                return None
            end = step + length if step + 2 * length <= self.last_step else self.last_step
            window = self.tuning["window"] = {"end": end, "origin": theta, "count": 0, "moves": 0}
            window["sum"] = np.zeros(theta.size)
            window["squares"] = np.zeros((theta.size,) * (2 if self.dense else 1))
        gap = theta - window["origin"]
        window["count"] += 1
        window["moves"] += accepted > 0
        window["sum"] += gap
        window["squares"] += gap[:, None] * gap if self.dense else gap * gap
        if step < window["end"]:
            return None
        del self.tuning["window"]
        mean, squares = window["sum"] / window["count"], window["squares"] / window["count"]
        worth = window["moves"] * self.worth_of_move
        return blend(
            squares - (np.outer(mean, mean) if self.dense else mean**2), scale * root, worth
        )


def blend(covariance: Array, root: Array, worth: float) -> Array:
    """Trust the variances, and then the correlations, as far as `worth` independent draws allow."""
    on_variances = worth / (worth + 3)
    if covariance.ndim == 1:
        old = root**2 if root.ndim == 1 else (root**2).sum(axis=1)
        return np.sqrt(on_variances * np.maximum(covariance, 0) + (1 - on_variances) * old)
    root = np.diag(root) if root.ndim == 1 else root
    on_correlations = worth / (worth + len(root))
    try:
        whitened = np.linalg.solve(root, np.linalg.solve(root, covariance).T)
        variances = on_variances * np.diag(whitened) + (1 - on_variances)
        blended = on_correlations * whitened + (1 - on_correlations) * np.diag(variances)
        new = root @ np.linalg.cholesky(blended)
    except np.linalg.LinAlgError:  # rounding, in a window that spans many scales
        return root
    return new if np.isfinite(new).all() else root
