"""What a run found."""

from __future__ import annotations

from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ..checks import Array, shown
from ..control.record import POSTERIOR, Record
from ..estimators.distribution import Moments
from ..estimators.terms import Estimate, Variance
from ..estimators.trace import COLUMNS
from ..store import layout
from ..store.reader import check_run, read_draws
from .advice import Advice, advise
from .kept import resampled
from .quantiles import MOST_DRAWS, as_probabilities, quantiles_of
from .warnings import warnings_of


class Findings:
    """The numbers of a `Result`. Draws are read when they are first asked for."""

    def __init__(self, record: Record, path: Path, temporary: Any = None) -> None:
        self._record, self._path = record, path
        self._temporary = temporary  # the folder lasts as long as something refers to this
        self._store = None if temporary else path

    @cached_property
    def _estimate(self) -> Estimate:
        return self._record.estimate()

    def _labelled(self, values: Array) -> xr.DataArray:
        return layout.labelled(values.copy(), layout.qoi_labels(self._record))

    @property
    def mean(self) -> xr.DataArray:
        """The estimate of the QoI's posterior mean on the finest level, shaped like the QoI."""
        return self._labelled(self._estimate.mean)

    @property
    def stderr(self) -> xr.DataArray:
        """The standard error of `mean`. It is infinite if chains are stuck or far from mixed.

        It says how well the run knows the mean, and not how wide the posterior is.
        """
        return self._labelled(self._estimate.stderr)

    @property
    def variance(self) -> xr.DataArray:
        """The QoI's posterior variance on the finest level. Its root is the posterior's width."""
        return self._labelled(self._variance.value)

    @property
    def variance_stderr(self) -> xr.DataArray:
        """The standard error of `variance`. It is NaN for a run begun in a store of format 1."""
        return self._labelled(self._variance.widened_error)

    @cached_property
    def _variance(self) -> Variance:
        return self._record.estimator.variance(self._record.collectors, self._estimate)

    def quantiles(self, probabilities: Any) -> xr.Dataset:
        """Estimate quantiles of the QoI on the finest level. No model is called.

        Parameters
        ----------
        probabilities : float or list of float
            Each between 0 and 1.

        Returns
        -------
        xarray.Dataset
            `value` and `stderr`, with the dimension `quantile` and then those of the QoI. The error
            is infinite where the draws do not reach so far into a tail.

        Raises
        ------
        ValueError
            If a probability is not between 0 and 1.

        Examples
        --------
        >>> low, high = result.quantiles([0.05, 0.95])["value"].sel(parameter="slope").values
        >>> bool(1.9 < low < result.mean.item() < high < 2.1)
        True
        """
        wanted = as_probabilities(probabilities)
        found = self._quantiles(wanted.ravel(), np.arange(self._estimate.mean.size))
        names = ("value", "stderr")
        labels = layout.apart(layout.qoi_labels(self._record), "qoi", "quantile", *names)
        arrays = [layout.labelled(values, labels, ("quantile",)) for values in found]
        table = xr.Dataset(dict(zip(names, arrays, strict=True)), {"quantile": wanted.ravel()})
        return table if wanted.ndim else table.isel(quantile=0)

    def _quantiles(
        self, probabilities: Array, components: np.ndarray, most: int = MOST_DRAWS
    ) -> tuple[Array, Array]:
        found = self._estimate

        def moments() -> Moments:
            return Moments(found.mean, found.stderr, self._variance.value, self._variance.error)

        where = self._folder(), self._record
        values, errors = quantiles_of(*where, moments, probabilities, components, most)
        return values, np.where(np.isinf(found.stderr[components]), np.inf, errors)

    @property
    def terms(self) -> xr.Dataset:
        """A `Dataset` of each level's term of the estimate, for every component of the QoI."""
        return layout.terms_dataset(self._record, self._estimate)

    @property
    def status(self) -> str:
        """One of "finished", "stopped", "failed" and "running", which a killed run stays."""
        return self._record.status

    @property
    def warnings(self) -> list[str]:
        """The reasons not to take this result at face value, as a list of sentences."""
        return warnings_of(self._record, self._estimate)

    @property
    def settings(self) -> dict[str, Any]:
        """A dict of the settings that you gave, and of those that the run chose."""
        return self._record.settings()

    @property
    def store(self) -> Path | None:
        """The path of the run's store, or None if it was given none."""
        return self._store

    @cached_property
    def posterior(self) -> xr.Dataset:
        """The finest level's draws, as a `Dataset` by `chain` and `draw`.

        It has `theta`, `log_density`, and `qoi` unless that is theta. An `InverseProblem` adds
        `predictions`, and `noise_std` if the noise is unknown.
        """
        record, finest = self._record, len(self._record.names) - 1
        collector = record.collectors.get(finest)
        if collector is None or not collector.steps:
            size = record.choices.dimensions[-1] if record.choices.dimensions else 0
            theta = np.empty((record.choices.chains, 0, size))
            return xr.Dataset({"theta": (("chain", "draw", "parameter"), theta)})
        return self._read(POSTERIOR, collector.steps)

    def _folder(self) -> Path:
        """The store, ready to be read."""
        if self._temporary is not None:
            self._temporary.fill()
        check_run(self._path, self._record)
        return self._path

    def _read(self, group: str, rows: int, **part: Any) -> xr.Dataset:
        draws = read_draws(self._folder(), self._record, group, rows, **part)
        if "qoi" in draws and "weight" not in draws and draws["qoi"].isnull().any():
            failed = draws["qoi"].isnull().any(draws["qoi"].dims[2:])  # in plain Monte Carlo
            draws = draws.assign(weight=1.0 - failed)
        return _resampled(draws) if "weight" in draws else draws

    def draws(self, level: Any) -> xr.Dataset:
        """Read all the draws that were kept of one level.

        Parameters
        ----------
        level : int or tuple
            Its position in `levels`, or its key in a multi-index run.

        Returns
        -------
        xarray.Dataset
            `theta`, `log_density` and more, with the chains joined along the dimension `sample`.

        Raises
        ------
        ValueError
            If there is no such level, or none of its draws were kept.

        Examples
        --------
        >>> result.draws(0)["theta"].dims
        ('sample', 'parameter')
        """
        record = self._record
        if level not in record.names:
            raise ValueError(f"level must be one of {record.names}, not {shown(level)}")
        position, parts = record.names.index(level), []
        for family in reversed(record.counted()):
            group = record.group(family.level, position)
            if group == POSTERIOR and family.level == position:
                parts.append(self.posterior)
            elif group != POSTERIOR and min(record.draws.get(group, [0])):
                parts.append(self._read(group, min(record.draws[group])))
        if not parts:
            raise ValueError(f"No draws of level {level} were kept: there are none yet, or thin=0")
        stacked = [
            part.stack(sample=("chain", "draw"), create_index=False).transpose("sample", ...)
            for part in parts
        ]
        return xr.concat(stacked, "sample")

    def summary(self, component: Any = None) -> pd.DataFrame:
        """Tabulate each level's samples, cost, mixing and term of the estimate.

        Parameters
        ----------
        component : int, label or dict, optional
            The component of the QoI to show: a position in the flattened QoI, a label, or a dict of
            labels by dimension. By default it is the one with the largest error.

        Returns
        -------
        pandas.DataFrame
            One row for each level.

        Raises
        ------
        ValueError
            If `component` does not pick exactly one component.

        Examples
        --------
        >>> bool(result.summary("slope").loc[0, "r_hat"] < 1.1)
        True
        """
        record, terms, position = self._record, self.terms, self._position(component)
        rates = [rate or None for rate in record.choices.subsampling]

        def of_component(name: str) -> Array:
            return terms[name].values.reshape(len(record.names), -1)[:, position]

        columns = {
            "samples": terms["samples"].values,
            "evaluations": terms["evaluations"].values,
            "cost": terms["cost"].values,
            "subsampling": pd.array([*rates, None], dtype="Int64"),
            "burn_in": pd.array(record.choices.burn_in, dtype="Int64"),
            "acceptance": terms["acceptance"].values,
            "autocorrelation_time": of_component("autocorrelation_time"),
            "ess": of_component("ess"),
            "r_hat": terms["r_hat"].values,
            **{name: of_component(name) for name in ("mean", "stderr", "variance", "running_sum")},
            "nans": [meter.nans for meter in record.meters],
            "errors": [meter.errors for meter in record.meters],
        }
        table = pd.DataFrame(columns, pd.Index(terms["level"].values, name="level"))
        table.attrs["component"] = self._component_name(position)
        return table

    def _position(self, component: Any) -> int:
        size = self._estimate.mean.size
        if component is None:
            errors = np.nansum([term.squared_error for term in self._estimate.terms], axis=0)
            return int(np.argmax(errors))
        positions = self._labelled(np.arange(size, dtype=float))
        try:
            if isinstance(component, int | np.integer):
                return range(size)[component]
            labels = component if isinstance(component, dict) else {positions.dims[0]: component}
            return int(positions.sel(labels).item())
        except (IndexError, KeyError, ValueError):
            raise ValueError(
                f"component={shown(component)} does not pick one of the {size} components of a "
                f"QoI with dimensions {positions.dims}"
            ) from None

    def _component_name(self, position: int) -> str:
        mean = self.mean
        places = zip(mean.dims, np.unravel_index(position, mean.shape or (1,)), strict=False)
        return ", ".join(f"{dim}={mean[dim].values[at]}" for dim, at in places)

    def advice(self) -> Advice:
        """Say what the hierarchy gained, how much bias may be left, and what to try next.

        Returns
        -------
        Advice
            It prints as text, and has the fields `mean_rate`, `variance_rate`, `cost_rate`, `bias`,
            `gain` and `remarks`. Figures that the run cannot know are NaN.

        Examples
        --------
        >>> result.advice().gain  # a single level has nothing to be compared with
        nan
        """
        return advise(self._record, self._estimate)

    @property
    def trace(self) -> pd.DataFrame:
        """A `DataFrame` of which worker served which level when.

        In a long run, old spans are merged. The totals in its `attrs` are exact.
        """
        trace = self._record.trace
        table = pd.DataFrame(trace.spans(), columns=list(COLUMNS))
        table = table.astype({"worker": int, "level": int, "burn_in": bool})
        totals = {k: v for k, v in vars(trace).items() if isinstance(v, int | float)}
        table.attrs.update(totals, seconds=self._record.seconds)
        return table


def _resampled(draws: xr.Dataset) -> xr.Dataset:
    weights, kept = draws["weight"].values, draws.drop_vars("weight")
    return kept.copy(data={name: resampled(array.values, weights) for name, array in kept.items()})
