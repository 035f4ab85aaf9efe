import numpy as np
import pytest
from support.models import assert_same_run, run

import mlmc_dask as ml

pytestmark = pytest.mark.filterwarnings("ignore::mlmc_dask.SamplingWarning")


def levels(batched, sizes):
    def level(number):
        def log_density(theta):
            sizes.setdefault(number, []).append(len(np.atleast_2d(theta)))
            return -0.5 * np.square(theta[..., 0] - 0.2 * number)

        return ml.Density(log_density, batched=batched[number])

    return [level(number) for number in range(2)]


@pytest.mark.parametrize("coupling", ["swap", "mlda"])
@pytest.mark.parametrize("batched", [(True, True), (True, False), (False, True)])
def test_chains_step_together_and_draw_the_same(coupling, batched):
    options = {"samples": [1, 400], "subsampling": 5, "burn_in": [50, 10], "start": 0.0}
    options |= {"chains": 8, "coupling": coupling, "coarse_chains": 4 if coupling == "swap" else 1}
    sizes = {}
    assert_same_run(
        run(levels(batched, sizes), **options), run(levels((False, False), {}), **options)
    )
    if batched[0]:
        assert np.median(sizes[0]) == 8 * options["coarse_chains"]
    if batched[1]:
        assert np.median(sizes[1]) >= 6  # some know their density already


def test_batched_model_names_the_row_that_fails():
    def log_density(thetas):
        if (thetas > 1.5).any():
            raise ArithmeticError("too large")
        return -0.5 * thetas[:, 0] ** 2

    level = ml.Density(log_density, batched=True)
    with pytest.raises(ml.ModelError, match="too large") as caught:
        run(level, samples=2000, burn_in=50, start=0.0)
    assert caught.value.theta.shape == (1,)
    assert caught.value.theta[0] > 1.5
    result = run(level, samples=2000, burn_in=50, start=0.0, on_error="reject")
    assert 1 < result.posterior["theta"].max() <= 1.5


def test_batched_model_must_answer_every_row():
    with pytest.raises(ValueError, match="one result for each"):
        run(ml.Density(lambda thetas: 0.0, batched=True), samples=10, start=0.0)
