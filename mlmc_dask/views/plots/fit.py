"""The data against what the posterior predicts for them."""

from __future__ import annotations

import textwrap
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from ...checks import Array, shown
from ...control.misfit import MISFIT
from ...levels.likelihoods.measurements import Measurements
from ...results.findings import Findings
from ...results.fit import Fit
from .canvas import Canvas, NothingToDraw, canvas, label, legend, name_ticks, styled

_DRAWS = 1000
_MOST_SERIES = 4
_BAND = (0.025, 0.5, 0.975)
_BLUE = "#1f77b4"


def fit(result: Findings, series: Any = None) -> Canvas:
    """`series` picks columns of the data, by label or position. Default: the first four."""
    found = Fit.of(result, _DRAWS)
    if found is None:
        raise NothingToDraw(
            "There is no fit to show: that takes draws of an InverseProblem in a list of levels."
        )
    observed, names = found.measurements.observed, found.measurements.series_names.tolist()
    chosen = _chosen(series, names)
    figure = canvas(max(6.5, 3.8 * len(chosen)), 4.8)
    grid = figure.subplots(2, len(chosen), sharex="col", squeeze=False, height_ratios=[3, 1])
    model, residuals = (_band(values) for values in (found.predictions, found.residuals))
    noisy = None if found.replicates is None else _band(found.replicates)
    (steps, columns), (places, axis) = observed.places, _first_axis(found.measurements)
    for column, above, below in zip(chosen, *grid, strict=True):
        own = np.flatnonzero(columns == column)
        x = steps[own] if places.dtype.kind in "US" else places[steps[own]]
        own, x = own[x.argsort(kind="stable")], np.sort(x)
        size = 4 if own.size < 200 else 1.5
        if noisy is not None:
            _shade(above, x, noisy[:, own], 0.15, "95% of new data")
        _shade(above, x, model[:, own], 0.4, "95% of predictions")
        above.plot(x, model[1, own], color=_BLUE, linewidth=1)
        above.plot(x, observed.values[own], "o", color="black", markersize=size, label="data")
        below.axhline(0, color="grey", linewidth=0.8)
        if found.measurements.likelihood is not None:
            below.axhspan(-2, 2, color="grey", alpha=0.12, linewidth=0)
        below.plot(x, residuals[1, own], "o", color="black", markersize=0.75 * size)
        styled(above).set_title(label(names[column]) if len(names) > 1 else "", fontsize="medium")
        styled(below).set_xlabel(label(axis))
        if places.dtype.kind in "iuf":
            below.locator_params(axis="x", nbins=5, integer=places.dtype.kind != "f")
        if places.dtype.kind in "US":
            name_ticks(below.xaxis, places.tolist())
    grid[0, 0].set_ylabel(label(observed.labels.name or "data"))
    grid[1, 0].set_ylabel("residual / noise" if found.measurements.likelihood else "residual")
    legend(figure, grid[0, 0].get_legend_handles_labels()[0])
    notes = [result._record.diagnoses.get(MISFIT, "").partition(" See ")[0]]
    notes += [f"The first {len(chosen)} of {len(names)} series."] * (
        series is None and len(names) > len(chosen)
    )
    figure.suptitle(textwrap.fill(" ".join(notes).strip(), 75), fontsize="medium")
    return figure


def _band(values: Array) -> Array:
    return np.quantile(values, _BAND, axis=(0, 1))


def _shade(axes: Axes, x: np.ndarray, band: Array, alpha: float, name: str) -> None:
    if x.size > 3:
        axes.fill_between(x, band[0], band[2], color=_BLUE, alpha=alpha, linewidth=0, label=name)
    else:
        axes.vlines(x, band[0], band[2], color=_BLUE, alpha=alpha, linewidth=10, label=name)


def _chosen(series: Any, names: list[Any]) -> list[int]:
    if series is None:
        return list(range(min(len(names), _MOST_SERIES)))
    chosen = []
    for one in series if isinstance(series, list | tuple | range) else [series]:
        if one not in names and one not in range(len(names)):
            raise ValueError(f"series has {one!r}, but the data have {shown(names)}")
        chosen.append(names.index(one) if one in names else one)
    if not chosen:
        raise ValueError("series is empty: name at least one")
    return chosen


def _first_axis(measurements: Measurements) -> tuple[np.ndarray, str]:
    labels = measurements.observed.labels
    for dim, length in zip(labels.dims, labels.shape, strict=True):
        if length > 1 and dim in labels.coords:
            return labels.coords[dim][1], dim
        if length > 1:
            return np.arange(length), "datum"
    return np.arange(1), "datum"
