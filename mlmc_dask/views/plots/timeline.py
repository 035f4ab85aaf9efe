"""The paper's timeline: workers against time, with evaluations by level, burn-in and waiting."""

from __future__ import annotations

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.patches import Patch

from ...checks import Array, as_array
from ...results.findings import Findings
from ..report.style import BURN_IN_COLOUR, TIMELINE_BAR, WAITING_COLOUR, level_colour, time_unit
from .canvas import Canvas, NothingToDraw, canvas, legend, styled

_LOAD_SLICES = 120


def timeline(result: Findings, between: tuple[float, float] | None = None) -> Canvas:
    """`between` is a first and a last time, in seconds since the run began."""
    trace, names = result.trace, result._record.names
    window = _window(between) or (0.0, max([trace.attrs["seconds"], *trace["end"]]))
    spans = trace[
        (trace["end"] > np.maximum(window[0], trace["start"])) & (trace["start"] < window[1])
    ]
    if spans.empty:
        raise NothingToDraw("No model was evaluated " + ("in that time." if between else "yet."))
    unit, length = time_unit(window[1] - window[0])
    first, last = window[0] / length, window[1] / length
    row, level, burn_in = (spans[name].to_numpy() for name in ("worker", "level", "burn_in"))
    start, end, model = (
        spans[name].to_numpy() / length for name in ("start", "end", "model_seconds")
    )
    share = np.minimum(model / (end - start), 1)

    workers = int(trace["worker"].max()) + 1
    height = float(np.clip(0.3 * workers, 0.8, 5.5))
    figure = canvas(10, height + 2.4)
    lanes, load = map(styled, figure.subplots(2, sharex=True, height_ratios=(height, 1.1)))
    _boxes(lanes, "burn-in", row[burn_in], start[burn_in], end[burn_in], 1.0, BURN_IN_COLOUR)
    _boxes(lanes, "waiting", np.arange(workers), first, last, TIMELINE_BAR, WAITING_COLOUR)
    edges = np.linspace(first, last, _LOAD_SLICES + 1)
    below = np.zeros(_LOAD_SLICES)
    keys = []
    for k in np.unique(level):
        mine, colour = level == k, level_colour(k)
        _boxes(
            lanes,
            f"level-{k}",
            row[mine],
            start[mine],
            end[mine],
            TIMELINE_BAR * share[mine],
            colour,
        )
        done = np.clip(edges[:, None], start[mine], end[mine]) @ share[mine]
        above = below + np.diff(done) / np.diff(edges)
        load.stairs(above, edges, baseline=below, fill=True, color=colour, lw=0)
        below = above
        keys.append(Patch(color=colour, label=f"level {names[k]}"))

    lanes.set(xlim=(first, last), ylim=(workers - 0.5, -0.5), ylabel="worker")
    load.set(ylim=(0, 1.05 * workers), xlabel=f"time [{unit}]", ylabel="workers in\nthe model")
    for axes in (lanes, load):
        axes.locator_params(axis="y", integer=True, min_n_ticks=1)
    lanes.set_title(_shares(trace.attrs), size="medium")
    keys += [Patch(color=BURN_IN_COLOUR, label="burn-in")] if burn_in.any() else []
    legend(figure, [*keys, Patch(color=WAITING_COLOUR, label="waiting, overhead")])
    figure.align_ylabels()
    return figure


def _window(between: tuple[float, float] | None) -> tuple[float, float] | None:
    if between is None:
        return None
    times = as_array(between, "between")
    if times.shape != (2,) or times[0] >= times[1]:
        raise ValueError(f"between={between} must be a first and a later last time, in seconds")
    return times[0], times[1]


def _boxes(
    axes: Axes,
    name: str,
    row: np.ndarray,
    start: Array | float,
    end: Array | float,
    height: Array | float,
    colour: str,
) -> None:
    left, right, top, bottom = np.broadcast_arrays(start, end, row - height / 2, row + height / 2)
    corners = np.array([[left, top], [right, top], [right, bottom], [left, bottom]])
    boxes = PolyCollection(list(corners.transpose(2, 0, 1)), fc=colour, lw=0, gid=name)
    boxes.set_antialiased(False)  # or the seams between boxes would look like waiting
    axes.add_collection(boxes)


def _shares(totals: dict) -> str:
    available, model = totals["worker_seconds"], totals["model_seconds"]
    if not available or not model:
        return ""
    return (
        f"Models took {min(model / available, 1):.0%} of the workers' time over the whole run; "
        f"{totals['burn_in_seconds'] / model:.0%} of that was burn-in"
    )
