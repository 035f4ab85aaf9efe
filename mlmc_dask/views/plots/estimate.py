"""The estimate of the QoI, in the form that suits its shape."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr
from matplotlib import colormaps
from matplotlib.axis import Axis
from matplotlib.dates import ConciseDateFormatter

from ...checks import Array, shown
from ...results.findings import Findings
from ..report.style import level_colour, with_error
from .canvas import Canvas, NothingToDraw, canvas, label, legend, name_ticks, panels, styled

_MOST_PANELS = 6
_MOST_ERROR_BARS = 150
_INK, _BAND = "#1d2228", level_colour(0)
_UNKNOWN = "unknown: the chains are stuck or have not mixed"


def estimate(result: Findings, select: Mapping[str, Any] | None = None) -> Canvas:
    """`select` picks a part of the QoI by its labels, as xarray's `sel` does."""
    mean = result.mean
    positions = _selected(mean.copy(data=np.arange(mean.size).reshape(mean.shape)), select)
    if not np.isfinite(mean.values).any():
        raise NothingToDraw("There is no estimate yet: some level has no samples.")
    positions = positions.squeeze()
    positions = positions.isel({dim: positions.sizes[dim] // 2 for dim in positions.dims[:-2]})
    with np.errstate(invalid="ignore"):  # noise can take the variance below zero
        fields = [mean.values, np.sqrt(result.variance.values), result.stderr.values]
    values = [np.ravel(field)[positions.values] for field in fields]
    if positions.ndim == 2:
        figure = _images(positions, *values)
    elif positions.size > _MOST_PANELS:
        figure = _curve(positions, *values)
    else:
        return _partial_sums(result, positions.values.ravel(), *map(np.ravel, values))
    middle = np.unravel_index(positions.values.flat[0], mean.shape)
    cut = [
        f"{dim} = {mean[dim].values[at]}"
        for dim, at in zip(mean.dims, middle, strict=True)
        if dim not in positions.dims and mean.sizes[dim] > 1
    ]
    if cut or (positions.ndim == 2 and mean.name):
        figure.suptitle(label(" at ".join([_title(mean), *filter(None, [", ".join(cut)])]), 90))
    return figure


def _selected(positions: xr.DataArray, select: Mapping[str, Any] | None) -> xr.DataArray:
    try:
        chosen = positions.sel(select)
    except (KeyError, IndexError, ValueError, TypeError):
        chosen = None
    if chosen is None or not chosen.size:
        raise ValueError(
            f"select={shown(select)} picks nothing of a QoI with dimensions {positions.dims}: "
            "give a dict from dimensions to labels, lists or slices"
        )
    return chosen


def _title(array: xr.DataArray) -> str:
    name = array.attrs.get("long_name", array.name or "QoI")
    return f"{name} [{array.attrs['units']}]" if "units" in array.attrs else str(name)


def _partial_sums(
    result: Findings, positions: np.ndarray, means: Array, spreads: Array, errors: Array
) -> Canvas:
    """A panel for each component, as their scales may differ."""
    names, whole = result._record.names, result.mean
    sums = result.terms["running_sum"].values.reshape(len(names), -1)
    figure, grid = panels(len(positions), 3, (3.4, 2.7))
    last = len(names) - 1
    for axes, position, mean, spread, error in zip(
        grid, positions, means, spreads, errors, strict=True
    ):
        axes.plot(sums[:, position], color="0.6", lw=1, zorder=2)
        colours = [level_colour(level) for level in range(len(names))]
        axes.scatter(range(len(names)), sums[:, position], c=colours, zorder=4)
        if np.isfinite(error):
            axes.axhspan(mean - 2 * error, mean + 2 * error, color="0.5", alpha=0.15, lw=0)
            axes.errorbar(last, mean, 2 * error, color=_INK, capsize=4, zorder=3)
        axes.use_sticky_edges = False
        axes.margins(y=0.15)
        name = whole[whole.dims[0]].values[position] if whole.ndim == 1 else None
        heading = (
            name if isinstance(name, str) else result._component_name(position).replace("=", " ")
        )
        axes.set_ylabel(label(heading or _title(whole), 26))
        width = f"\nposterior std {spread:.3g}" if np.isfinite(spread) else ""
        axes.set_title(with_error(mean, error) + width, size="medium")
        axes.set(xlim=(-0.4, last + 0.4), xlabel="sum of the terms up to level")
        name_ticks(axes.xaxis, names)
    note = "Bands are ± 2 standard errors." if np.isfinite(errors).any() else f"Errors {_UNKNOWN}."
    figure.supxlabel(note, size="small")
    return figure


def _curve(positions: xr.DataArray, mean: Array, spread: Array, error: Array) -> Canvas:
    figure = canvas(9, 5)
    top, bottom = map(styled, figure.subplots(2, sharex=True, height_ratios=(3, 1)))
    dim = positions.dims[0]
    x = _places(positions, dim, bottom.xaxis)
    error = np.where(np.isfinite(error), error, np.nan)
    continuous = dim in positions.coords and positions[dim].dtype.kind in "fM"
    wide, narrow = "± 1 posterior std", "± 2 standard errors"
    if continuous or mean.size > _MOST_ERROR_BARS:
        order = np.argsort(x)
        x, mean, spread, error = x[order], mean[order], spread[order], error[order]
        top.fill_between(x, mean - spread, mean + spread, fc=_BAND, alpha=0.18, label=wide)
        top.fill_between(x, mean - 2 * error, mean + 2 * error, fc=_BAND, alpha=0.6, label=narrow)
        top.plot(x, mean, color=_INK, lw=1, label="mean")
        bottom.plot(x, error, color=_BAND)
    else:
        thickness = min(8, 350 / mean.size)
        top.vlines(x, mean - spread, mean + spread, _BAND, lw=thickness, alpha=0.25, label=wide)
        top.vlines(x, mean - 2 * error, mean + 2 * error, _BAND, lw=thickness, label=narrow)
        top.plot(x, mean, "o", color=_INK, ms=min(4, thickness * 0.7), label="mean")
        bottom.plot(x, error, "o", color=_BAND, ms=3)
    if np.isnan(error).all():
        bottom.text(0.5, 0.5, _UNKNOWN, ha="center", transform=bottom.transAxes)
        bottom.set_yticks([])
    else:
        bottom.set_ylim(0, 1.15 * float(np.nanmax(error)) or 1)
    top.set_ylabel(label(_title(positions)))
    bottom.set(xlabel=label(dim), ylabel="standard error")
    legend(figure, top.get_legend_handles_labels()[0][::-1])
    return figure


def _images(positions: xr.DataArray, mean: Array, spread: Array, error: Array) -> Canvas:
    figure, grid = panels(3, 3, (3.7, 2.7))
    titles = ("Posterior mean", "Posterior standard deviation", "Standard error of the mean")
    rows, columns = positions.dims
    for axes, title, field in zip(grid, titles, (mean, spread, error), strict=True):
        x, y = _places(positions, columns, axes.xaxis), _places(positions, rows, axes.yaxis)
        values = np.ma.masked_invalid(field[np.ix_(np.argsort(y), np.argsort(x))])
        colours = colormaps["viridis" if field is mean else "magma"].with_extremes(bad="0.8")
        image = axes.pcolormesh(np.sort(x), np.sort(y), values, cmap=colours, rasterized=True)
        if values.count():
            figure.colorbar(image).ax.tick_params(labelsize="small")
        else:
            axes.text(0.5, 0.5, "unknown", ha="center", transform=axes.transAxes)
        axes.set_title(title, size="medium")
        axes.set_xlabel(label(columns))
    grid[0].set_ylabel(label(rows))
    if not np.isfinite([mean, spread, error]).all():
        figure.supxlabel("Grey: no estimate yet. Take more samples.", size="small")
    return figure


def _places(positions: xr.DataArray, dim: Any, axis: Axis) -> np.ndarray:
    """Where a dimension's entries go on an axis. Those that are no numbers are spaced evenly."""
    values = positions[dim].values
    if values.dtype.kind in "iufM" and np.isfinite(values).all():
        axis.update_units(values)
        if values.dtype.kind == "M":
            axis.set_major_formatter(ConciseDateFormatter(axis.get_major_locator()))
        elif values.dtype.kind != "f":
            axis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]
        return values
    name_ticks(axis, list(values))
    return np.arange(len(values))
