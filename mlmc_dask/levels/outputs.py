"""What a model returns, as real numbers. Nothing is dropped on the way: no mask, no phase."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..checks import Array, shown, unmasked

FLOAT = np.dtype(float)
_CURES = {
    "forward": "To return more than the predictions, pass observe= to pick them out",
    "observe": "The QoI can get the rest from the solution, as qoi(theta, solution)",
    "qoi": "Join several quantities with np.hstack, or give a dict of them",
    "likelihood": "Return the log density of each datum",
    "known": "Give a row of predictions for each solve",
    "gradient": "Return the gradient alone, without the value",
}


class ShapeError(ValueError):
    """A model's output has the wrong form. That is a mistake, never a reason to reject."""


def real_array(value: Any, source: str) -> Array:
    """What the function `source` returned, with NaN where it is masked. It may be no copy."""
    try:
        array = unmasked(value)
        if array.dtype == FLOAT:
            return array
        if array.dtype.kind != "c":
            return array.astype(float)
    except (TypeError, ValueError) as error:
        raise ShapeError(
            f"{source} must return one array of real numbers, not {shown(value)}. {_CURES[source]}"
        ) from error
    rounding = np.finfo(array.dtype).eps ** (2 / 3)  # which an inverse FFT leaves, for example
    size = np.abs(array.real[np.isfinite(array)]).max(initial=0)
    if (np.abs(array.imag[np.isfinite(array)]) > rounding * size).any():
        too = ", and the data likewise" if source in ("forward", "observe") else ""
        raise ShapeError(
            f"{source} returned complex numbers, {shown(value)}: stack their real and imaginary "
            f"parts, as np.hstack([z.real, z.imag]){too}"
        )
    return np.where(np.isfinite(array.imag), array.real, np.nan).astype(float)


def real_number(value: Any) -> float:
    """A log density, from anything that holds one real number."""
    try:
        array = unmasked(value)
        if value is not None and array.size == 1 and array.dtype.kind != "c":
            return float(array.item())
    except (TypeError, ValueError):
        pass
    raise ShapeError(
        f"log_density must return one real number, not {shown(value)}: "
        "sum over the parameters, or return -inf for zero density"
    )
