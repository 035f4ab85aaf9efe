"""A result as HTML: the view in a notebook, and the report in one self-contained file."""

from __future__ import annotations

import base64
from typing import Any

import numpy as np

from ...errors import StoreError
from ...results.findings import Findings
from ..text import estimate_cells, summary_cells
from ..words import parameter_sentences
from .style import duration, framed, level_badge, paragraph, table, text

_LONGEST_SETTING = 300
_HEADINGS = {"burn_in": "burn-in", "r_hat": "R-hat", "running_sum": "running sum"}
_PLOTS = {
    "pairs": ("Parameters", "Where a histogram follows its prior, the data say little."),
    "fit": ("Fit", "About one datum in twenty should lie outside the pale band."),
    "estimate": ("Estimate", "The posterior mean of the QoI, with its Monte Carlo error."),
    "levels": (
        "Levels",
        "A hierarchy pays if corrections vary little and coarse levels are cheap.",
    ),
    "marginals": ("Marginals", "Neighbouring levels must overlap, or proposals are rejected."),
    "corrections": ("Corrections", "Only a rejection parts a fine sample from its coarse one."),
    "traces": ("Traces", "Chains that have mixed cannot be told apart."),
    "timeline": ("Timeline", "A bar's thickness is the share of its time spent in the model."),
}
_GLOSSARY = (
    "evals: model evaluations, burn-in included. cost: seconds for one. rate: steps for each "
    "proposal to the next level. tau: integrated autocorrelation time. ess: effective sample "
    "size. mean, stderr and variance are those of the level's term in the telescoping sum."
)
_HEAD = """<!DOCTYPE html>
<html lang="en"><head><meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy"
 content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<link rel="icon" href="data:,">
<style>
:root{color-scheme:light dark}
body{max-width:1040px;margin:2em auto;padding:0 1.2em;background:#fff;color:#1d2228}
@media (prefers-color-scheme:dark){body{background:#16191d;color:#e2e5e9}}
body .mlmc{font-size:14px}
h1{font-size:1.8em;margin:0;overflow-wrap:anywhere}
h2{font-size:1.25em;margin:1.6em 0 .2em;break-after:avoid}
img{display:block;max-width:100%;border-radius:6px;margin-top:.6em}
body div.mlmc .facts table td{text-align:left;white-space:normal;overflow-wrap:anywhere}
body div.mlmc .facts table th{text-align:left}
body div.mlmc .facts table td:first-child{white-space:nowrap}
</style>
"""


def result_html(result: Findings) -> str:
    return framed(
        _headline(result),
        _warnings(result),
        _parameters(result),
        _estimate(result),
        _terms(result),
        _advice(result),
        f'<details><summary class="quiet">Settings</summary>{_settings(result)}</details>',
    )


def report_html(result: Findings) -> str:
    """A page that runs no script and loads nothing from anywhere."""
    title = text(result.store.name if result.store else "Multilevel run")
    advice = _advice(result)
    versions = ", ".join(f"{name} {number}" for name, number in result._record.versions.items())
    body = framed(
        f"<h1>{title}</h1>",
        _headline(result),
        _warnings(result),
        _plot_section(result, "pairs", _parameters(result)),
        _plot_section(result, "estimate", _estimate(result)),
        "<h2>Terms</h2>",
        _terms(result),
        paragraph(_GLOSSARY, "quiet"),
        f"<h2>Advice</h2>{advice}" if advice else "",
        *(_plot_section(result, kind) for kind in _later_plots(result)),
        f'<h2>Settings</h2><div class="facts">{_settings(result)}</div>',
        paragraph(f"Sampled with {versions}.", "quiet"),
    )
    return f"{_HEAD}<title>{title}</title></head><body>{body}</body></html>\n"


def _later_plots(result: Findings) -> list[str]:
    left_out = ["pairs", "estimate", *(["fit"] if result._record.measurements is None else [])]
    return [kind for kind in _PLOTS if kind not in left_out]


def _headline(result: Findings) -> str:
    record = result._record
    state = "Run in progress, or killed" if result.status == "running" else f"Run {result.status}"
    levels = len(record.names)
    facts = [
        duration(record.seconds),
        f"{levels} level{'s' * (levels > 1)}",
        f"{sum(meter.evaluations for meter in record.meters):,} evaluations",
        f"seed {result.settings['seed']}",
    ]
    return f"<p><b>{text(state)}</b> · {text(' · '.join(facts))}</p>"


def _warnings(result: Findings) -> str:
    return "".join(paragraph(warning, "warning") for warning in result.warnings)


def _parameters(result: Findings) -> str:
    return "".join(map(paragraph, parameter_sentences(result)))


def _estimate(result: Findings) -> str:
    mean, errors = result.mean, result.stderr.values
    known = mean.values[np.isfinite(mean.values)]
    if not known.size:
        return ""
    cells = estimate_cells(result)
    if cells is not None:
        if mean.ndim == 1:  # the dimension is named once, at the top
            cells.index = mean[mean.dims[0]].values
        corner = mean.dims[0] if mean.ndim == 1 else mean.name or ""
        rows = cells.replace({"nan": "–", "inf": "unknown"}).itertuples()
        return table([corner, *cells.columns], (map(text, row) for row in rows))
    shape = " × ".join(f"{size:,}" for size in mean.shape)
    dims = ", ".join(map(str, mean.dims))
    error = f"at most {errors.max():.2g}" if np.isfinite(errors).all() else "unknown"
    return paragraph(
        f"{mean.name or 'The QoI'} has {shape} components ({dims}). Their means lie between "
        f"{known.min():.4g} and {known.max():.4g}, and their standard errors are {error}."
    )


def _terms(result: Findings) -> str:
    summary = result.summary()
    cells = summary_cells(summary).replace({"-": "–", "inf": "∞"})
    rows = (
        [level_badge(position, name), *map(text, values)]
        for position, (name, *values) in enumerate(cells.itertuples())
    )
    caption = f"Terms at {summary.attrs['component']}, the component with the largest error"
    return (paragraph(caption, "quiet") if result.mean.size > 1 else "") + table(
        ["level", *(_HEADINGS.get(name, name) for name in cells.columns)], rows
    )


def _advice(result: Findings) -> str:
    return "".join(map(paragraph, str(result.advice()).splitlines()))


def _settings(result: Findings) -> str:
    rows = (
        (text(name), text(_shortened(value)))
        for name, value in result.settings.items()
        if value is not None
    )
    return table(("setting", "value"), rows)


def _shortened(value: Any) -> str:
    words = str(value)
    return words if len(words) <= _LONGEST_SETTING else words[:_LONGEST_SETTING] + "…"


def _plot_section(result: Findings, kind: str, introduction: str = "") -> str:
    from ..plots.canvas import NothingToDraw
    from ..plots.kinds import drawn

    title, caption = _PLOTS[kind]
    try:
        figure = drawn(result, kind)
    except (NothingToDraw, StoreError) as reason:  # the statistics outlive lost draws
        return f"<h2>{title}</h2>{introduction}{paragraph(reason, 'quiet')}"
    # As pixels: an SVG would carry users' labels as markup, and grow with the number of draws.
    picture = base64.b64encode(figure.png()).decode()
    return (
        f"<h2>{title}</h2>{introduction}{paragraph(caption, 'quiet')}"
        f'<img alt="{title}" width="{figure.screen_width}" src="data:image/png;base64,{picture}">'
    )
