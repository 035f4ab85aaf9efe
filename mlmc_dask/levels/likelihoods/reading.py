"""From the arguments of an `InverseProblem` to its likelihood."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from ...checks import Array, as_array, as_choice, as_positive, shown
from ..gaussian import Gaussian, covariance_root
from ..labels import Labels, labels_of
from .family import Family, Normal
from .gaussian_noise import GaussianNoise, noise_root
from .measured import Group, Measured
from .own import Own
from .scale_grid import ScaleGrid, is_prior


@dataclass(frozen=True, eq=False)
class Observed:
    """The user's table of data, and the entries of it that are not missing."""

    labels: Labels
    positions: np.ndarray  # in the flat table
    values: Array

    def table(self, rows: Array) -> Array:
        """From rows of values at the positions, tables with NaN where the data are missing."""
        full = np.full((*rows.shape[:-1], self.labels.size), np.nan)
        full[..., self.positions] = rows
        return full.reshape(*rows.shape[:-1], *self.labels.shape)

    @property
    def places(self) -> tuple[np.ndarray, np.ndarray]:
        """The step in time and the series of each value. Time is the first axis that is long."""
        steps = next((n for n in self.labels.shape if n > 1), 1)
        return np.divmod(self.positions, self.labels.size // steps)


def read_data(data: Any, missing: Any) -> tuple[Array, Observed]:
    skip = as_choice(missing, "missing", ["raise", "skip"]) == "skip"
    if hasattr(data, "to_numpy") and hasattr(data, "axes"):  # pandas' own NA is no float
        table = as_array(data.mask(data.isna()).astype(float), "data", finite=False)
    else:
        table = as_array(data, "data", finite=False)
    masked = np.ma.getmaskarray(np.ma.array(data)) if _may_mask(data) else False
    absent = np.ravel(masked | (np.isnan(table) & skip))
    if absent.all():
        raise ValueError("data has no values: all are missing")
    wrong = np.flatnonzero(~np.isfinite(table.ravel()) & ~absent)
    if wrong.size:
        nan = np.isnan(table.flat[wrong[0]])
        raise ValueError(
            f"data holds {'NaN' if nan else 'infinity'} at position {wrong[0]} ({wrong.size} of "
            f"{table.size} values are missing or not finite): "
            + ('pass missing="skip" to leave NaN out' if nan else "drop or replace those entries")
        )
    labelled = hasattr(data, "axes") or hasattr(data, "coords")
    positions = np.flatnonzero(~absent)
    return table, Observed(
        labels_of(data if labelled else table), positions, table.ravel()[positions]
    )


def _may_mask(data: Any) -> bool:
    if isinstance(data, list | tuple):
        return any(isinstance(row, np.ma.MaskedArray) for row in data)
    return isinstance(data, np.ma.MaskedArray)


def likelihood_of(
    table: Array, observed: Observed, noise_std: Any, noise_cov: Any, given: Any
) -> GaussianNoise | Measured:
    priors = noise_std if isinstance(noise_std, list | tuple) else [noise_std]
    unknown = any(map(is_prior, priors))
    if noise_cov is not None and (given is not None or noise_std is not None):
        raise TypeError("noise_cov is for plain Gaussian noise: give either noise_std or noise_cov")
    family, kept = _family(given, noise_std is not None), observed.positions
    if given is None and not unknown:
        root = noise_root(_without_gaps(noise_std, table, kept), noise_cov, table)
        if root.ndim == 2 and kept.size < table.size:
            root = covariance_root(root[kept] @ root[kept].T, "noise_cov")
        elif root.ndim == 1:
            root = root[kept]
        return GaussianNoise(Gaussian(observed.values, root))
    family.check(observed.values)
    steps, series = observed.places
    # A user's function gets them in the order of the flat table, as arrays of its own will be.
    order = np.arange(steps.size) if isinstance(family, Own) else np.lexsort((steps, series))
    if not unknown:
        scales: Array = np.ones(table.size)
        if noise_std is not None:
            scales = noise_root(_without_gaps(noise_std, table, kept), None, table)
        return _tried(Measured([_group(observed, order, family, scales[kept][order])]))
    columns = table.size // next((n for n in table.shape if n > 1), 1)
    if len(priors) not in (1, columns):
        raise ValueError(
            f"noise_std has {len(priors)} entries, but data of shape {table.shape} has {columns} "
            "series: give one prior, or one for each column"
        )
    groups = []
    for column, prior in enumerate(priors):
        own = order[(series[order] == column) | (len(priors) == 1)]
        if not own.size:
            raise ValueError(f"column {column} of data has no values: leave it out")
        scale = ScaleGrid.of(prior, own.size) if is_prior(prior) else None
        groups.append(
            _group(observed, own, family, scale or np.full(1, as_positive(prior, "noise_std")))
        )
    return _tried(Measured(groups))


def _family(given: Any, scaled: bool) -> Family:
    if isinstance(given, type):
        raise TypeError(f"likelihood is a class: write {given.__name__}(...), with the brackets")
    if given is not None and not isinstance(given, Family):
        if not callable(getattr(given, "log_density", given)):
            raise TypeError(
                "likelihood must be one such as ml.StudentT(4), or a function of "
                f"(data, predictions, scale), not {shown(given)}"
            )
        return Own(given, scaled)
    if given is not None and given.has_scale != scaled:
        raise TypeError(f"likelihood={given} {'takes no' if scaled else 'needs'} noise_std")
    return given or Normal()


def _without_gaps(noise_std: Any, table: Array, kept: np.ndarray) -> Any:
    """The noise of a datum that is missing may be missing too."""
    if noise_std is None or kept.size == table.size or np.shape(noise_std) != table.shape:
        return noise_std
    values = np.ones(table.shape)
    values.flat[kept] = as_array(noise_std, "noise_std", finite=False).flat[kept]
    return values


def _group(
    observed: Observed, order: np.ndarray, family: Family, scale: Array | ScaleGrid
) -> Group:
    steps, series = (values[order] for values in observed.places)
    gaps = np.where(np.diff(series, prepend=-1), np.inf, np.diff(steps, prepend=0))
    return Group(order, observed.values[order], family.for_gaps(gaps), scale)


def _tried(likelihood: Measured) -> Measured:
    """So that a user's own function shows its faults now."""
    if not likelihood.plain_data:
        likelihood.log_density(likelihood.outline.mean)
    return likelihood
