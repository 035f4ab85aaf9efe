"""Figures, panels and labels for the plots."""

from __future__ import annotations

import io
import math
import textwrap
from collections.abc import Sequence
from typing import Any

from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine
from matplotlib.mathtext import MathTextParser

_SCREEN_DPI = 96
_SHARPNESS = 1.5
_MOST_TICKS = 20
_LEAST_WIDTH = 5.5  # inches, which captions need


class NothingToDraw(Exception):
    """Says why the run has nothing for a plot to show."""


class Canvas(Figure):
    """A figure that a notebook shows even if pyplot has never set up a back end."""

    @property
    def screen_width(self) -> int:
        return round(self.get_figwidth() * _SCREEN_DPI)

    def png(self) -> bytes:
        file = io.BytesIO()
        self.savefig(file, format="png", dpi=_SCREEN_DPI * _SHARPNESS, metadata={"Software": None})
        return file.getvalue()

    def _repr_png_(self) -> tuple[bytes, dict[str, int]]:
        return self.png(), {"width": self.screen_width}


def canvas(width: float, height: float) -> Canvas:
    return Canvas(figsize=(width, height), layout=ConstrainedLayoutEngine(w_pad=0.09, h_pad=0.06))


def panels(count: int, columns: int, size: tuple[float, float]) -> tuple[Canvas, list[Axes]]:
    """So many panels of about `size` inches each, in rows of equal length."""
    rows = math.ceil(count / columns)
    columns = math.ceil(count / rows)
    figure = canvas(max(columns * size[0], _LEAST_WIDTH), rows * size[1] + 0.6)
    return figure, [styled(figure.add_subplot(rows, columns, i + 1)) for i in range(count)]


def styled(axes: Axes) -> Axes:
    axes.spines[["top", "right"]].set_visible(False)
    axes.tick_params(labelsize="small")
    return axes


def notice(words: str) -> Canvas:
    figure = Canvas(figsize=(6.5, 1.2))
    figure.text(0.5, 0.5, textwrap.fill(words, 70), ha="center", va="center", parse_math=False)
    return figure


def legend(figure: Figure, handles: Sequence[Artist], title: str | None = None) -> None:
    longest = max(len(str(handle.get_label())) for handle in handles)
    fitting = int(figure.get_figwidth() / (0.55 + 0.06 * longest))
    columns = max(1, min(len(handles), fitting))
    figure.legend(
        handles=handles,
        loc="outside lower center",
        ncols=columns,
        frameon=False,
        fontsize="small",
        title=title,
        title_fontsize="small",
    )
    figure.set_figheight(figure.get_figheight() + 0.2 * (math.ceil(len(handles) / columns) - 1))


def label(words: Any, longest: int = 36) -> str:
    """A user's words as they are. Only a whole, valid formula such as `$x_0$` is typeset."""
    plain = "".join(c if c.isprintable() else " " for c in str(words))
    if _is_formula(plain):
        return plain
    if len(plain) > longest:
        plain = plain[: longest - 1] + "…"
    return plain.replace("$", r"\$")


def _is_formula(words: str) -> bool:
    if words.count("$") != 2 or words[0] != "$" or words[-1] != "$" or len(words) > 80:
        return False
    try:
        MathTextParser("path").parse(words)
    except (ValueError, RecursionError):
        return False
    return True


def name_ticks(axis: Axis, names: Sequence[Any]) -> None:
    """Names at 0, 1, 2, …, or at as many of those as there is room for."""
    places = range(0, len(names), math.ceil(len(names) / _MOST_TICKS))
    texts = [label(names[place], 18) for place in places]
    assert axis.axes is not None
    room = 15 * axis.axes.get_position().width * axis.axes.figure.bbox.width / axis.axes.figure.dpi
    crowded = axis is axis.axes.xaxis and len(texts) * (max(map(len, texts)) + 1) > room
    slant: dict[str, Any] = {"rotation": 45, "ha": "right", "rotation_mode": "anchor"}
    axis.set_ticks(places, texts, **(slant if crowded else {}))
