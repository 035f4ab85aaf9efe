"""A small part of `make truth`: one problem of most kinds, on a few seeds."""

import numpy as np
import pytest
from truth.runs import run
from truth.scores import Score

SEEDS = 12
LEAST_COVERAGE = 0.95 - 3 * np.sqrt(0.95 * 0.05 / SEEDS) - 1 / SEEDS
NAMES = [
    *("learnt-oscillator", "learnt-two-modes", "learnt-failures", "learnt-lifetimes"),
    *("two-modes", "missed-mode", "oscillator-laplace", "frequency", "exponential-8d", "bananas"),
    *("student-3d", "phase", "single-precision-10d", "narrow-coarse", "narrow-prior"),
    *("shifted-by-10", "useless-coarse", "idle-parameters-31d", "event-close-levels"),
    *("gradient-skewed-20d", "gradient-funnel-8d", "funnel-8d"),
    "centred-effects-12d",
]


@pytest.mark.slow
@pytest.mark.parametrize("name", NAMES)
def test_right_with_nothing_set_but_a_tolerance(name):
    score = Score([run(name, seed) for seed in range(SEEDS)])
    assert score.coverage > LEAST_COVERAGE
    for name in ("evidence_z", "quantile_z"):
        assert score.coverage_of(name) is None or score.coverage_of(name) > LEAST_COVERAGE
    assert abs(score.mean_and_rms_z[0]) < 4 / np.sqrt(SEEDS)
    assert score.warned <= 1
    assert not score.silent
    assert not score.stopped_short
