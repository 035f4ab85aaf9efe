"""A result as plain text, for terminals and logs."""

from __future__ import annotations

import numpy as np
import pandas as pd

from ..results.findings import Findings
from .words import parameter_sentences

_LISTED_COMPONENTS = 8
_HEADINGS = {"autocorrelation_time": "tau", "cost": "cost [s]", "subsampling": "rate"}
_HEADINGS |= {"evaluations": "evals", "acceptance": "accepted"}


def summary_cells(table: pd.DataFrame) -> pd.DataFrame:
    """The summary with short headings, and its numbers as text."""
    table = table.drop(columns=[name for name in ("nans", "errors") if not table[name].any()])
    formats = {"r_hat": "{:.3f}", "acceptance": "{:.1%}", "ess": "{:,.0f}"}
    formats |= {"mean": "{:.5g}", "running_sum": "{:.5g}"}
    cells = {}
    for name, column in table.items():
        form = formats.get(str(name), "{:,}" if column.dtype.kind == "i" else "{:.3g}")
        cells[_HEADINGS.get(str(name), name)] = [
            "-" if pd.isna(v) else form.format(v) for v in column
        ]
    return pd.DataFrame(cells, table.index)


def estimate_cells(result: Findings) -> pd.DataFrame | None:
    """Mean, error and posterior spread of every component, unless there are many."""
    mean = result.mean
    if mean.size > _LISTED_COMPONENTS:
        return None
    with np.errstate(invalid="ignore"):
        spread = np.sqrt(result.variance.values.ravel())
    errors = result.stderr.values.ravel()
    cells = {
        "mean": [_to_its_error(m, e) for m, e in zip(mean.values.ravel(), errors, strict=True)],
        "stderr": [f"{error:.2g}" for error in errors],
        "posterior std": [f"{value:.3g}" for value in spread],
    }
    return pd.DataFrame(cells, [result._component_name(i) or "QoI" for i in range(mean.size)])


def _to_its_error(value: float, error: float) -> str:
    known = np.isfinite(value) and value and 0 < error < np.inf
    digits = int(np.clip(np.log10(abs(value) / error) + 3, 3, 16)) if known else 5
    return f"{value:.{digits}g}"


def as_text(result: Findings, component: object = None) -> str:
    table, estimates = result.summary(component), estimate_cells(result)
    seconds = result._record.seconds
    lines = [f"Run {result.status}, {seconds:.1f} s, seed {result.settings['seed']}"]
    if sentences := parameter_sentences(result):
        lines += ["", *sentences]
    if estimates is not None:
        lines += ["", estimates.to_string()]
    if result.mean.size > 1:
        lines += ["", f"Terms at {table.attrs['component']} (1 of {result.mean.size} components):"]
    lines += ["", summary_cells(table).reset_index().to_string(index=False)]
    remarks = [*str(result.advice()).splitlines(), *(f"Warning: {w}" for w in result.warnings)]
    return "\n".join([*lines, "", *remarks]).rstrip()
