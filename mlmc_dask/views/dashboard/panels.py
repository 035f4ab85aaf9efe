"""The parts of the dashboard page: the table of levels, the timeline and the estimate."""

from __future__ import annotations

from typing import Any, Protocol

import numpy as np
from bokeh.layouts import column
from bokeh.models import ColumnDataSource, DataRange1d, HoverTool, Range1d
from bokeh.models.widgets.markups import Div
from bokeh.plotting import figure

from ..report.status import Status, levels_table
from ..report.style import (
    BURN_IN_COLOUR,
    TIMELINE_BAR,
    WAITING_COLOUR,
    framed,
    level_colour,
    text,
    time_unit,
)

# Where there is room, fixed columns keep the table still while its numbers change. In a narrow
# pane of JupyterLab, the steps and the bar for the busy share give way.
_TABLE_STYLE = """
.bk-clearfix {width: 100%}
table {width: 100%}
@media (min-width: 1100px) {
  table {table-layout: fixed !important}
  th:nth-child(2), th:nth-child(3) {width: 13em}
  th:nth-child(6) {width: 8em}
}
@media (max-width: 900px) {
  tr > :nth-child(3), td:nth-child(6) .bar {display: none !important}
  td, th {padding-inline: .3em !important}
  .bar {max-width: 4em}
  table {font-size: .88em !important}
}
"""


class Panel(Protocol):
    root: Any

    def update(self, status: Status) -> None: ...


class LevelsPanel:
    def __init__(self) -> None:
        self.root = Div(
            name="levels",
            disable_math=True,
            sizing_mode="stretch_width",
            margin=(0, 5),
            stylesheets=[_TABLE_STYLE],
        )

    def update(self, status: Status) -> None:
        self.root.text = framed(levels_table(status))


class TimelinePanel:
    def __init__(self) -> None:
        self._spans: list[list[float]] | None = None
        self._rows = 0
        self._lanes, self._burn_in, self._bars = (
            ColumnDataSource({key: [] for key in keys}, name=name)
            for name, keys in {
                "lanes": ("worker", "end"),
                "burn-in": ("worker", "start", "end"),
                "timeline": ("worker", "start", "end", "height", "share", "colour", "level"),
            }.items()
        )
        plot = self._plot = _figure("worker", y_range=Range1d(start=0.5, end=-0.5))
        plot.grid.visible = False
        plot.yaxis.ticker.update(min_interval=1, num_minor_ticks=0, desired_num_ticks=8)
        span = {"y": "worker", "left": "start", "right": "end", "line_color": None}
        plot.hbar(**span, height=1, fill_color=BURN_IN_COLOUR, source=self._burn_in)
        lane = span | {"left": 0}
        plot.hbar(**lane, height=TIMELINE_BAR, fill_color=WAITING_COLOUR, source=self._lanes)
        bars = plot.hbar(**span, height="height", fill_color="colour", source=self._bars)
        hints = [("level", "@level"), ("worker", "@worker"), ("in the model", "@share{0%}")]
        plot.add_tools(HoverTool(renderers=[bars], tooltips=hints))
        self._key = Div(disable_math=True, sizing_mode="stretch_width", margin=(0, 5))
        self.root = column(self._key, plot, sizing_mode="stretch_both", styles={"flex-grow": "3"})

    def update(self, status: Status) -> None:
        names = [level["level"] for level in status["levels"]]
        keys = [(f"level {name}", level_colour(k)) for k, name in enumerate(names)]
        keys += [("burn-in", BURN_IN_COLOUR), ("waiting, or not yet reported", WAITING_COLOUR)]
        self._key.text = _caption("Timeline", keys)
        if status["timeline"] == self._spans:
            return
        self._spans = status["timeline"]
        spans = np.array(self._spans, float).reshape(-1, 6)
        spans = spans[spans[:, 4] > spans[:, 3]]
        unit, length = time_unit(status["seconds"])
        worker, level, burn_in = spans[:, :3].T.astype(np.int32)
        start, end, model = spans[:, 3:].T / length
        share = np.minimum(model / (end - start), 1)
        place = {"worker": worker, "start": start, "end": end}
        self._burn_in.data = {key: values[burn_in > 0] for key, values in place.items()}
        self._bars.data = place | {
            "height": TIMELINE_BAR * share,
            "share": share,
            "colour": [level_colour(k) for k in level],
            "level": [names[k] for k in level],
        }
        rows = max(
            1, sum(one["workers"] for one in status["levels"]), int(worker.max(initial=0)) + 1
        )
        self._lanes.data = {
            "worker": np.arange(rows),
            "end": np.full(rows, status["seconds"] / length),
        }
        self._plot.xaxis.axis_label = f"time [{unit}]"
        if rows != self._rows:  # and otherwise leave the user's zoom alone
            self._rows = rows
            self._plot.y_range.update(start=rows - 0.5, end=-0.5, reset_start=rows - 0.5)


class EstimatePanel:
    def __init__(self) -> None:
        self._history: list[list[float]] | None = None
        keys = ("time", "mean", "error", "low", "high")
        self._source = ColumnDataSource({key: [] for key in keys}, name="estimate")
        plot = self._plot = _figure("mean", y_range=DataRange1d())
        plot.xgrid.visible = False
        plot.yaxis.ticker.desired_num_ticks = 4
        colour = level_colour(0)
        plot.varea("time", "low", "high", color=colour, alpha=0.25, source=self._source)
        line = plot.line("time", "mean", color=colour, line_width=2, source=self._source)
        plot.scatter("time", "mean", color=colour, size=4, source=self._source)
        hints = [("mean", "@mean{%.6g}"), ("standard error", "@error{%.2g}")]
        formats: Any = {"@mean": "printf", "@error": "printf"}
        plot.add_tools(
            HoverTool(renderers=[line], tooltips=hints, formatters=formats, mode="vline")
        )
        self._key = Div(disable_math=True, sizing_mode="stretch_width", margin=(0, 5))
        self.root = column(self._key, plot, sizing_mode="stretch_both", styles={"flex-grow": "2"})

    def update(self, status: Status) -> None:
        history, colour = status["estimates"], level_colour(0)
        keys = [(status["component_name"], colour), ("± 2 standard errors", f"{colour}40")]
        title = "Estimate" if history else "No estimate until every level has samples"
        self._key.text = _caption(title, keys if history else [])
        self._plot.visible = bool(history)
        if history == self._history:
            return
        self._history = history
        time, mean, error = np.array(history, float).reshape(-1, 3).T
        unit, length = time_unit(status["seconds"])
        band = {"low": mean - 2 * error, "high": mean + 2 * error}
        self._source.data = {"time": time / length, "mean": mean, "error": error, **band}
        self._plot.xaxis.axis_label = f"time [{unit}]"


def _figure(y_label: str, y_range: Any) -> Any:
    plot: Any = figure(
        x_range=DataRange1d(start=0, range_padding=0.005),
        y_range=y_range,
        y_axis_label=y_label,
        tools="xpan,xwheel_zoom,reset",
        sizing_mode="stretch_both",
        min_height=140,
        min_border_left=70,
        outline_line_color=None,
    )
    plot.toolbar.autohide = True
    plot.axis.axis_label_text_font_style = "normal"
    plot.axis.minor_tick_line_color = None
    return plot


def _caption(title: str, keys: list[tuple[str, str]]) -> str:
    dots = "".join(
        f'<span class="dot" style="margin-left:1.5em;background:{colour}"></span>{text(name)}'
        for name, colour in keys
    )
    return framed(f"<b>{title}</b>{dots}")
