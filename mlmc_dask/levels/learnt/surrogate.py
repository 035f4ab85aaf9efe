"""The user's request for a learnt level."""

from __future__ import annotations

import os
from typing import Any

import numpy as np

from ...checks import Array, as_array, is_sequence, shown
from ..outputs import real_array


class Surrogate:
    """A cheap level that the run learns from solves of your model. Put it first in `levels`.

    The run finds the modes of the level above, fits that level's predictions around them, samples
    the fit, and corrects it with more solves. The result is still that of your own model.

    Parameters
    ----------
    known : path or (thetas, predictions), optional
        Solves that are already paid for: the store of an earlier run, or two arrays with a row for
        each solve. For a `Density`, give log densities in place of predictions. NaN marks a solve
        that failed.

    Raises
    ------
    TypeError, ValueError
        If `known` is neither a path nor a pair of equally long arrays.

    Examples
    --------
    >>> times, data = np.array([1.0, 2.0, 3.0]), [0.61, 0.36, 0.23]
    >>> def forward(p):
    ...     return np.exp(-p["rate"] * times)
    >>> problem = ml.InverseProblem(forward, {"rate": stats.uniform(0, 2)}, data, noise_std=0.02)
    >>> result = ml.sample([ml.Surrogate(), problem], tolerance=0.002)
    >>> round(result.mean.item(), 1)
    0.5
    """

    def __init__(self, known: Any = None) -> None:
        self.known: tuple[Array, Array] | str | os.PathLike[str] | None = None
        if known is None or isinstance(known, str | os.PathLike):
            self.known = known
            return
        if not is_sequence(known) or len(known) != 2:
            raise TypeError(
                f'known must be (thetas, predictions) or a store such as "run.zarr", '
                f"not {shown(known)}"
            )
        thetas = np.atleast_1d(as_array(known[0], "the thetas in known"))
        outputs = np.atleast_1d(real_array(known[1], "known"))
        if len(thetas) != len(outputs):
            raise ValueError(
                f"known has {len(thetas)} thetas but {len(outputs)} predictions: "
                "give a row of each for every solve"
            )
        self.known = (thetas.reshape(len(thetas), -1), outputs.reshape(len(thetas), -1))

    def __getstate__(self) -> dict[str, Any]:
        return {"known": None}  # workers have no use for them

    def __deepcopy__(self, _: Any) -> Surrogate:
        return Surrogate(self.known)

    def __repr__(self) -> str:
        known = f"<{len(self.known[0])} solves>" if isinstance(self.known, tuple) else self.known
        return "Surrogate()" if known is None else f"Surrogate(known={known})"
