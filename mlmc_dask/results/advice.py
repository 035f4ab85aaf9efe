"""What a run says about its hierarchy: decay rates, remaining bias, gain, and what to try."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from ..checks import Array
from ..control.record import Record
from ..estimators.telescoping import Telescoping
from ..estimators.terms import Estimate
from ..thresholds import MOST_LEARNT_PARAMETERS, POOR_ACCEPTANCE

_LEAST_RATE = 0.5
_SOLVES_TO_LEARN = 250  # with the correction, for one or two parameters
_WORTH_LEARNING_SECONDS = 1e-3  # of a solve: a step on a learnt level takes a twentieth of that


@dataclass(frozen=True)
class Advice:
    """Rates are powers of two per level. Sizes are root mean squares over the QoI's components."""

    mean_rate: float  # at which the corrections' means fall; needs three levels
    variance_rate: float  # at which their variances fall; needs three levels
    cost_rate: float  # at which an evaluation's cost grows
    bias: float  # the corrections beyond the finest level, if they go on falling so
    gain: float  # the cost of this error from one chain on the finest level, over this run's
    remarks: tuple[str, ...]

    def __str__(self) -> str:
        rates = {
            "corrections' means fall": self.mean_rate,
            "corrections' variances fall": self.variance_rate,
            "the cost grows": self.cost_rate,
        }
        known = [
            f"{text} by a factor of {_rounded(2**rate)}"
            for text, rate in rates.items()
            if math.isfinite(2**rate)
        ]
        lines = [f"From level to level, {', '.join(known)}."] if known else []
        if math.isfinite(self.bias):
            lines.append(
                f"The discretisation bias left on the finest level is about {self.bias:.2g}."
                if self.mean_rate > 0
                else f"The last correction is {self.bias:.2g}. That bounds the discretisation "
                "bias if corrections at least halve from here on, which this run cannot show."
            )
        if math.isfinite(self.gain):
            cost = f"{_rounded(self.gain)} times" if self.gain >= 0.1 else f"{100 * self.gain:.2g}%"
            lines.append(f"A single-level run would cost about {cost} as much.")
        return "\n".join([*lines, *self.remarks])


def advise(record: Record, found: Estimate) -> Advice:
    terms = found.terms
    if len(terms) == 1 or not all(term.samples for term in terms):
        return Advice(
            math.nan,
            math.nan,
            math.nan,
            math.nan,
            math.nan,
            (*record.remarks, *_on_learning(record)),
        )
    costs = np.array(record.choices.costs or [meter.cost for meter in record.meters])
    # For multi-index levels, the depth is the sum of the indices.
    depth = np.array([np.sum(name) for name in record.names])
    fine = range(1, depth.max() + 1)

    def by_depth(values: list[Array]) -> list[Array]:
        return [
            np.sum([v for v, d in zip(values, depth, strict=True) if d == k], axis=0) for k in fine
        ]

    means = [_size(mean) for mean in by_depth([term.mean for term in terms])]
    noises = [
        _size(np.sqrt(error)) for error in by_depth([t.squared_error - t.unseen for t in terms])
    ]
    # A mean that is lost in its error is known only to be no larger than that.
    sizes = [math.sqrt(max(m**2 - n**2, n**2)) for m, n in zip(means, noises, strict=True)]
    mean_rate = -_slope(sizes)
    bias = sizes[-1] / (2 ** min(mean_rate, 8) - 1 if mean_rate > 0 else 1)

    spent = float(costs @ [meter.evaluations for meter in record.meters])
    time = _single_level_time(record, found)
    error = float((found.stderr**2).sum())
    single = float((np.abs(found.variance) * time).sum()) * costs[-1]
    single *= record.choices.step_evaluations
    gain = single / (error * spent) if 0 < error * spent < math.inf else math.nan
    if 0 < mean_rate < _LEAST_RATE:  # the sum of the rest would be all extrapolation
        bias = math.nan
    if record.choices.error_model:  # it has taken the discretisation error out of the corrections
        mean_rate = bias = math.nan
    if record.choices.emulator is not None:  # its correction tells nothing of a discretisation
        mean_rate, bias = math.nan, bias if len(terms) > 2 else math.nan
    if not np.isfinite(found.stderr).all():  # then the terms' sizes are unknown too
        mean_rate = bias = gain = math.nan
    return Advice(
        mean_rate,
        -_slope([float(v.mean()) for v in by_depth([term.variance for term in terms])]),
        _slope([costs[depth == k].max() for k in range(depth.max() + 1)]),
        bias,
        gain,
        tuple(_remarks(record, found, costs, gain, bias if mean_rate > 0 else math.nan)),
    )


