"""The paper's figures: samples by level on the map, correction arrows, and series at the buoys."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from .data import Event, tohoku
from .solver import Series
from .solver.basin import Array

if TYPE_CHECKING:  # workers load this module too, and have no use for Matplotlib
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from mlmc_dask import Result

_COLOURS = "#0072b2", "#e69f00", "#009e73", "#cc79a7"
_ARROW_SCALE = 0.15  # as in the paper
_MOST_POINTS, _MOST_ARROWS = 2000, 400


def plot_inversion(result: "Result", event: Event | None = None) -> "Figure":
    """Each level's samples on the map, and the corrections between levels.

    A sample is drawn where it puts the epicentre. Dashed lines mark the telescoping sum up to that
    level. An arrow leads from a coarse proposal towards the fine state that rejected it.
    """
    from matplotlib.figure import Figure

    event = event or tohoku()
    draws = [result.draws(level) for level in result.terms["level"].values]
    sums = result.terms["mean"].values.cumsum(axis=0)
    figure = Figure(figsize=(4.2 * len(draws), 8.4), layout="constrained")
    above, below = figure.subplots(2, len(draws), squeeze=False)
    figure.suptitle(f"{event.name}: shift of the source")
    _overview(below[0], event, draws[-1]["theta"].values)
    view = _view(np.concatenate([level["theta"].values for level in draws]))
    for level, (samples, mean) in enumerate(zip(draws, sums, strict=True)):
        colour, axes = _COLOURS[level % len(_COLOURS)], above[level]
        theta = samples["theta"].values
        _map(axes, event, view)
        _dots(axes, theta, colour)
        axes.axvline(mean[0], color="black", linestyle="--", linewidth=0.8)
        axes.axhline(mean[1], color="black", linestyle="--", linewidth=0.8)
        axes.set_title(f"Level {level}: mean ({mean[0]:.1f}, {mean[1]:.1f}) km")
        if level:
            _map(below[level], event, view)
            _corrections(below[level], samples["coarse_theta"].values, theta, colour)
            below[level].set_title(f"From level {level - 1} to {level} (arrows × {_ARROW_SCALE})")
    return figure


def plot_series(event: Event, simulated: Mapping[str, Series]) -> "Figure":
    """Labelled results of `BuoyModel.series`, over each buoy's record and observed peak."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(9, 0.4 + 2.6 * len(event.buoys)), layout="constrained")
    panels = figure.subplots(len(event.buoys), squeeze=False, sharex=True)[:, 0]
    end = max((series.times[-1] for series in simulated.values()), default=event.end_time)
    for k, (axes, buoy) in enumerate(zip(panels, event.buoys, strict=True)):
        if buoy.series is not None:
            times, heights = buoy.series
            shown = (times >= 0) & (times <= end)
            axes.plot(times[shown] / 60, heights[shown], ".-", color="0.45", label="measured")
        for n, (label, series) in enumerate(simulated.items()):
            colour = _COLOURS[n % len(_COLOURS)]
            axes.plot(series.times / 60, series.heights[:, k], color=colour, label=label)
        axes.plot(buoy.peak_time / 60, buoy.peak_height, "k*", markersize=9, label="observed peak")
        axes.set(title=f"Buoy {buoy.name}", ylabel="surface (m)", xlim=(0, end / 60))
    panels[0].legend(frameon=False)
    panels[-1].set_xlabel(f"minutes after {event.start:%Y-%m-%d %H:%M:%S} UTC")
    return figure


def _thinned(rows: Array, most: int) -> Array:
    return rows[:: -(-len(rows) // most)]


def _dots(axes: "Axes", points: Array, colour: str, size: float = 9) -> None:
    x, y = _thinned(points, _MOST_POINTS).T
    axes.scatter(x, y, s=size, color=colour, alpha=0.7, linewidths=0)


def _view(points: Array) -> Array:
    """A square, in kilometres, around the points and the unshifted source."""
    low, high = np.minimum(points.min(axis=0), 0), np.maximum(points.max(axis=0), 0)
    half = 0.55 * max(*(high - low), 10.0)
    return ((low + high)[:, None] / 2 + [-half, half]).ravel()


def _map(axes: "Axes", event: Event, view: Array) -> None:
    west, east, south, north = view
    x, y = np.meshgrid(np.linspace(west, east, 300), np.linspace(south, north, 300))
    relief = event.relief(1e3 * x, 1e3 * y)
    deepest = max(-relief.min(), 1.0)
    extent = west, east, south, north
    axes.imshow(-relief, "Blues", vmin=0, vmax=3 * deepest, extent=extent, origin="lower")
    if relief.max() > 0:
        axes.contourf(x, y, relief, [0, np.inf], colors=["#d9d2c0"])
    axes.plot(0, 0, "+", color="red", markersize=11, markeredgewidth=2, zorder=5)
    axes.set(xlabel="east (km)", ylabel="north (km)", xlim=view[:2], ylim=view[2:])


def _overview(axes: "Axes", event: Event, theta: Array) -> None:
    _map(axes, event, np.divide(event.domain, 1e3))
    west, east, south, north = np.divide(event.shift_bounds, 1e3)
    axes.fill([west, east, east, west], [south, south, north, north], fill=False, linewidth=0.8)
    axes.annotate("prior", (east, south), (-3, 4), textcoords="offset points", ha="right")
    _dots(axes, theta, _COLOURS[2], size=2)
    for buoy in event.buoys:
        position = buoy.x / 1e3, buoy.y / 1e3
        axes.plot(*position, "k^")
        axes.annotate(buoy.name, position, (0, -13), textcoords="offset points", ha="center")
    axes.set_title("Domain, buoys and finest samples")


def _corrections(axes: "Axes", coarse: Array, fine: Array, colour: str) -> None:
    coarse, fine = _thinned(coarse, _MOST_ARROWS), _thinned(fine, _MOST_ARROWS)
    rejected = (coarse != fine).any(axis=1)
    _dots(axes, coarse, colour)
    if rejected.any():
        arrows = _ARROW_SCALE * (fine - coarse)[rejected]
        units: dict[str, Any] = {"angles": "xy", "scale_units": "xy", "scale": 1, "width": 0.003}
        axes.quiver(*coarse[rejected].T, *arrows.T, color="0.2", **units)
