"""What users get back: a run's findings, with the views of them."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from .results.findings import Findings

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Result(Findings):
    """From `sample`, `Run.result` or `open_run`. Draws are read when they are first asked for."""

    def plot(self, kind: str = "estimate", **options: Any) -> Figure:
        """One of "estimate", "traces", "marginals", "corrections", "levels" and "timeline"."""
        from .views.plots.kinds import plot

        return plot(self, kind, **options)

    def __repr__(self) -> str:
        from .views.text import as_text

        return as_text(self)

    def _repr_html_(self) -> str:
        from .views.report.page import result_html

        return result_html(self)
