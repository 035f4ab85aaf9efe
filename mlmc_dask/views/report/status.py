"""A run's status as HTML, for notebooks and the dashboard. Cheap: it is drawn twice a second."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

from .style import (
    duration,
    framed,
    level_badge,
    level_colour,
    paragraph,
    table,
    text,
    with_error,
)

Status = Mapping[str, Any]

_ENDINGS = ("finished", "stopped", "failed")
_LOAD = ("workers", "busy", "waiting", "queue", "evals/s", "in model", "time left")


def status_html(status: Status) -> str:
    if status["phase"] in _ENDINGS:  # its load, its link and its last estimate are out of date
        ending = f"<p><b>Run {status['phase']}</b> after {duration(status['seconds'])}</p>"
        return framed(ending, levels_table(status, load=False))
    parts = [headline(status), *_link(status["dashboard"])]
    return framed(f"<p>{' · '.join(parts)}</p>", waiting_note(status), levels_table(status))


def headline(status: Status) -> str:
    parts = [f"<b>{text(status['phase'].capitalize())}</b>", f"{duration(status['seconds'])} in"]
    if status["seconds_left"]:
        parts.append(f"about {duration(status['seconds_left'])} left")
    if status["estimates"]:
        parts.append(text(latest_estimate(status)))
    return " · ".join(parts)


def latest_estimate(status: Status) -> str:
    _, mean, error = status["estimates"][-1]
    return f"{status['component_name']}: {with_error(mean, error)}"


def waiting_note(status: Status) -> str:
    reason = status["waiting_for"]
    return paragraph(f"Waiting for {reason}", "warning") if reason else ""


def levels_table(status: Status, load: bool = True) -> str:
    rows = []
    for position, level in enumerate(status["levels"]):
        steps, total, colour = level["steps"], level["total_steps"], level_colour(position)
        row = [
            level_badge(position, level["level"]),
            _bar(steps / total if total else 0.0, colour, 9),
            f"{steps:,} / {total:,}",
            "–" if level["acceptance"] is None else f"{level['acceptance']:.0%}",
        ]
        rows.append(row + _load(level, colour, status["seconds_left"]) if load else row)
    return table(("level", "progress", "steps", "accepted", *(_LOAD if load else ())), rows)


def _load(level: Status, colour: str, run_left: float | None) -> list[str]:
    busy, rate = level["busy_share"], level["throughput"]
    staffed = level["workers"] or busy
    # A level that is slow just now gets more workers later, and cannot outlast the run.
    left = min(level["seconds_left"], run_left or math.inf) if level["seconds_left"] else None
    return [
        f"{level['workers']:,}",
        _bar(busy, colour, 4) if staffed else "–",
        f"{1 - round(busy, 2):.0%}" if staffed else "–",
        f"{level['queue']:,}",
        f"{rate:,.0f}" if rate >= 100 else f"{rate:.3g}",
        f"{rate * level['cost']:.1f}",
        duration(left),
    ]


def _bar(share: float, colour: str, width: int) -> str:
    return (
        f'<span class="bar" style="width:{width}em">'
        f'<span style="width:{share:.1%};background:{colour}"></span></span>'
        f'<span class="share">{share:.0%}</span>'
    )


def _link(address: str | None) -> list[str]:
    # Behind a Jupyter proxy, Dask's link is a path.
    if not address or not address.startswith(("http://", "https://", "/")):
        return []
    return [f'<a href="{text(address)}" target="_blank" rel="noopener">Dashboard</a>']
