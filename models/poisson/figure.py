"""The picture of a run: the true field, its estimate, and the two kinds of uncertainty."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from .forward import MEASUREMENT_AXIS

if TYPE_CHECKING:
    from matplotlib.colors import LogNorm
    from matplotlib.figure import Figure

_UNRESOLVED_COLOUR = "0.75"


def draw_fields(result: Any, truth: xr.DataArray) -> Figure:
    """Four maps from `truth` and from the `mean`, `variance` and `stderr` of a result."""
    # Imported here because workers load this package too, and never draw.
    from matplotlib import colormaps
    from matplotlib.figure import Figure
    from matplotlib.ticker import LogLocator, NullFormatter

    # A telescoping sum can fall below zero even though what it estimates cannot.
    mean, variance, stderr = (
        np.ma.masked_less_equal(np.ma.masked_invalid(np.asarray(field)), 0)
        for field in (result.mean, result.variance, result.stderr)
    )
    deviation = np.ma.sqrt(variance)
    shared = _log_scale(truth.values, mean)
    panels = [
        ("True κ and measurement points", truth.values, "viridis", shared),
        ("Posterior mean of κ", mean, "viridis", shared),
        ("Posterior standard deviation", deviation, "magma", _log_scale(deviation)),
        ("Monte Carlo error of the mean", stderr, "magma", _log_scale(stderr)),
    ]

    figure = Figure(figsize=(9, 7.6), layout="constrained")
    grid = figure.subplots(2, 2, sharex=True, sharey=True)
    for axes, (title, values, colours, scale) in zip(grid.flat, panels, strict=True):
        colour_map = colormaps[colours].with_extremes(bad=_UNRESOLVED_COLOUR)
        image = axes.pcolormesh(truth["x"], truth["y"], values, cmap=colour_map, norm=scale)
        axes.set(title=title, xlabel="x", ylabel="y", xlim=(0, 1), ylim=(0, 1), aspect="equal")
        axes.label_outer()
        bar = figure.colorbar(image, ticks=LogLocator(subs=(1, 2, 5)), format="%g", shrink=0.9)
        bar.ax.yaxis.set_minor_formatter(NullFormatter())
    grid[0, 0].scatter(*np.meshgrid(MEASUREMENT_AXIS, MEASUREMENT_AXIS), s=16, c="w", ec="k")
    if any(np.ma.is_masked(field) for field in (mean, variance, stderr)):
        figure.supxlabel(
            "Grey: no positive, finite estimate yet. Draw more samples.", size="medium"
        )
    return figure


def _log_scale(*fields: np.ndarray) -> LogNorm:
    from matplotlib.colors import LogNorm

    values = np.concatenate([np.ma.compressed(field) for field in fields])
    return LogNorm(values.min(), values.max()) if values.size else LogNorm(0.1, 1)
