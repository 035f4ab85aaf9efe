"""The common SciPy densities written out, since SciPy spends 50 µs and more on each call.

A formula is one of `z = (x - loc) / scale` and the shape parameters `a` and `b`, inside the support
and up to a constant. Its `m` is `math` for one number, or NumPy for an array.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..checks import Array

Formula = Callable[[Any, Any, Any, Any], Any]

_MOST_IN_A_LOOP = 16  # of one family. For more, NumPy is quicker.

# By family: the log density, and its derivative.
FORMULAS: dict[str, tuple[Formula, Formula]] = {
    "beta": (
        lambda m, z, a, b: (a - 1) * m.log(z) + (b - 1) * m.log1p(-z),
        lambda m, z, a, b: (a - 1) / z - (b - 1) / (1 - z),
    ),
    "cauchy": (lambda m, z, a, b: -m.log1p(z * z), lambda m, z, a, b: -2 * z / (1 + z * z)),
    "chi": (lambda m, z, a, b: (a - 1) * m.log(z) - z * z / 2, lambda m, z, a, b: (a - 1) / z - z),
    "chi2": (
        lambda m, z, a, b: (a / 2 - 1) * m.log(z) - z / 2,
        lambda m, z, a, b: (a / 2 - 1) / z - 0.5,
    ),
    "expon": (lambda m, z, a, b: -z, lambda m, z, a, b: -1.0),
    "gamma": (lambda m, z, a, b: (a - 1) * m.log(z) - z, lambda m, z, a, b: (a - 1) / z - 1),
    "gumbel_r": (lambda m, z, a, b: -z - m.exp(-z), lambda m, z, a, b: m.expm1(-z)),
    "invgamma": (
        lambda m, z, a, b: -(a + 1) * m.log(z) - 1 / z,
        lambda m, z, a, b: (1 / z - a - 1) / z,
    ),
    "laplace": (lambda m, z, a, b: -abs(z), lambda m, z, a, b: 1.0 * (z < 0) - (z > 0)),
    "logistic": (
        lambda m, z, a, b: -abs(z) - 2 * m.log1p(m.exp(-abs(z))),
        lambda m, z, a, b: -m.tanh(z / 2),
    ),
    "lognorm": (
        lambda m, z, a, b: -(y := m.log(z)) * (1 + y / (2 * a * a)),
        lambda m, z, a, b: -(1 + m.log(z) / (a * a)) / z,
    ),
    "loguniform": (lambda m, z, a, b: -m.log(z), lambda m, z, a, b: -1 / z),
    "norm": (lambda m, z, a, b: -0.5 * z * z, lambda m, z, a, b: -z),
    "pareto": (lambda m, z, a, b: -(a + 1) * m.log(z), lambda m, z, a, b: -(a + 1) / z),
    "powerlaw": (lambda m, z, a, b: (a - 1) * m.log(z), lambda m, z, a, b: (a - 1) / z),
    "rayleigh": (lambda m, z, a, b: m.log(z) - z * z / 2, lambda m, z, a, b: 1 / z - z),
    "t": (
        lambda m, z, a, b: -(a + 1) / 2 * m.log1p(z * z / a),
        lambda m, z, a, b: -(a + 1) * z / (a + z * z),
    ),
    "triang": (
        lambda m, z, a, b: m.log((z - (z > a)) / (a - (z > a))),
        lambda m, z, a, b: 1 / (z - (z > a)),
    ),
    "uniform": (lambda m, z, a, b: 0 * z, lambda m, z, a, b: 0.0),
    "vonmises": (lambda m, z, a, b: a * m.cos(z), lambda m, z, a, b: -a * m.sin(z)),
    "weibull_min": (
        lambda m, z, a, b: (a - 1) * (y := m.log(z)) - m.exp(a * y),
        lambda m, z, a, b: (a - 1 - a * m.exp(a * m.log(z))) / z,
    ),
}
_SAME_FORMULA = {
    "erlang": "gamma",
    "halfcauchy": "cauchy",
    "halfnorm": "norm",
    "reciprocal": "loguniform",
    "truncexpon": "expon",
    "truncnorm": "norm",
}


@dataclass(frozen=True, eq=False)
class Written:
    """Independent parameters of one family."""

    family: str
    columns: Array  # a row each of low, high, loc, scale, a and b
    constant: float  # what the formula lacks of the log density, summed


def written(
    family: str, low: Array, high: Array, arguments: Sequence[Any], constant: float
) -> Written:
    """`arguments` are loc, scale and the shape parameters."""
    rows = np.broadcast_arrays(low, high, *arguments, *[0.0] * (4 - len(arguments)))
    return Written(family, np.array(rows, dtype=float), constant)


def written_out(frozen: Any, low: Array, high: Array) -> Written | None:
    """None if there is no formula. The constant is SciPy's, taken at a point of the support."""
    family, arguments = _family_and_arguments(frozen)
    family = _SAME_FORMULA.get(family, family)
    if family not in FORMULAS:
        return None
    arguments = [*np.broadcast_arrays(*(np.asarray(value, dtype=float) for value in arguments))]
    columns = written(family, low, high, [value.ravel() for value in arguments], 0.0).columns
    loc, scale, a, b = columns[2:]
    with np.errstate(all="ignore"):
        margin = np.minimum(scale, (high - low) / 2)
        x = np.clip(loc, low + margin, high - margin)
        formula = FORMULAS[family][0](np, (x - loc) / scale, a, b)
        constant = float(np.sum(np.ravel(frozen.logpdf(x.reshape(arguments[0].shape))) - formula))
    exact = math.isfinite(constant) and np.abs(formula).max() < 1e7  # far out, digits are lost
    return Written(family, columns, constant) if exact else None


