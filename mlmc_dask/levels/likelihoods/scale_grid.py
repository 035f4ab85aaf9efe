"""Integrating over a noise of unknown size.

The integral is over one variable, so the trapezoid rule does it to many digits. Chains then never
carry the noise, and its draws cost no solve.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import expit

from ...checks import Array, shown

_WIDEST_SPACING = 0.12  # in the logarithm
_SPACING = 0.35  # of the width of what the data alone say
_BELOW, _ABOVE = 1e-10, 1e8  # the quartiles
_ROUNDED_END = 2.0  # spacings over which the nodes crowd towards a bound of the prior
_NEGLIGIBLE = 30.0  # in the log of the integrand
_PLENTY, _LOOKS = 3000, 24
_HOW = "such as scipy.stats.halfnorm(scale=0.1)"


@dataclass(frozen=True, eq=False)
class ScaleGrid:
    scales: Array
    log_weights: Array
    log_edges: Array  # of the cells around the scales
    median: float

    @classmethod
    def of(cls, prior: Any, count: int) -> ScaleGrid:
        """Fine enough for so many data."""
        first, median, third = _quartiles(prior)
        spacing = min(_WIDEST_SPACING, _SPACING / math.sqrt(2 * count), math.log(third / first) / 8)
        low, high = (float(np.ravel(end)[0]) for end in prior.support())
        lowest = float(prior.logpdf(median)) - 1000 - 20 * count
        start = math.log(_reach(prior, median, first, max(low, _BELOW * first), lowest))
        end = math.log(_reach(prior, median, third, min(high, _ABOVE * third), lowest))
        bend = _ROUNDED_END * spacing
        places = np.arange(start - 12 * bend, end + 12 * bend, spacing / 2)
        places = places[: len(places) - 1 + len(places) % 2]
        logs = places + bend * np.logaddexp(0, (start - places) / bend)
        logs -= bend * np.logaddexp(0, (places - end) / bend)
        slopes = expit((places[1::2] - start) / bend) - expit((places[1::2] - end) / bend)
        scales = np.exp(logs[1::2])
        with np.errstate(divide="ignore"):
            weights = np.ravel(prior.logpdf(scales)) + np.log(scales * slopes * spacing)
        return cls(scales, np.nan_to_num(weights, nan=-np.inf, neginf=-np.inf), logs[::2], median)

    def prior_quantiles(self, shares: Array) -> Array:
        totals = np.r_[0, np.exp(self.log_weights).cumsum()]
        return np.exp(np.interp(shares * totals[-1], totals, self.log_edges))

    def integrand(self, log_likelihood: Callable[[Array], Array], cost: int) -> tuple[slice, Array]:
        """Its logarithm at the nodes that matter. Each takes `cost` operations."""
        low, high = 0, len(self.scales)
        while (high - low) * cost > _PLENTY and high - low > 3 * _LOOKS:
            looks = np.linspace(low, high - 1, _LOOKS).astype(int)
            values = log_likelihood(self.scales[looks]) + self.log_weights[looks]
            near = np.flatnonzero(values > values.max() - _NEGLIGIBLE)
            if not 0 < near.size < 0.7 * _LOOKS:
                break
            low, high = looks[max(near[0] - 1, 0)], looks[min(near[-1] + 1, _LOOKS - 1)] + 1
        nodes = slice(low, high)
        return nodes, log_likelihood(self.scales[nodes]) + self.log_weights[nodes]

    def quantile(self, nodes: slice, values: Array, share: float) -> float:
        """Within a cell the density is taken to be exponential, with its neighbours' slope."""
        values = np.maximum(values - values.max(), -700)
        slopes = np.clip(np.gradient(values), -20, 20) + 1e-9
        masses = np.exp(values) * np.sinh(slopes / 2) / slopes
        totals = masses.cumsum()
        cell = min(int(totals.searchsorted(share * totals[-1])), len(values) - 1)
        within = min(max(1 - (totals[cell] - share * totals[-1]) / masses[cell], 0.0), 1.0)
        part = math.log1p(within * math.expm1(slopes[cell])) / slopes[cell]
        low, high = self.log_edges[nodes.start + cell :][:2]
        return math.exp(low + part * (high - low))


def is_prior(value: Any) -> bool:
    return hasattr(value, "logpdf") or hasattr(value, "logpmf")


def _quartiles(prior: Any) -> list[float]:
    inverse = getattr(prior, "ppf", None) or getattr(prior, "icdf", None)
    if callable(prior) or inverse is None or hasattr(getattr(prior, "dist", None), "pmf"):
        raise TypeError(
            f"noise_std must be numbers, or a frozen continuous distribution {_HOW}, "
            f"not {shown(prior)}"
        )
    if np.size(inverse(0.5)) != 1:
        raise ValueError(
            "noise_std is a distribution of several values: give a list of single ones"
        )
    quartiles = [float(np.ravel(inverse(share))[0]) for share in (0.25, 0.5, 0.75)]
    if np.ravel(prior.cdf(0))[0] > 1e-6:
        raise ValueError(f"the prior of noise_std allows negative values: give one {_HOW}")
    if not 0 < quartiles[0] < quartiles[2] < 1e30 * quartiles[0]:
        raise ValueError(
            f"the prior of noise_std has the quartiles {shown(quartiles)}, which are invalid or "
            f"over 30 powers of ten apart: give one {_HOW}"
        )
    return quartiles


def _reach(prior: Any, median: float, quartile: float, bound: float, lowest: float) -> float:
    """From the quartile towards the bound, to where no data could outweigh the prior."""
    ratio, most = math.log(quartile / median), math.log(bound / median)
    while abs(ratio) < abs(most) and prior.logpdf(median * math.exp(ratio)) > lowest:
        ratio *= 1.5
    return median * math.exp(ratio) if abs(ratio) < abs(most) else bound
