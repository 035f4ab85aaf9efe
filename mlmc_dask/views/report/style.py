"""What notebook views, the report, the plots and the dashboard share: colours, numbers, tables.

The scheduler imports this too, so it needs only the standard library.
"""

from __future__ import annotations

import math
from collections.abc import Iterable
from html import escape

_LEVEL_COLOURS = ("#3b7dd8", "#1fa27a", "#d9552e", "#9160c8", "#d45fa0", "#8a6a4a", "#2fb3cf")
BURN_IN_COLOUR = "#ffdf80"
WAITING_COLOUR = "#e3e5e8"
TIMELINE_BAR = 0.7  # of a worker's row; the burn-in's colour shows in the rest

# Text takes the page's colour and everything else is translucent, so that any theme will do.
STYLE = """
.mlmc{font:13px/1.5 system-ui,sans-serif;font-variant-numeric:tabular-nums;overflow-x:auto}
.mlmc p{margin:.45em 0;max-width:62em;overflow-wrap:anywhere}
.mlmc .quiet{opacity:.72}
.mlmc a{color:inherit;text-decoration:underline}
div.mlmc table{border-collapse:collapse;border:0;margin:.5em 0;font-size:1em;color:inherit;
table-layout:auto}
div.mlmc table tr,div.mlmc table tbody tr:nth-child(n){background:none}
div.mlmc table th,div.mlmc table td{padding:.3em .65em;text-align:right;white-space:nowrap;
max-width:none;border:0;border-bottom:1px solid #8884}
div.mlmc table th{font-weight:600;border-bottom-color:#888a}
div.mlmc table tr>:first-child{text-align:left;padding-left:0;max-width:28em;overflow:hidden;
text-overflow:ellipsis}
.mlmc .dot{display:inline-block;width:.75em;height:.75em;border-radius:50%;margin-right:.5em}
.mlmc .bar{display:inline-block;height:.75em;border-radius:2px;overflow:hidden;background:#8883}
.mlmc .bar span{display:block;height:100%}
.mlmc .share{display:inline-block;min-width:3.3em}
.mlmc p.warning{border-left:3px solid #e0a010;background:#e0a01022;padding:.35em .7em}
.mlmc summary{cursor:pointer;display:list-item}
""".replace("\n", "")


def level_colour(position: int) -> str:
    return _LEVEL_COLOURS[position % len(_LEVEL_COLOURS)]


def duration(seconds: float | None) -> str:
    if seconds is None or not math.isfinite(seconds):
        return "–"
    if seconds < 9.95:
        return f"{seconds:.1f} s"
    minutes, rest = divmod(round(seconds), 60)
    hours, minutes = divmod(minutes, 60)
    days, hours = divmod(hours, 24)
    if days:
        return f"{days} d {hours} h"
    if hours:
        return f"{hours} h {minutes} min"
    return f"{minutes} min {rest} s" if minutes else f"{rest} s"


def time_unit(seconds: float) -> tuple[str, float]:
    """The name and length of a unit for an axis that runs so long."""
    return ("h", 3600.0) if seconds > 3 * 3600 else ("min", 60.0) if seconds > 600 else ("s", 1.0)


def with_error(mean: float, error: float) -> str:
    """A mean with the digits that its standard error supports."""
    if not math.isfinite(mean):
        return "no estimate"
    if not 0 < error < math.inf:
        return f"{mean:.5g} ± {'0' if error == 0 else 'unknown'}"
    decimals = 1 - math.floor(math.log10(error))
    if 0 <= decimals <= 6:
        return f"{mean:.{decimals}f} ± {error:.{decimals}f}"
    digits = math.floor(math.log10(abs(mean))) + decimals if mean else 0
    return f"{mean:.{min(max(digits, 0), 15)}e} ± {error:.1e}"


def text(value: object) -> str:
    return escape(str(value))


def paragraph(words: object, kind: str = "plain") -> str:
    return f'<p class="{kind}">{text(words)}</p>'


def level_badge(position: int, name: object) -> str:
    return f'<span class="dot" style="background:{level_colour(position)}"></span>{text(name)}'


def table(headings: Iterable[object], rows: Iterable[Iterable[str]]) -> str:
    """Headings are text; cells are HTML."""
    head = "".join(f"<th>{text(heading)}</th>" for heading in headings)
    body = "".join(f"<tr>{''.join(f'<td>{cell}</td>' for cell in row)}</tr>" for row in rows)
    return f"<table><thead><tr>{head}</tr></thead><tbody>{body}</tbody></table>"


def framed(*parts: str) -> str:
    # The last two classes keep Jupyter from typesetting labels that have dollar signs.
    return (
        f'<div class="mlmc tex2jax_ignore mathjax_ignore"><style>{STYLE}</style>'
        f"{''.join(parts)}</div>"
    )
