"""What workers and the client send each other arrives as it was."""

import pickle

import numpy as np
import pytest

from mlmc_dask.mcmc.steps import State
from mlmc_dask.runtime.messages import encode

GRID = np.arange(12.0).reshape(3, 4)


@pytest.mark.parametrize(
    "array",
    [
        GRID,
        GRID.T,
        GRID[:, 1],
        GRID[:0],
        np.array(2.0),
        GRID.astype(">f8"),
        GRID > 3,
        np.array(["a"]),
    ],
)
def test_arrays_keep_their_values_and_type_and_can_be_changed(array):
    arrived = pickle.loads(encode(array))
    np.testing.assert_array_equal(arrived, array, strict=True)
    assert arrived.flags.writeable


def test_what_was_shared_stays_shared():
    coarse = State(GRID[0], -1.0, GRID[1])
    fine, other = pickle.loads(encode([State(coarse.theta, -2.0, GRID[2], coarse), coarse]))
    assert fine.coarse is other
    assert fine.theta is other.theta
    assert (fine.log_density, other.log_density) == (-2.0, -1.0)


def test_an_array_that_has_travelled_is_sent_on_as_quickly():
    assert encode(pickle.loads(encode(GRID))) == encode(GRID)
