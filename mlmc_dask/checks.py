"""Turn what users pass into plain arrays and numbers, or say what is wrong with it."""

from __future__ import annotations

import difflib
import math
import numbers
import sys
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.floating[Any]]

MAX_COUNT = 10**12


def shown(value: Any) -> str:
    text = " ".join(repr(value).split())
    return text if len(text) <= 80 else text[:77] + "..."


def without_tensors(value: Any) -> Any:
    """With NumPy arrays for PyTorch's tensors, which refuse to convert if they carry a gradient."""
    torch = sys.modules.get("torch")
    if torch is None:
        return value
    tensor: Any = getattr(torch, "Tensor", ())  # another thread may still be importing it
    if isinstance(value, tensor):
        value = value.detach().cpu()
        narrow = value.is_floating_point() and value.element_size() < 4  # NumPy has no bfloat16
        return (value.float() if narrow else value).numpy(force=True)
    if isinstance(value, list | tuple):
        return [entry if type(entry) is float else without_tensors(entry) for entry in value]
    return value


def unmasked(value: Any) -> np.ndarray:
    """An array with NaN for masked entries, where NumPy alone would show what lies under them."""
    if isinstance(value, np.ma.MaskedArray):
        return np.where(value.mask, np.nan, value.data) if value.mask.any() else value.data
    array = np.asarray(without_tensors(value))
    if array.dtype.kind == "V" and "float" in array.dtype.name:  # JAX's bfloat16, for one
        return array.astype(np.float32)
    if array.ndim > 1 and isinstance(value, list | tuple) and _holds_masks(value):
        return np.array([unmasked(row) for row in value])
    return array


def _holds_masks(value: Any) -> bool:
    if isinstance(value, list | tuple):
        return any(map(_holds_masks, value))
    return isinstance(value, np.ma.MaskedArray) and bool(value.mask.any())


def as_array(value: Any, name: str, finite: bool = True) -> Array:
    """A float array that shares no memory with the user's value."""
    value = without_tensors(value)
    try:
        if np.iscomplexobj(value):
            raise TypeError("complex numbers")
        array = np.array(unmasked(value) if _holds_masks(value) else value, dtype=float, order="C")
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"{name} must be real numbers in a regular array, not {shown(value)} ({error})"
        ) from None
    if array.size == 0:
        raise ValueError(f"{name} is empty: give at least one number")
    bad = np.flatnonzero(~np.isfinite(array))
    if finite and bad.size:
        kind = "NaN" if np.isnan(array.flat[bad[0]]) else "infinity"
        if _holds_masks(value) and np.ma.getmaskarray(np.ma.array(value)).flat[bad[0]]:
            kind = "a masked value"
        raise ValueError(
            f"{name} holds {kind} at position {bad[0]} ({bad.size} of {array.size} values are "
            "missing or not finite): drop or replace those entries"
        )
    return array


def as_count(value: Any, name: str, least: int = 1, most: int = MAX_COUNT) -> int:
    """A whole number, also if written as 1e4."""
    if getattr(value, "ndim", None) == 0:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a whole number, not {shown(value)}")
    number = float(value)
    if not math.isfinite(number) or not number.is_integer() or number < least:
        raise ValueError(f"{name} must be a whole number of at least {least}, not {value}")
    if number > most:
        raise ValueError(f"{name}={value} is past the limit of {most:,}")
    return int(value) if isinstance(value, numbers.Integral) else int(number)


def as_positive(value: Any, name: str) -> float:
    array = as_array(value, name)
    if array.size != 1 or array.item() <= 0:
        raise ValueError(f"{name} must be one positive number, not {shown(value)}")
    return array.item()


def is_sequence(value: Any) -> bool:
    return (
        isinstance(value, Iterable)
        and not isinstance(value, str | bytes | Mapping)
        and getattr(value, "ndim", 1) > 0
    )


def one_for_each(value: Any, name: str, length: int, what: str) -> list[Any]:
    """A list of the given length. A single value serves for every entry."""
    if not is_sequence(value):
        return [value] * length
    values = list(value)
    if len(values) != length:
        raise ValueError(
            f"{name} has {len(values)} entries, but needs {length}, one for each {what}; "
            f"a single value serves for all. Got {name}={shown(value)}"
        )
    return values


def as_counts(value: Any, name: str, length: int, what: str, least: int = 1) -> list[int]:
    return [as_count(v, name, least) for v in one_for_each(value, name, length, what)]


def as_choice(value: Any, name: str, choices: Iterable[str]) -> str:
    choices = list(choices)
    if not isinstance(value, str) or value not in choices:
        options = ", ".join(map(repr, choices))
        raise ValueError(
            f"{name}={shown(value)} is unknown{suggestion(value, choices)}: use one of {options}"
        )
    return value


def suggestion(value: Any, choices: Iterable[str]) -> str:
    close = difflib.get_close_matches(str(value).lower(), list(choices), n=1)
    return f" (did you mean {close[0]!r}?)" if close else ""


def as_callable(value: Any, name: str) -> Callable[..., Any]:
    if not callable(value):
        raise TypeError(
            f"{name} must be a function of the parameter vector, not {shown(value)}: "
            "pass the function itself, without calling it"
        )
    return value
