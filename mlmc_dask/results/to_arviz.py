"""A result in the groups that ArviZ knows."""

from __future__ import annotations

from typing import Any

import xarray as xr

from ..checks import Array
from ..store.layout import apart, labelled
from .findings import Findings
from .fit import Fit

_MOST_DRAWS = 20_000


def to_arviz(result: Findings) -> Any:
    try:
        import arviz
    except ImportError as error:
        raise ImportError("to_arviz() needs ArviZ: pip install arviz") from error
    fit, draws = Fit.of(result, _MOST_DRAWS), result.posterior
    if not draws.sizes["draw"]:
        raise ValueError("The run has no draws on its finest level yet")
    draws = draws.isel(draw=slice(None, None, fit.every if fit else 1))
    groups: dict[str, Any] = {
        "posterior": _by_name(result, draws),
        "sample_stats": draws[["log_density"]].rename(log_density="lp"),
    }
    if fit is not None:
        observed = fit.measurements.observed
        labels = apart(observed.labels, "data", "chain", "draw", "data")
        complete = observed.positions.size == labels.size and labels.shape

        def dataset(values: Array, *leading: str) -> xr.Dataset:
            coords = {name: draws[name] for name in leading}
            if complete:
                return xr.Dataset({"data": labelled(values, labels, leading)}, coords)
            # ArviZ cannot leave NaN out, so the others are listed by their place in the flat table.
            return xr.Dataset(
                {"data": ((*leading, "datum"), values)}, coords | {"datum": observed.positions}
            )

        groups["observed_data"] = dataset(observed.values)
        groups["log_likelihood"] = dataset(fit.log_likelihoods, "chain", "draw")
        if fit.replicates is not None:
            groups["posterior_predictive"] = dataset(fit.replicates, "chain", "draw")
    old = arviz.__version__.startswith("0.")
    return arviz.InferenceData(**groups) if old else xr.DataTree.from_dict(groups)


def _by_name(result: Findings, draws: xr.Dataset) -> xr.Dataset:
    """With a variable for each entry of a dict prior, in place of theta."""
    layouts = result._record.layouts
    kept = draws[[name for name in ("theta", "noise_std", "qoi") if name in draws]]
    layout = layouts[-1] if layouts else None
    if not layout or ({*kept.variables, *kept.dims} - {"theta"}) & layout.keys():
        return kept
    named = {
        name: (
            ("chain", "draw", *(f"{name}_dim_{k}" for k in range(at.ndim))),
            kept["theta"].values[..., at],
        )
        for name, at in layout.items()
        if at.size
    }
    others = kept.drop_vars(["theta", "parameter"], errors="ignore")
    return xr.Dataset(
        named | dict(others.data_vars), {name: draws[name] for name in ("chain", "draw")}
    )
