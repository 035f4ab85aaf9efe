"""Starts and tolerances that are dicts, put in the order of the parameters or of the QoI."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ..checks import Array, shown, suggestion
from ..levels.labels import Labels, positions_of, stem

FREE = 1e300  # the tolerance of a component that does not matter


def placed(given: Mapping[str, Any], names: Sequence[str], what: str, owner: str) -> Array:
    """A value for each of the names, and NaN for those left out."""
    return _placed(given, [np.array([k]) for k in range(len(names))], names, what, owner)


def tolerances(absolute: Any, relative: Any, labels: Labels) -> tuple[Any, Any]:
    """As arrays. A component that neither of the two covers is free."""
    if not isinstance(absolute, Mapping) and not isinstance(relative, Mapping):
        return absolute, relative
    absolute, relative = (
        _by_component(given, name, labels)
        for given, name in ((absolute, "tolerance"), (relative, "relative_tolerance"))
    )
    absolute[np.isnan(absolute) & np.isnan(relative)] = FREE
    return np.nan_to_num(absolute), np.nan_to_num(relative)


def _by_component(given: Any, what: str, labels: Labels) -> Array:
    if not isinstance(given, Mapping):
        return np.broadcast_to(np.ravel(np.nan if given is None else given), labels.size).copy()
    components = np.arange(labels.size).reshape(labels.shape)
    names, places = [], []
    for axis, dim in enumerate(labels.dims):
        if dim in labels.coords:
            names += [str(label) for label in labels.coords[dim][1].tolist()]
            places += [row.ravel() for row in np.moveaxis(components, axis, 0)]
    if labels.name is not None and labels.name not in names:
        names, places = [*names, labels.name], [*places, components.ravel()]
    if not names:
        raise ValueError(
            f"{what} is a dict, but the QoI has no labels: let qoi return a dict with those names, "
            "or give a number, or an array of the QoI's shape"
        )
    return _placed(given, places, names, what, "the QoI's labels")


def _placed(
    given: Mapping[str, Any], places: list[np.ndarray], names: Sequence[str], what: str, owner: str
) -> Array:
    values = np.full(max(int(place.max()) for place in places) + 1, np.nan)
    covered = {}
    for name in given:
        found = positions_of(name, names)
        if not found:
            stems = list(dict.fromkeys(map(stem, names)))
            near = [other for other in names if stem(other) == stem(name)]
            hint = f" (there are {near[0]!r} to {near[-1]!r})" if near else suggestion(name, stems)
            raise ValueError(
                f"{what} has {name!r}{hint}, but {owner} are {shown(stems)}. "
                "Values that the prior fixes are not among them"
            )
        covered[name] = np.concatenate([places[k] for k in found])
    for name in sorted(given, key=lambda name: -covered[name].size):  # so the narrower one holds
        at, value = covered[name], np.ravel(given[name])
        if value.size not in (1, at.size):
            raise ValueError(
                f"{what}[{name!r}] has {value.size} values, but {name!r} has {at.size} among "
                f"{owner}: give one number, or one for each"
                + (". For a start for each chain, give a list of dicts" if what == "start" else "")
            )
        values[at] = value
    return values
