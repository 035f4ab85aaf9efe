"""The paper's figures: samples by level on the map, correction arrows, and series at the buoys."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from .data import Buoy, Event, tohoku
from .solver import Series
from .solver.basin import Array

if TYPE_CHECKING:  # workers load this module too, and have no use for Matplotlib
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure, SubFigure

    from mlmc_dask import Result

_COLOURS = "#0072b2", "#e69f00", "#009e73", "#cc79a7"
_ARROW_SCALE = 0.15  # as in the paper
_MOST_POINTS, _MOST_ARROWS = 2000, 400
_RECORD_HEIGHT = 2.8  # inches


def plot_inversion(result: "Result", event: Event | None = None) -> "Figure":
    """Each level's samples on the map, and the corrections between levels.

    A sample is drawn where it puts the epicentre. Dashed lines mark the telescoping sum up to that
    level. An arrow leads from a coarse proposal towards the fine state that rejected it.
    Buoys that were read from files are shown below, as by `plot_records`.
    """
    from matplotlib.figure import Figure

    event = event or tohoku()
    used = [int(k) for k in result.terms["level"].values if k not in result.settings["skipped"]]
    draws = [result.draws(level) for level in used]
    sums = result.terms["mean"].values[used].cumsum(axis=0)
    recorded = [buoy for buoy in event.buoys if buoy.series is not None]
    extra = _RECORD_HEIGHT * -(-len(recorded) // len(draws))
    figure = Figure(figsize=(4.2 * len(draws), 8.4 + extra), layout="constrained")
    maps: Figure | SubFigure = figure
    if recorded:
        parts = figure.add_gridspec(2, height_ratios=[8.4, extra])
        maps = figure.add_subfigure(parts[0])
        _records(figure.add_subfigure(parts[1]), event, recorded, len(draws))
    above, below = maps.subplots(2, len(draws), squeeze=False)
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
        axes.set_title(f"Level {used[level]}: mean ({mean[0]:.1f}, {mean[1]:.1f}) km")
        if level:
            _map(below[level], event, view)
            _corrections(below[level], samples["coarse_theta"].values, theta, colour)
            below[level].set_title(
                f"From level {used[level - 1]} to {used[level]} (arrows × {_ARROW_SCALE})"
            )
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


def plot_records(event: Event) -> "Figure":
    """Show each buoy's record without the tide, and the peak that was picked from it.

    The span that was searched is shaded. Bad readings that were dropped are crosses, which lie on
    the panel's edge if they are beyond it.

    Parameters
    ----------
    event
        One from `event_from_files`.

    Returns
    -------
    matplotlib.figure.Figure
        With a panel for each buoy.

    Examples
    --------
    >>> plot_records(event).savefig("records.png")  # doctest: +SKIP
    """
    from matplotlib.figure import Figure

    recorded = [buoy for buoy in event.buoys if buoy.series is not None]
    if not recorded:
        raise ValueError(f"{event.name} has peaks but no records; read them with event_from_files")
    columns = int(np.ceil(np.sqrt(len(recorded) / 4)))
    size = 9 * columns**0.5, 0.4 + _RECORD_HEIGHT * -(-len(recorded) // columns)
    figure = Figure(figsize=size, layout="constrained")
    _records(figure, event, recorded, columns)
    return figure


def _records(figure: "Figure | SubFigure", event: Event, buoys: list[Buoy], columns: int) -> None:
    rows = -(-len(buoys) // columns)
    for number, buoy in enumerate(buoys, 1):
        axes = figure.add_subplot(rows, min(columns, len(buoys)), number)
        _record(axes, buoy)
        axes.set_xlabel(f"minutes after {event.start:%Y-%m-%d %H:%M:%S} UTC")


def _record(axes: "Axes", buoy: Buoy) -> None:
    assert buoy.series is not None
    times, heights = buoy.series
    axes.plot(times / 60, heights, ".-", color="0.35", markersize=3, linewidth=0.8)
    axes.plot(buoy.peak_time / 60, buoy.peak_height, "*", color=_COLOURS[0], markersize=12)
    begin, end = buoy.searched or buoy.window
    axes.axvspan(begin / 60, end / 60, color=_COLOURS[0], alpha=0.1, linewidth=0, label="searched")
    axes.set(xlim=axes.get_xlim(), ylim=axes.get_ylim(), ylabel="surface (m)")
    if buoy.dropped is not None and (count := buoy.dropped.times.size):
        shown = buoy.dropped.times / 60, np.clip(buoy.dropped.heights, *axes.get_ylim())
        axes.plot(*shown, "x", color="#d55e00", clip_on=False, label=f"{count} dropped")
    axes.set_title(f"Buoy {buoy.name}: {buoy.peak_height:.3f} m at {buoy.peak_time / 60:.1f} min")
    axes.legend(frameon=False, fontsize="small")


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
