"""What the runs of a problem add up to, and whether that is good enough."""

import math
import re
from collections import Counter
from dataclasses import dataclass

import numpy as np

from .problems import PROBLEMS
from .runs import Row

Z_95 = 1.959964
OVERALL_COVERAGE = (0.93, 0.97)
LEAST_COVERAGE = 0.84
MOST_WARNED = 0.1
FAR_OFF = 4
MOST_SILENT = 1
MOST_SOLVES_RATIO = 1.5


def coverage(scores_by_run):
    """Each run counts alike, however many components it has. One without an answer covers none."""
    return float(np.mean([np.mean(np.abs(z) < Z_95) if z else 0.0 for z in scores_by_run]))


@dataclass
class Score:
    """The runs of one problem."""

    rows: list[Row]

    @property
    def name(self):
        return self.rows[0].problem

    @property
    def coverage(self):
        return coverage(row.z for row in self.rows)

    def coverage_of(self, name):
        """Of "variance_z", "evidence_z" or "quantile_z". None if no run has it."""
        scores = [getattr(row, name) for row in self.rows]
        return coverage(scores) if any(scores) else None

    @property
    def mean_and_rms_z(self):
        z = np.array([z for row in self.rows for z in row.z if math.isfinite(z)])
        return (z.mean(), math.sqrt(np.mean(z**2))) if z.size else (math.nan, math.nan)

    @property
    def warned(self):
        return sum(bool(row.warnings) for row in self.rows)

    @property
    def commonest_warning(self):
        """Warnings that differ only in their numbers are the same."""
        texts = [text for row in self.rows for text in row.warnings]
        forms = [re.sub(r"\d[\d.,e+-]*", "#", text) for text in texts]
        return texts[forms.index(Counter(forms).most_common(1)[0][0])] if texts else None

    @property
    def silent(self):
        """Unwarned runs in which a mean, quantile or evidence is far off, or has no error bar."""
        quiet = (row for row in self.rows if not row.warnings)
        scores = ([*row.z, *(row.evidence_z or []), *(row.quantile_z or [])] for row in quiet)
        return sum(not np.all(np.abs(z) <= FAR_OFF) for z in scores)

    @property
    def stopped_short(self):
        return sum(not row.warnings and not row.within_tolerance for row in self.rows)

    def median(self, name):
        values = [getattr(row, name) for row in self.rows if getattr(row, name) is not None]
        return np.median(values, axis=0) if values else np.float64("nan")

    def ratios(self, earlier):
        """Median solves, over all levels, and median cost, as multiples of an earlier score's."""
        return (
            self.median("solves").sum() / earlier.median("solves").sum(),
            self.median("cost") / earlier.median("cost"),
        )


def by_problem(rows):
    names = dict.fromkeys(row.problem for row in rows)
    return {name: Score([row for row in rows if row.problem == name]) for name in names}


def verdicts(scores, earlier=None):
    """Each demand, with what misses it. Both arguments are from `by_problem`."""

    def failing(test):
        return [name for name, score in scores.items() if test(score)]

    def dearer(score):
        if not PROBLEMS[score.name].easy or score.name not in earlier:
            return False
        return not all(ratio <= MOST_SOLVES_RATIO for ratio in score.ratios(earlier[score.name]))

    overall = coverage(row.z for score in scores.values() for row in score.rows)
    low, high = OVERALL_COVERAGE
    demands = {
        f"Over all, {low:.0%} to {high:.0%} cover": (
            [] if low <= round(overall, 9) <= high else [f"{overall:.1%}"]
        ),
        f"On each problem, at least {LEAST_COVERAGE:.0%} cover": failing(
            lambda score: round(score.coverage, 9) < LEAST_COVERAGE
        ),
        f"On each, at most {MOST_WARNED:.0%} of the runs warn": failing(
            lambda score: score.warned / len(score.rows) > MOST_WARNED
        ),
        f"On each, at most {MOST_SILENT} run is over {FAR_OFF} errors off unwarned": failing(
            lambda score: score.silent > MOST_SILENT
        ),
        f"On each, at least {LEAST_COVERAGE:.0%} cover the evidence and the quantiles": failing(
            lambda score: any(
                (share := score.coverage_of(name)) is not None and round(share, 9) < LEAST_COVERAGE
                for name in ("evidence_z", "quantile_z")
            )
        ),
        "Every run meets its tolerance or warns": failing(lambda score: score.stopped_short),
    }
    if earlier and any(PROBLEMS[name].easy and name in earlier for name in scores):
        demand = f"Easy problems take at most {MOST_SOLVES_RATIO} times the earlier solves and cost"
        demands[demand] = failing(dearer)
    return demands
