"""Whole runs on outside models give the draws that the same functions give in one process."""

import os
import signal
import time

import numpy as np
import pytest
from outside.processes import StandardNormal, assert_all_end, sign, signed
from outside.umbridge_server import predictions, running
from scipy import stats

import mlmc_dask as ml

pytestmark = pytest.mark.filterwarnings("ignore::mlmc_dask.SamplingWarning")


def run(levels, **options):
    settings = {"samples": [120, 40], "subsampling": [3], "burn_in": [20, 5], "chains": 2}
    return ml.sample(levels, **{**settings, "seed": 1, "workers": 0, "progress": False, **options})


def assert_same_draws(result, expected):
    draws = expected.posterior["theta"]
    assert len(np.unique(draws)) > 10
    np.testing.assert_array_equal(result.posterior["theta"], draws)
    np.testing.assert_array_equal(result.mean, expected.mean)


def problem(forward, **options):
    return ml.InverseProblem(forward, StandardNormal(), data=[0.5, -0.5], noise_std=1, **options)


def coarse(**options):
    return problem(lambda theta: 0.9 * theta, **options)


def test_an_executable(tmp_path):
    solver = ml.Executable("cat parameters.txt", scratch=tmp_path)
    assert_same_draws(run([coarse(), problem(solver)]), run([coarse(), problem(lambda t: t)]))
    assert list(tmp_path.iterdir()) == []


@pytest.mark.cluster
def test_a_hung_model_stops_the_run_and_is_named(tmp_path):
    def forward(theta):
        sign(tmp_path)
        time.sleep(600 if theta[0] > 1 else 0)
        return theta

    with pytest.raises(ml.ModelError, match=r"time limit of 0\.5 s") as caught:
        run([coarse(), problem(forward)], time_limit=0.5, start=[0, 0])
    assert (caught.value.level, caught.value.theta[0] > 1) == (1, True)
    assert_all_end(signed(tmp_path))


@pytest.mark.cluster
def test_a_hung_model_on_dask_is_rejected_like_a_zero_likelihood(tmp_path):
    seen = []

    def record(theta):
        seen.append(theta[0])
        return theta

    run([coarse(), problem(record)], start=[0, 0])
    edge = np.sort(seen)[-3]

    def hang(theta):
        sign(tmp_path)
        if theta[0] > edge:
            (tmp_path / "hung").touch()
            time.sleep(600)
        return theta

    expected = run([coarse(), problem(lambda t: None if t[0] > edge else t)], start=[0, 0])
    result = run(
        [coarse(), problem(hang)], start=[0, 0], workers=2, time_limit=3, on_error="reject"
    )
    assert (tmp_path / "hung").exists()
    assert_same_draws(result, expected)
    assert_all_end(signed(tmp_path))


@pytest.mark.cluster
def test_two_ranks_on_dask_with_a_rank_killed_midway(tmp_path):
    def factory(comm):
        sign(tmp_path)
        calls = []

        def forward(theta):
            calls.append(theta)
            if comm.rank == 1 and len(calls) == 12 and not (tmp_path / "killed").exists():
                (tmp_path / "killed").touch()
                os.kill(os.getpid(), signal.SIGKILL)
            return theta[comm.rank]

        return problem(forward, observe=comm.allgather, qoi=lambda t, u: comm.allreduce(u * u))

    def qoi(theta, u):
        return u[0] * u[0] + u[1] * u[1]

    result = run([coarse(qoi=qoi), ml.Parallel(factory, ranks=2)], workers=2)
    assert (tmp_path / "killed").exists()
    assert_same_draws(result, run([coarse(qoi=qoi), problem(lambda t: t, qoi=qoi)]))
    assert_all_end(signed(tmp_path))


@pytest.mark.cluster
def test_two_umbridge_servers_on_dask():
    def levels(forward):
        prior, data = stats.norm(np.zeros(3), 1), [0.5, -0.5, 1.0]
        return [ml.InverseProblem(forward(level), prior, data, noise_std=1) for level in (0, 1)]

    with running() as (first, _), running() as (second, _):
        served = levels(lambda level: ml.UMBridge([first, second], "forward", {"level": level}))
        result = run(served, workers=2)
    assert_same_draws(result, run(levels(lambda level: lambda theta: predictions(theta, level))))
