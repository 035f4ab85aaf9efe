"""One run of one problem, reduced to plain numbers."""

import copy
import signal
import time
import warnings
from contextlib import contextmanager
from dataclasses import dataclass, field

import numpy as np
from threadpoolctl import threadpool_limits

import mlmc_dask as ml

from .problem import PROBABILITIES
from .problems import PROBLEMS

MAX_SECONDS = 120.0  # of wall time, so it allows for a busy machine


@dataclass
class Row:
    """`z` is each component's error in standard errors. It is empty if the run gave no answer.

    `seconds` is CPU time, which other work on the machine changes little.
    """

    problem: str
    seed: int
    seconds: float = 0.0
    warnings: list[str] = field(default_factory=list)
    z: list[float] = field(default_factory=list)
    variance_z: list[float] | None = None
    evidence_z: list[float] | None = None
    quantile_z: list[float] | None = None
    within_tolerance: bool = False
    solves: list[int] | None = None
    cost: float | None = None


class Overdue(BaseException):
    """Not an `Exception`, which the sampler could take for a model's failure."""


@contextmanager
def deadline(seconds):
    """Ends a run that does not heed `max_seconds`."""

    def expire(*_):
        raise Overdue(f"still running after {seconds:g} s")

    previous = signal.signal(signal.SIGVTALRM, expire)  # SIGALRM is pytest-timeout's
    signal.setitimer(signal.ITIMER_VIRTUAL, seconds)
    try:
        yield
    finally:
        signal.setitimer(signal.ITIMER_VIRTUAL, 0)
        signal.signal(signal.SIGVTALRM, previous)


def z_scores(estimate, stderr, truth):
    """NaN where the error is unknown: an endless interval is no answer, and does not cover."""
    estimate, stderr = np.ravel(estimate), np.ravel(stderr)
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(np.isfinite(stderr), (estimate - truth) / stderr, np.nan).tolist()


def within_tolerance(problem, result):
    if problem.tolerance is None:
        allowed = problem.relative_tolerance * np.abs(np.ravel(result.mean))
    else:
        allowed = np.asarray(problem.tolerance)
    return bool(np.all(np.ravel(result.stderr) <= allowed * (1 + 1e-9)))


def score_the_rest(problem, result, row):
    """The evidence and the quantiles, where the problem knows them and the release gives them."""
    if problem.log_evidence is not None and hasattr(ml.Result, "log_evidence"):
        row.evidence_z = z_scores(*result.log_evidence, problem.log_evidence)
    if problem.quantiles is not None and hasattr(result, "quantiles"):
        found = result.quantiles(PROBABILITIES)
        row.quantile_z = z_scores(found["value"], found["stderr"], problem.quantiles)


def run(name, seed, max_seconds=MAX_SECONDS):
    problem, row = PROBLEMS[name], Row(name, seed)
    levels, options = copy.deepcopy((problem.levels, problem.options))  # no run learns from another
    sample, truth, began = ml.sample, problem.truth, time.process_time()
    try:
        with warnings.catch_warnings(record=True) as caught, threadpool_limits(1):
            warnings.simplefilter("ignore")
            warnings.simplefilter("always", ml.SamplingWarning)
            with deadline(2 * max_seconds + 10):
                result = sample(
                    levels, seed=seed, workers=0, progress=False, max_seconds=max_seconds, **options
                )
                row.seconds = time.process_time() - began
                row.warnings = list(result.warnings) or [str(each.message) for each in caught]
                if problem.notice:
                    others = [text for text in row.warnings if problem.notice not in text]
                    lacking = [] if others != row.warnings else [f"No word of {problem.notice!r}"]
                    row.warnings = others + lacking
                row.solves = [int(count) for count in result.terms["evaluations"].values]
                row.cost = float(np.dot(row.solves, problem.costs))
                if result.status != "finished":
                    row.warnings.insert(0, f"No answer within {max_seconds:g} s ({result.status})")
                    return row
                if hasattr(result, "variance_stderr"):
                    row.variance_z = z_scores(
                        result.variance, result.variance_stderr, truth.variance
                    )
                score_the_rest(problem, result, row)
                row.within_tolerance = within_tolerance(problem, result)
                row.z = z_scores(result.mean, result.stderr, truth.mean)
    except (Exception, Overdue) as error:
        row.seconds = time.process_time() - began
        row.warnings.insert(0, f"{type(error).__name__}: {error}")
    return row
