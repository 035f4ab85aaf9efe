"""How variance, mean, cost and samples change from level to level."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import LogLocator, NullFormatter

from ...checks import Array
from ...results.findings import Findings
from ..report.style import level_colour
from .canvas import Canvas, NothingToDraw, label, name_ticks, panels


def levels(result: Findings, component: Any = None) -> Canvas:
    """`component` is as in `Findings.summary`: by default, the one with the largest error."""
    table = result.summary(component)
    if not table["samples"].any():
        raise NothingToDraw("There are no samples yet.")
    figure, grid = panels(4, 4, (2.7, 2.7))
    variance, mean, cost, samples = grid
    # The terms of a multi-index run lie on no one line.
    joined = isinstance(result._record.names[0], int)

    def column(name: str) -> Array:
        return table[name].to_numpy(float)

    _points(variance, "Variance of a term", column("variance"), joined)
    _points(mean, "|Mean| of a term", np.abs(column("mean")), joined)
    _compare(mean, column("stderr"), "standard error")
    _points(cost, "Seconds per evaluation", column("cost"), joined)
    _points(samples, "Samples", column("samples"), joined)
    _compare(samples, column("ess"), "effective")
    for axes in grid:
        axes.set(xlabel="level", xlim=(-0.4, len(table) - 0.6))
        name_ticks(axes.xaxis, list(table.index))
        _scale(axes)
    if result.mean.size > 1:
        figure.suptitle(label(f"At {table.attrs['component']}", 90), size="medium")
    return figure


def _positive(values: Array) -> Array:
    return np.where(np.isfinite(values) & (values > 0), values, np.nan)


def _points(axes: Axes, title: str, values: Array, joined: bool) -> None:
    axes.set_title(title, size="medium")
    axes.plot(_positive(values), color="0.6", lw=1 if joined else 0)
    colours = [level_colour(level) for level in range(len(values))]
    axes.scatter(range(len(values)), _positive(values), c=colours, zorder=3)
    for level in np.flatnonzero(values == 0).tolist():  # a logarithmic axis has no 0
        axes.text(
            level, 0.02, "0", ha="center", c=colours[level], transform=axes.get_xaxis_transform()
        )


def _compare(axes: Axes, values: Array, name: str) -> None:
    if np.isfinite(_positive(values)).any():
        axes.plot(_positive(values), "x", color="0.35", ms=5, label=name, zorder=4)
        axes.legend(
            frameon=False, loc="upper right", fontsize="small", handletextpad=0, borderaxespad=0
        )


def _scale(axes: Axes) -> None:
    values = np.concatenate([np.asarray(line.get_ydata(), float) for line in axes.lines])
    if np.isnan(values).all():
        axes.set_yticks([])
        return
    low, high = np.nanmin(values) / 2.5, np.nanmax(values) * 2.5
    if axes.get_legend() is not None:
        high *= (high / low) ** 0.1
    axes.set_ylim(low, high)
    axes.set_yscale("log")
    if high < 100 * low:
        axes.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        axes.yaxis.set_major_formatter("{x:g}")
    axes.yaxis.set_minor_formatter(NullFormatter())
    axes.grid(axis="y", alpha=0.25)
