"""The dashboard's documents. Each follows one run, and lives as long as its browser tab."""

from __future__ import annotations

import json
from collections.abc import Callable
from functools import partial
from typing import Any

from bokeh.document import Document
from bokeh.layouts import column
from bokeh.models.widgets.inputs import Select
from bokeh.models.widgets.markups import Div
from distributed.dashboard.components.scheduler import BOKEH_THEME, env

from ...runtime.names import PREFIX, STATUS_SUFFIX
from ..report.status import Status, headline, waiting_note
from ..report.style import duration, framed, paragraph
from .panels import EstimatePanel, LevelsPanel, Panel, TimelinePanel

# Often, so as to catch a run's last status before it is removed. Looking costs next to nothing.
_LOOK_MILLISECONDS = 100
_NO_RUN = "No run is using this cluster. One that ml.sample or ml.submit starts will show up here."


def live_runs(scheduler: Any) -> dict[str, str]:
    """Each run's status as JSON, oldest run first."""
    return {
        name.removeprefix(PREFIX).removesuffix(STATUS_SUFFIX): variable["value"]
        for name, variable in scheduler.extensions["variables"].variables.items()
        if isinstance(name, str) and name.startswith(PREFIX) and name.endswith(STATUS_SUFFIX)
    }


class View:
    """Shows the newest run, or the one chosen. An ended run stays until another one begins."""

    def __init__(self, scheduler: Any, panels: list[Panel]) -> None:
        self._scheduler, self._panels = scheduler, panels
        self._runs: list[str] = []
        self._shown: tuple[str, str | None] | None = None  # the run, and its JSON while it lives
        self._status: Status | None = None
        self._heading = Div(
            name="heading",
            text=framed(paragraph(_NO_RUN)),
            disable_math=True,
            margin=(5, 5, 0, 5),
            sizing_mode="stretch_width",
        )
        self._choice = Select(name="choice", title="Runs on this cluster", visible=False)
        self._choice.on_change("value", lambda attr, old, new: self._show(live_runs(scheduler)))
        for panel in panels:
            panel.root.visible = False
        roots = [panel.root for panel in panels]
        self.root = column(self._choice, self._heading, *roots, sizing_mode="stretch_both")

    def update(self) -> None:
        live, chosen = live_runs(self._scheduler), self._choice.value
        new = [run for run in live if run not in self._runs]
        if new and chosen not in live:
            chosen = new[-1]
        self._runs = list(live)
        options = [(run, f"Run {run}") for run in live]
        options += [(chosen, f"Run {chosen} (ended)")] if chosen and chosen not in live else []
        if options != self._choice.options:
            self._choice.update(options=options, visible=len(options) > 1)
        self._choice.value = chosen
        self._show(live)

    def _show(self, live: dict[str, str]) -> None:
        run = self._choice.value
        if not run or self._shown == (run, live.get(run)):
            return
        self._shown = (run, live.get(run))
        if run in live:
            status = self._status = json.loads(live[run])
            self._heading.text = framed(f"<p>{headline(status)}</p>", waiting_note(status))
            for panel in self._panels:
                panel.update(status)
                panel.root.visible = True
        elif self._status is not None:
            seconds = duration(self._status["seconds"])
            self._heading.text = framed(
                f"<p><b>The run has ended.</b> This is its last report, from {seconds} in.</p>"
            )


def _document(kinds: list[Callable[[], Panel]], scheduler: Any, extra: Any, doc: Document) -> None:
    view = View(scheduler, [kind() for kind in kinds])
    view.update()
    doc.title = "Dask: Levels"
    doc.theme = BOKEH_THEME
    doc.add_root(view.root)
    doc.add_periodic_callback(view.update, _LOOK_MILLISECONDS)


def whole_page(scheduler: Any, extra: dict[str, Any], doc: Document) -> None:
    _document([LevelsPanel, TimelinePanel, EstimatePanel], scheduler, extra, doc)
    doc.template = env.get_template("simple.html")
    doc.template_variables.update(extra)


INDIVIDUAL_PLOTS = {
    "individual-levels": partial(_document, [LevelsPanel]),
    "individual-levels-timeline": partial(_document, [TimelinePanel]),
    "individual-levels-estimate": partial(_document, [EstimatePanel]),
}
