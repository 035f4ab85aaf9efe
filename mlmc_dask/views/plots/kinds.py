"""The plots of a result. They are figures of their own, which pyplot does not know of."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from typing import Any

from matplotlib.figure import Figure

from ...checks import as_choice, suggestion
from ...results.findings import Findings
from .canvas import Canvas, NothingToDraw, notice
from .draws import corrections, marginals, traces
from .estimate import estimate
from .fit import fit
from .levels import levels
from .pairs import pairs
from .timeline import timeline

_KINDS: dict[str, Callable[..., Canvas]] = {
    "estimate": estimate,
    "pairs": pairs,
    "fit": fit,
    "traces": traces,
    "marginals": marginals,
    "corrections": corrections,
    "levels": levels,
    "timeline": timeline,
}


def plot(result: Findings, kind: str = "estimate", **options: Any) -> Figure:
    """Where the run has nothing of that kind to show, the figure says why."""
    try:
        return drawn(result, kind, **options)
    except NothingToDraw as reason:
        return notice(str(reason))


def drawn(result: Findings, kind: str, /, **options: Any) -> Canvas:
    draw = _KINDS[as_choice(kind, "kind", _KINDS)]
    known = list(inspect.signature(draw).parameters)[1:]
    for name in options:
        if name not in known:
            raise TypeError(
                f"{name} is no option of the plot {kind!r}{suggestion(name, known)}: "
                f"it takes {', '.join(known)}"
            )
    return draw(result, **options)
