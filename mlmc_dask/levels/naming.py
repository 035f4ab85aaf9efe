"""Between the vector that chains move and the dict that a user's functions take.

The dict is a plain one, so that JAX can trace it.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..checks import Array, as_array, shown, suggestion
from .entries import Entry, entries_of
from .outputs import ShapeError, real_array
from .prior import Prior


class Naming:
    """Of a prior without names: the user's functions take theta itself."""

    parameters: list[str] | None = None

    def argument(self, theta: Array) -> Any:
        """What a user's function gets for theta, or for its rows. It shares no memory."""
        return theta.copy()

    def vector(self, argument: Any) -> Array:
        """Theta, from itself or from what a user's function gets."""
        return np.array(as_array(argument, "theta", finite=False), ndmin=1)

    def of_theta(self, function: Any) -> Any:
        """A user's function, or None, as one whose first argument is theta."""
        return function

    def gradient_of_theta(self, function: Any) -> Any:
        """The same for a gradient, whose result is then with respect to theta too."""
        return function


class ByName(Naming):
    def __init__(self, entries: dict[str, Entry], parameters: list[str]) -> None:
        self.entries, self.parameters, self.dimension = entries, parameters, len(parameters)

    def argument(self, theta: Array) -> Any:
        if theta.ndim == 1:
            return {name: entry.value(theta) for name, entry in self.entries.items()}
        return {name: entry.rows(theta) for name, entry in self.entries.items()}

    def vector(self, argument: Any) -> Array:
        if not isinstance(argument, Mapping):
            return super().vector(argument)
        self._check_names(argument, "theta")
        theta = np.empty(self.dimension)
        for name, entry in self.entries.items():
            if name in argument:
                theta[entry.positions.ravel()] = entry.parameters_of(argument[name], name)
        return theta

    def of_theta(self, function: Any) -> Any:
        return None if function is None else _OfTheta(function, self)

    def gradient_of_theta(self, function: Any) -> Any:
        return None if function is None else _GradientOfTheta(function, self)

    def pulled_back(self, gradient: Any) -> Array:
        """With respect to theta, from a gradient with respect to the values in the dict."""
        if gradient is None:
            raise ShapeError("gradient returned None: it must return a dict or an array")
        if isinstance(gradient, Mapping):
            self._check_names(gradient, "the result of gradient")
        else:
            gradient = self._split(real_array(gradient, "gradient").ravel())
        pulled = np.empty(self.dimension)
        for name, entry in self.entries.items():
            if entry.positions.size:
                part = real_array(gradient[name], "gradient")
                if part.size != entry.size or (part.ndim > 1 and part.shape != entry.shape):
                    raise ShapeError(
                        f"gradient returned the shape {part.shape} for {name!r}, which has the "
                        f"shape {entry.shape}"
                    )
                pulled[entry.positions.ravel()] = entry.pulled_back(part.ravel())
        return pulled

    def _split(self, flat: Array) -> dict[str, Array]:
        every = {name: entry.size for name, entry in self.entries.items()}
        free = {name: size for name, size in every.items() if self.entries[name].positions.size}
        for sizes in (free, every):
            if flat.size == sum(sizes.values()):
                parts = np.split(flat, np.cumsum(list(sizes.values()))[:-1])
                return dict(zip(sizes, parts, strict=True))
        raise ShapeError(
            f"gradient returned {flat.size} values, but {shown(list(free))} hold "
            f"{sum(free.values())}: return them in that order, or as a dict"
        )

    def _check_names(self, given: Mapping[Any, Any], what: str) -> None:
        for name in given:
            if name not in self.entries:
                raise ShapeError(
                    f"{what} has {name!r}{suggestion(name, self.entries)}, but the prior's names "
                    f"are {shown(list(self.entries))}"
                )
        missing = [
            n for n, entry in self.entries.items() if entry.positions.size and n not in given
        ]
        if missing:
            raise ShapeError(f"{what} lacks {shown(missing)}: only fixed values may be left out")


@dataclass(frozen=True)
class _OfTheta:
    function: Callable[..., Any]
    naming: ByName

    def __call__(self, theta: Array, *more: Any) -> Any:
        return self.function(self.naming.argument(theta), *more)


class _GradientOfTheta(_OfTheta):
    def __call__(self, theta: Array, *more: Any) -> Array:
        return self.naming.pulled_back(super().__call__(theta, *more))


def prior_and_naming(given: Any, parameters: Any = None) -> tuple[Prior, Naming]:
    """From the arguments `prior` and `parameters` of a level."""
    if not isinstance(given, Mapping):
        return Prior(given), Naming()
    if parameters is not None:
        raise ValueError("the keys of prior name the parameters already: leave out parameters")
    entries, names, prior = entries_of(given)
    return prior, ByName(entries, names)
