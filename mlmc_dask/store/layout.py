"""Names and labels in the Zarr store. docs/store-format.md describes the format."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from ..control.record import POSTERIOR, Record
from ..estimators.terms import Estimate
from ..levels.labels import Labels, parameter_labels
from ..mcmc.exchanges import RATIOS, SIDES

FORMAT_KEY = "mlmc_dask_format"
RUN_KEY = "run_id"

# Zarr warns of foreign files in a group but never lists an array's folder, so they live in one.
_OWN_FILES = "checkpoint/files"


def own_files(store: Path) -> Path:
    return store / _OWN_FILES


def checkpoint_file(store: Path) -> Path:
    return own_files(store) / "checkpoint.zip"


def solves_group(level: int) -> str:
    """It is laid out as one chain, whose draws are the solves in the order of their arrival."""
    return f"solves/level_{level}"


def level_of(record: Record, group: str) -> int:
    return len(record.names) - 1 if group == POSTERIOR else int(group.split("_")[1])


def column_labels(record: Record, level: int, column: str) -> Labels:
    """Of one draw's value."""
    dimensions, names = record.choices.dimensions, record.parameters
    if column == "theta":
        return parameter_labels(dimensions[level], names[level])
    if column == "coarse_theta":
        below = record.estimator.below(level) or 0
        coarse = parameter_labels(dimensions[below], names[below])
        same = dimensions[below] == dimensions[level]
        return (
            column_labels(record, level, "theta") if same else apart(coarse, "coarse", "parameter")
        )
    if column == "noise_std":
        assert record.measurements is not None
        return record.measurements.noise_labels
    if column in ("predictions", "log_likelihood", "replicate"):
        return Labels((record.data_size[level],), ("datum",))
    if column == "qoi":
        assert record.labels is not None
        taken = ("chain", "draw", "sample", "parameter", "coarse_parameter")
        return apart(record.labels, "qoi", *taken, "theta", "log_density", "qoi", "weight")
    if column == "log_ratios":
        return Labels((len(RATIOS),), ("log_ratio_of",))
    if column == "exchange_qoi":
        return Labels((len(SIDES), qoi_labels(record).size), ("exchange_side", "exchange_entry"))
    return Labels((), ())


def apart(labels: Labels, prefix: str, *taken: str) -> Labels:
    """The same labels, with a prefix on the names that are in use for something else."""

    def free(name: str) -> str:
        return f"{prefix}_{name}" if name in taken else name.replace("/", "_")

    coords = {free(k): (tuple(map(free, dims)), v) for k, (dims, v) in labels.coords.items()}
    return Labels(labels.shape, tuple(map(free, labels.dims)), coords, labels.attrs, labels.name)


def labelled(values: np.ndarray, labels: Labels, leading: tuple[str, ...] = ()) -> xr.DataArray:
    shaped = values.reshape((*values.shape[: len(leading)], *labels.shape))
    return xr.DataArray(shaped, labels.coords, (*leading, *labels.dims), labels.name, labels.attrs)


def qoi_labels(record: Record) -> Labels:
    return record.labels or Labels((), ())


def level_coordinate(record: Record) -> list[Any]:
    return [name if isinstance(name, int) else str(name) for name in record.names]


def terms_dataset(record: Record, estimate: Estimate) -> xr.Dataset:
    terms = estimate.terms
    times = np.array([term.autocorrelation_time for term in terms])
    samples = np.array([term.samples for term in terms])
    errors = [np.inf + t.mean if t.stuck or t.hopeless else np.sqrt(t.squared_error) for t in terms]
    wide = {
        "mean": np.array([term.mean for term in terms]),
        "variance": np.array([term.variance for term in terms]),
        "stderr": np.array(errors),
        "running_sum": np.cumsum([term.mean for term in terms], axis=0),
        "autocorrelation_time": times,
        "ess": samples[:, None] / np.where(times > 0, times, np.nan),
    }
    for values in wide.values():
        values[record.choices.skipped] = np.nan
    narrow = {
        "samples": samples,
        "evaluations": [meter.evaluations for meter in record.meters],
        "cost": [meter.cost for meter in record.meters],
        "acceptance": [term.acceptance for term in terms],
        "r_hat": [term.r_hat for term in terms],
    }
    labels = apart(qoi_labels(record), "qoi", "level", *wide, *narrow)
    variables: dict[str, Any] = {k: labelled(v, labels, ("level",)) for k, v in wide.items()}
    variables |= {name: ("level", values) for name, values in narrow.items()}
    return xr.Dataset(variables, {"level": level_coordinate(record)})


def statistics_dataset(record: Record, estimate: Estimate) -> xr.Dataset:
    """The estimate with its terms, for readers that have only xarray."""
    terms = terms_dataset(record, estimate)
    stacked = terms["mean"].isel(level=0, drop=True)
    terms = terms.rename({name: f"term_{name}" for name in ("mean", "variance", "stderr")})
    variance = record.estimator.variance(record.collectors, estimate)
    totals = {"mean": estimate.mean, "stderr": estimate.stderr}
    totals |= {"variance": variance.value, "variance_stderr": variance.widened_error}
    return terms.assign({k: stacked.copy(data=v.reshape(stacked.shape)) for k, v in totals.items()})
