"""The error that comes from what a run has not seen.

Something that happens once in n samples may not have happened yet, and then no spread shows it.
So each term is charged one more such event: (jump / n)², which fades beside the usual 1 / n.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..checks import Array
from ..thresholds import RARE_CORRECTION
from .terms import Term

WIDE_QOI = 32  # components, from which on a QoI is taken to be a field
_RULE_OF_THREE = 1.5  # jumps, so that 1.96 errors bound a probability at 95%
_CLOSE = 4.0  # times its spread over the QoI's: the share of a rare value that a correction sees
_LEAST_SHARE = 0.25


class Jump(NamedTuple):
    """A rare value of the QoI, by component."""

    size: Array
    smooth: np.ndarray | bool = False  # so that close levels nearly agree on it too


def typical_jump(term: Term, firsts: Array, seconds: Array, smooth: bool = False) -> Jump:
    """From batch means of Q - m and of its square, whose spreads tell the kurtosis.

    It is the gap in a QoI of two values, half a standard deviation for a Gaussian, and grows with
    the tails.
    """
    with np.errstate(all="ignore"):
        ratio = np.nan_to_num(seconds.var(axis=(0, 1)) / firsts.var(axis=(0, 1)), posinf=0.0)
    variance, two_valued = np.nan_to_num(term.variance), _two_valued(firsts, seconds)
    size = np.sqrt(np.maximum(ratio - 2 * variance, 0) + variance / 4)
    size = np.where(two_valued, np.sqrt(ratio + 4 * variance), size)
    return Jump(np.where(_like_indicator(term), 1.0, size), smooth & ~two_valued)


def _share_seen(term: Term, jump: Jump) -> Array:
    """Little of a smooth jump gets into a second-order correction between close levels."""
    with np.errstate(all="ignore"):
        share = np.clip(_CLOSE * np.sqrt(term.variance / term.spread), _LEAST_SHARE, 1)
    return np.where(jump.smooth & (term.spread > 0) & (not term.first_order), share, 1.0)


def _two_valued(firsts: Array, seconds: Array) -> np.ndarray:
    """Only then is the square a linear function of the value."""
    a, b = (
        (series - series.mean(axis=(0, 1))).reshape(-1, series.shape[2])
        for series in (firsts, seconds)
    )
    with np.errstate(all="ignore"):
        ab, aa, bb = (np.einsum("nq,nq->q", x, y) for x, y in ((a, b), (a, a), (b, b)))
        return (len(a) > 3) & (ab * ab >= (1 - 1e-9) * aa * bb)


def varied_only_below(terms: list[Term]) -> np.ndarray:
    """Components that were constant on the finest level, while the level below rippled about them.

    A learnt or smoothed indicator does so, and its ripples say nothing of the size of the event.
    """
    first, last = terms[0], terms[-1]
    if last.fine_mean is None or not first.samples:
        return np.zeros(first.mean.size, bool)
    return (last.spread == 0) & (last.variance > 0) & ~_like_indicator(first)


def _jump_of_constants(term: Term, size: int, values: Array) -> Array:
    """A component that never varied may be a probability, unless it lies in a field of others."""
    varied = term.variance > 0
    if size > WIDE_QOI and varied.any() and _like_indicator(term)[varied].mean() < 0.5:
        return np.full(varied.size, np.sqrt(term.variance[varied].max()))
    return _RULE_OF_THREE * np.where(values == 0, 1.0, np.abs(values))


def _like_indicator(term: Term) -> np.ndarray:
    variance = term.variance * (1 - 1 / term.samples)
    return np.isclose(variance, term.mean * (1 - term.mean), rtol=1e-6, atol=0)


def charge_for_unseen(terms: list[Term], jump: Jump, qoi_size: int, coupled: bool) -> Array:
    """Add to each term's error. Returns the sum of what was added."""
    first, total = terms[0], np.zeros(terms[0].mean.size)
    size = np.where(first.variance > 0, jump.size, _jump_of_constants(first, qoi_size, first.mean))
    for term in terms:
        if term is terms[-1] and term.fine_mean is not None:
            unknown = _jump_of_constants(first, qoi_size, term.fine_mean)
            size = np.where(varied_only_below(terms), unknown, size)
        count: Array | float = term.samples
        if term is first:  # whose samples are many, but far from independent
            usual = term.samples / np.fmax(np.nan_to_num(term.autocorrelation_time), 1)
            count = np.where(term.variance > 0, usual, term.samples / term.memory)
        own = RARE_CORRECTION**2 * np.nan_to_num(term.variance) * (coupled and term is not first)
        square = (size * _share_seen(term, jump)) ** 2
        term.unseen, term.unseen_variance = (square + own) / count**2, square / count
        term.squared_error, total = term.squared_error + term.unseen, total + term.unseen
    return total
