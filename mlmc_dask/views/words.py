"""What a run says of the parameters, in plain words."""

from __future__ import annotations

import math

import numpy as np

from ..checks import Array
from ..control.record import Record
from ..errors import StoreError
from ..results.findings import Findings
from ..results.parameters import noise_draws, parameter_draws
from .report.style import with_error

SHARES = np.array([0.05, 0.5, 0.95])
_LISTED = 10
_MOST_DRAWS = 20_000  # of each level, which is ample for the digits that are shown


def parameter_sentences(result: Findings) -> list[str]:
    """There are none for a run without data, or without draws."""
    record = result._record
    if not record.estimator.markov or not record.labels or np.isnan(result._estimate.mean).all():
        return []
    size, names = record.choices.dimensions[-1], record.parameters[-1]
    positions = _listed(record)
    try:
        places, noise = parameter_places(result, positions), noise_draws(result)
    except StoreError:  # the statistics outlive lost draws
        return []
    lines = ["Each parameter's median, and the range that holds it with 90% probability:"]
    lines += map(_sentence, (names[k] if names else f"theta[{k}]" for k in positions), places.T)
    if size > positions.size:
        lines.append(f"  ... and {size - positions.size:,} more parameters, in result.posterior")
    lines += [_sentence(name, np.quantile(noise[name], SHARES)) for name in list(noise)[:_LISTED]]
    if len(noise) > _LISTED:
        lines.append(f"  ... and the noise of {len(noise) - _LISTED:,} more series")
    if not all(term.mixed for term in result._estimate.terms):
        lines.append("The chains have not mixed, so these ranges may be far off.")
    elif record.present_evidence:
        lines.append(f"The log evidence is {with_error(*record.present_evidence)}.")
    return lines


def _listed(record: Record) -> np.ndarray:
    """Of many, single ones come before the entries of a field."""
    lengths = np.ones(record.choices.dimensions[-1])
    for entry in ((record.layouts or [None])[-1] or {}).values():
        lengths[entry] = np.size(entry)
    count = lengths.size if lengths.size <= _LISTED + 2 else _LISTED
    return np.sort(np.argsort(lengths, kind="stable")[:count])


def parameter_places(result: Findings, positions: np.ndarray) -> Array:
    """The quantiles at `SHARES`, by (share, position). Coarse levels help if they are the QoI."""
    if result._record.choices.qoi_is_theta:
        return result._quantiles(SHARES, positions, _MOST_DRAWS)[0]
    return np.quantile(parameter_draws(result, positions), SHARES, axis=0)


def rounded(places: Array) -> list[str]:
    """To two digits of the range, or of the value itself if that is smaller and has one sign."""
    width = places[-1] - places[0]
    if not 0 < width < math.inf:
        return [f"{value:.5g}" for value in places]
    one_sign = places[0] * places[-1] > 0
    texts = []
    for value in places:
        decimals = 1 - math.floor(math.log10(min(width, abs(value)) if one_sign else width))
        digits = math.floor(math.log10(abs(value))) + decimals if value else 0
        plain = decimals <= 6 and abs(value) < 1e7
        near = round(value, decimals) + 0.0  # without a sign if it is nought
        texts.append(f"{near:.{max(decimals, 0)}f}" if plain else f"{value:.{max(digits, 0)}e}")
    return texts


def _sentence(name: str, places: Array) -> str:
    low, middle, high = rounded(places)
    return f"  {name} is about {middle}, and between {low} and {high}"