def _family_and_arguments(frozen: Any) -> tuple[str, list[Any]]:
    """Only of SciPy's own classes: a subclass may have any density."""
    if type(frozen).__module__ == "scipy.stats._new_distributions":
        if type(frozen).__name__ in ("Normal", "StandardNormal"):
            return "norm", [frozen.mu, frozen.sigma]
        if type(frozen).__name__ == "Uniform":
            return "uniform", [frozen.a, frozen.b - frozen.a]
    dist: Any = getattr(frozen, "dist", None)
    if type(dist).__module__ != "scipy.stats._continuous_distns":
        return "", []
    shapes = (dist.shapes or "").replace(",", " ").split()
    given = {"loc": 0.0, "scale": 1.0} | frozen.kwds
    given |= dict(zip([*shapes, "loc", "scale"], frozen.args, strict=False))
    return dist.name, [given[name] for name in ("loc", "scale", *shapes)]


class WrittenDensity:
    """The product of such densities. Its methods give None on a bound, and where numbers overflow.

    There a formula may be 0 * log(0), and only SciPy knows the limit.
    """

    def __init__(self, parts: list[tuple[Written, slice]], dimension: int) -> None:
        self._parts, self._dimension = parts, dimension
        self._constant = sum(one.constant for one, _ in parts)
        self._numbers: list[tuple[Any, ...]] = []
        self._arrays: list[tuple[Any, ...]] = []
        for family in dict.fromkeys(one.family for one, _ in parts):
            members = [(one, part) for one, part in parts if one.family == family]
            at = np.concatenate([np.arange(part.start, part.stop) for _, part in members])
            columns = np.hstack([one.columns for one, _ in members])
            if at.size > _MOST_IN_A_LOOP:
                self._arrays.append((at, *FORMULAS[family], *columns))
            else:
                rows = zip(at.tolist(), columns.T.tolist(), strict=True)
                self._numbers += [(position, *FORMULAS[family], *row) for position, row in rows]

    def __reduce__(self) -> tuple[Any, ...]:
        return WrittenDensity, (self._parts, self._dimension)  # lambdas cannot be pickled

    def log_density(self, theta: Array) -> float | None:
        total, item = self._constant, theta.item
        try:
            for position, formula, _, low, high, loc, scale, a, b in self._numbers:
                x = item(position)
                if not low < x < high:
                    return None if low <= x <= high else -math.inf
                total += formula(math, (x - loc) / scale, a, b)
        except (ArithmeticError, ValueError):
            return None
        for at, formula, _, low, high, loc, scale, a, b in self._arrays:
            values = theta[at]
            if np.count_nonzero((low < values) & (values < high)) < at.size:
                return None if ((low <= values) & (values <= high)).all() else -math.inf
            with np.errstate(all="ignore"):
                total += float(np.add.reduce(formula(np, (values - loc) / scale, a, b)))
        return total if math.isfinite(total) else None

    def gradient(self, theta: Array) -> Array | None:
        """At a point of the support. Parameters that are not among the parts are left at nought."""
        gradient, item = np.zeros(self._dimension), theta.item
        try:
            for position, _, derivative, _, _, loc, scale, a, b in self._numbers:
                gradient[position] = derivative(math, (item(position) - loc) / scale, a, b) / scale
        except (ArithmeticError, ValueError):
            return None
        for at, _, derivative, _, _, loc, scale, a, b in self._arrays:
            with np.errstate(all="ignore"):
                gradient[at] = derivative(np, (theta[at] - loc) / scale, a, b) / scale
        return None if self._arrays and not np.isfinite(gradient).all() else gradient
