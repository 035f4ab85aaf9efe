"""The finest level's parameters and unknown noise, as they are shown to people."""

from __future__ import annotations

import numpy as np

from ..checks import Array
from ..control.record import Record
from ..levels.prior import SCORES
from ..store import layout
from .findings import Findings
from .kept import Kept

_NOISE = "noise_std"
_MOST_DRAWS, _MOST_NUMBERS = 20_000, 1 << 21


def parameter_draws(result: Findings, positions: np.ndarray) -> Array:
    """Evenly spaced ones by (draw, position), which may be none."""
    parts = _kept(result).read("theta", positions)
    return parts[0].reshape(-1, positions.size) if parts else np.empty((0, positions.size))


def noise_draws(result: Findings) -> dict[str, Array]:
    """By name, those that go with `parameter_draws`. Empty unless the noise is unknown."""
    record, kept = result._record, _kept(result)
    if not kept.has(_NOISE):
        return {}
    (values,) = kept.read(_NOISE)
    labels, count = layout.column_labels(record, record.choices.finest, _NOISE), values.shape[2]
    series = next((names for _, names in labels.coords.values()), range(count))
    names = [f"{_NOISE}[{one}]" for one in series] if count > 1 else [_NOISE]
    return dict(zip(names, values.reshape(-1, count).T, strict=True))


def prior_quantiles(record: Record) -> Array | None:
    """By (normal score, parameter). None without a prior, or if an old store lacks them."""
    prior = record.choices.priors[-1]
    if prior is not None and record.choices.gaussian_priors[-1]:
        return prior.mean + np.outer(SCORES, prior.std)
    return record.prior_marginals


def _kept(result: Findings) -> Kept:
    record = result._record
    most = min(_MOST_DRAWS, max(_MOST_NUMBERS // record.choices.dimensions[-1], 400))
    return Kept(result._folder(), record, record.choices.finest, most)