def _single_level_time(record: Record, now: Estimate) -> Array:
    """The autocorrelation time of a chain on level 0 stands in for one on the finest level."""
    if not record.estimator.terms_stand_alone:  # its subchains do not show it, but a pilot does
        pilot = {level: family for level, family in record.collectors.items() if level == 0}
        now = Telescoping(record.choices).estimate(pilot, diagnose=False)
    first = now.terms[0]
    return np.nan_to_num(first.autocorrelation_time, nan=1.0 if first.samples else np.nan)


def _remarks(record: Record, found: Estimate, costs: Array, gain: float, bias: float) -> list[str]:
    terms, names, estimator = found.terms, record.names, record.estimator
    remarks = list(record.remarks)
    for level in range(1, len(terms)) if isinstance(names[0], int) else ():
        term, coarse = terms[level], level - 1
        if estimator.below(level) is not None and term.acceptance < POOR_ACCEPTANCE:
            remarks.append(
                f"Levels {coarse} and {level} overlap too little: {term.acceptance:.1%} of the "
                'proposals are accepted. Try error_model=True or coupling="mlda", a wider noise '
                f"on level {coarse}, or a level between them."
            )
        if coarse == 0 and record.choices.emulator is not None:
            continue
        if costs[coarse] > costs[level] / 2:
            reason = (
                f"an evaluation costs {costs[coarse] / costs[level]:.0%} of one on level {level}"
            )
        elif (
            coarse == 0 and estimator.terms_stand_alone and not _coarsest_pays(record, found, costs)
        ):
            reason = "the correction to it varies too much for what it saves"
        else:
            continue
        remarks.append(f"Level {coarse} does not pay: {reason}. Drop it, or find a better one.")
    if gain < 1 and record.choices.emulator is None:
        other = ", or a tolerance, which chooses the subsampling and the samples"
        remarks.append(
            "The hierarchy does not pay at this accuracy. Try the finest level alone"
            f"{other if record.asked['samples'] is not None else ''}."
        )
    if bias > 2 * _size(found.stderr):
        remarks.append(
            "The bias exceeds the sampling error: a finer level helps more than more samples."
        )
    return remarks + _on_learning(record)


def _on_learning(record: Record) -> list[str]:
    """Whether a learnt level would have saved most of the solves on the coarsest one."""
    choices = record.choices
    if not choices.dimensions or not record.estimator.markov or record.asked.get("surrogate"):
        return []
    level = choices.coarsest
    size, meter = choices.dimensions[level], record.meters[level]
    enough = _SOLVES_TO_LEARN + size * (size + 20)
    dear = meter.cost > _WORTH_LEARNING_SECONDS and meter.evaluations > 3 * enough
    if record.estimator.reweights or size > MOST_LEARNT_PARAMETERS or not dear:
        return []
    return [
        f"Level {level} took {meter.evaluations:,} solves. If its output is smooth, about "
        f"{round(enough, -2):,} would do with a learnt level below it: put ml.Surrogate() first."
    ]


def _coarsest_pays(record: Record, found: Estimate, costs: Array) -> bool:
    """Giles's (2015) test: the cost of an error goes as the square of the sum of these roots."""
    first, second = found.terms[:2]
    demands = [float((t.squared_error * t.samples).sum()) for t in (first, second)]
    behind = record.choices.subsampling[0] or 1
    coarse, alone = record.choices.step_evaluations * costs[:2]  # of a step without feeders
    with_it = math.sqrt(demands[0] * coarse) + math.sqrt(demands[1] * (costs[1] + behind * coarse))
    return not with_it > math.sqrt(demands[0] * alone)


def _rounded(value: float) -> str:
    return f"{float(f'{value:.3g}'):,.10g}"


def _size(values: Array) -> float:
    return float(np.sqrt(np.mean(values**2)))


def _slope(values: list[float]) -> float:
    if len(values) < 2 or not all(0 < value < math.inf for value in values):
        return math.nan
    return float(np.polyfit(np.arange(len(values)), np.log2(values), 1)[0])
