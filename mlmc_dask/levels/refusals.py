"""Priors that cannot work, each refused with its cause."""

from __future__ import annotations

import numbers
from collections.abc import Mapping
from typing import Any

import numpy as np

from ..checks import Array, shown

HOW = "such as scipy.stats.norm(0, 1), or a list of them"
_BY_NAME = 'give each parameter a name, as in prior={"rate": stats.norm(0, 1), "gain": 2.0}'


def is_a(value: Any, class_name: str) -> bool:
    """By name, since importing `scipy.stats` takes a second and some classes are private."""
    return any(kind.__name__ == class_name for kind in type(value).__mro__)


def described(frozen: Any) -> str:
    family = getattr(getattr(frozen, "dist", None), "name", None)
    if family is None:
        return shown(frozen)
    arguments = [*map(shown, frozen.args), *(f"{k}={shown(v)}" for k, v in frozen.kwds.items())]
    return f"{family}({', '.join(arguments)})"


def refuse_other_objects(given: Any) -> None:
    """All that is not a continuous distribution with the methods of SciPy's."""
    if is_a(given, "gaussian_kde"):
        return
    if is_a(given, "GaussianField"):
        raise TypeError('prior holds a field without a name: write prior={"k": field}')
    if callable(given):
        own = "" if hasattr(given, "rvs") or isinstance(given, type) else _OWN_DENSITY
        raise TypeError(
            f"prior must be a frozen distribution, with its arguments given, {HOW}{own}"
        )
    discrete = is_a(getattr(given, "dist", None), "rv_discrete") or is_a(
        given, "DiscreteDistribution"
    )
    drawable = hasattr(given, "rvs") or hasattr(given, "sample")
    if discrete or not drawable or not hasattr(given, "logpdf"):
        raise TypeError(
            f"prior must be a continuous SciPy distribution, {HOW}, not {described(given)}"
            + _cure(given, discrete or hasattr(given, "logpmf"))
        )


_OWN_DENSITY = ". For a log prior of your own, add it to the log likelihood in an ml.Density"


def _cure(given: Any, discrete: bool) -> str:
    if discrete:
        return ". Chains move continuously: give a uniform prior, and round it in the model"
    if hasattr(given, "log_prob") or hasattr(given, "logp"):
        return ". Distributions of other libraries are not read: use SciPy's of the same family"
    if isinstance(given, Mapping):
        return ". A dict of priors must be the whole prior, with no dict inside it"
    if isinstance(given, numbers.Number | list | tuple) or hasattr(given, "__array__"):
        return (
            ". For bounds, write stats.uniform(low, high - low); for earlier draws, "
            f"stats.gaussian_kde(draws.T). To fix a value, {_BY_NAME}"
        )
    return ""


def refuse_invalid_arguments(frozen: Any, low: Array, high: Array) -> None:
    if not low.size:
        raise ValueError(f"prior {described(frozen)} has no parameters: its arguments are empty")
    if not (low < high).all():
        raise ValueError(
            f"prior {described(frozen)} has invalid arguments: its location must be finite, its "
            "scale positive and finite, and any other argument in the range that SciPy states. "
            "To fix a parameter, give a number in a dict of priors"
        )


def refuse_out_of_range(frozen: Any, quartiles: Array) -> None:
    """Starts and first step sizes come from the prior, so its draws must be numbers."""
    with np.errstate(all="ignore"):
        spread = quartiles[2] - quartiles[0]
        if np.isfinite(spread * spread).all() and (spread * spread > 0).all():
            return
    worst = int(np.argmin(np.where(np.isfinite(spread), np.minimum(spread, 1e-300), -1)))
    first, _, third = quartiles[:, worst]
    cure = (
        "measure the parameter from another origin or in another unit, or fix it"
        if spread[worst] < 1 and third != 0
        else "a flat or very vague prior cannot be drawn from, so give one that covers the "
        "plausible values, or use ml.Density with a start"
    )
    raise ValueError(
        f"prior {described(frozen)} is beyond floating-point numbers, with quartiles at "
        f"{first:.3g} and {third:.3g}: {cure}"
    )


def refuse_constrained(frozen: Any, point: Array) -> None:
    """SciPy's densities on a simplex, a sphere or matrices raise at any other point."""
    try:
        frozen.logpdf(1.001 * point)
    except ValueError as error:
        name = type(frozen).__name__.removesuffix("_frozen")
        cure = (
            "for shares that sum to 1, give the prior stats.gamma(alpha) and use "
            "theta / theta.sum() in the model"
            if name == "dirichlet"
            else "give priors to free parameters, and build the constrained ones in the model"
        )
        raise ValueError(
            f"prior {name} is not supported, as chains move each parameter freely: {cure}"
        ) from error
