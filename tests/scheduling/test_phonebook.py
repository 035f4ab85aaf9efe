"""Scheduling and recovery, in simulated time: real Dask is tested in tests/runtime."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support.models import assert_same_run, linear, normal, run, three_levels
from support.simulated import SimulatedCluster, slow

import mlmc_dask as ml
from mlmc_dask.estimators.trace import Trace

pytestmark = pytest.mark.filterwarnings("ignore::mlmc_dask.SamplingWarning")


def timed(costs):
    return [slow(level, cost) for level, cost in zip(three_levels(), costs, strict=True)]


def share_evaluating(result):
    return result.trace.attrs["model_seconds"] / result.trace.attrs["worker_seconds"]


@settings(max_examples=25)
@given(
    seed=st.integers(0, 1000),
    slots=st.integers(1, 9),
    faults=st.fixed_dictionaries(
        {k: st.sampled_from([0, 0.05, 0.25]) for k in ("lose", "repeat", "delay", "deaths")}
    ),
    costs=st.tuples(*[st.sampled_from([1e-4, 0.03, 0.4])] * 3),
    coupling=st.sampled_from(["swap", "mlda", "paper"]),
    width=st.integers(1, 3),
    balance=st.booleans(),
)
@pytest.mark.slow
def test_lost_late_and_repeated_messages_change_no_draw(
    seed, slots, faults, costs, coupling, width, balance
):
    options = {"samples": [300, 60, 20], "subsampling": [3, 2], "burn_in": [30, 3, 2], "chains": 2}
    options |= {"start": 0.0, "seed": seed, "coupling": coupling, "thin": 1}
    options |= {"coarse_chains": 1 if coupling == "mlda" else width}
    cluster = SimulatedCluster(slots, seed=seed, **faults)
    result = cluster.sample(timed(costs), balance=balance, **options)
    expected = run(three_levels(), **options)
    assert_same_run(result, expected)
    assert result.terms["evaluations"].equals(expected.terms["evaluations"])


@pytest.mark.parametrize(
    ("levels", "options"),
    [
        (
            [linear(0.2).problem(), linear().problem()],
            {"error_model": True, "proposal": ml.DILI(2)},
        ),
        ([linear(0.2).problem(batched=True), linear().problem()], {}),
        ({(0,): normal(0, 1), (1,): normal(0.2, 1)}, {"start": 0.0}),
    ],
    ids=["error model", "batched", "multi-index"],
)
def test_tolerance_runs_decide_the_same_through_faults(levels, options):
    options = {"tolerance": 0.05, "costs": [1, 8], "seed": 1, **options}
    cluster = SimulatedCluster(5, lose=0.1, repeat=0.1, delay=0.1, deaths=0.05)
    result, expected = cluster.sample(levels, **options), run(levels, **options)
    assert cluster.faults > 10
    assert result.posterior["theta"].identical(expected.posterior["theta"])
    assert result.mean.identical(expected.mean)


BUSY = {
    "samples": [1, 1, 96],
    "subsampling": [20, 4],
    "burn_in": [20, 2, 1],
    "start": 0.0,
    "seed": 1,
}
BUSY |= {"chains": 4, "coarse_chains": [4, 2]}


def test_workers_move_to_the_level_that_holds_the_run_back():
    levels = timed([0.03, 0.05, 0.5])
    balanced, fixed = (
        SimulatedCluster(12).sample(levels, balance=on, **BUSY) for on in (True, False)
    )
    assert share_evaluating(balanced) > 0.9
    assert fixed.trace.attrs["seconds"] > 2 * balanced.trace.attrs["seconds"]
    assert (fixed.trace.groupby("worker")["level"].nunique() == 1).all()


@pytest.mark.parametrize(("chance", "at_once"), [(0, 4), (0.1, 2)])
def test_one_chain_solves_its_offers_side_by_side_and_none_in_vain(chance, at_once):
    faults = dict.fromkeys(["lose", "repeat", "delay", "deaths"], chance)
    options = BUSY | {"chains": 1, "coarse_chains": [2, 8], "subsampling": 2, "burn_in": 2}
    result = SimulatedCluster(6, **faults).sample(timed([1e-3, 0.1, 30.0]), **options)
    expected = run(three_levels(), **options)
    assert_same_run(result, expected)
    assert result.terms["evaluations"].equals(expected.terms["evaluations"])
    fine = result.trace[result.trace["level"] == 2]
    assert fine["model_seconds"].sum() > at_once * fine["end"].max()


def test_workers_that_join_are_used():
    result = SimulatedCluster(1, joins={20.0: 5}).sample(timed([0.03, 0.05, 0.5]), **BUSY)
    seconds = result.trace.groupby("worker")["model_seconds"].sum()
    assert len(seconds) == 6
    assert seconds.min() > seconds.max() / 2


def test_a_slow_evaluation_stalls_no_other_chain():
    calls = iter(range(10**6))
    levels = timed([0.03, 0.05, lambda theta: 500.0 if next(calls) == 10 else 0.5])
    trace = SimulatedCluster(4).sample(levels, **BUSY).trace
    slowest = trace.loc[trace["model_seconds"].idxmax()]
    before_it_ends = trace[(trace["level"] == 0) & (trace["end"] < slowest["end"])]
    assert (
        before_it_ends["model_seconds"].sum()
        > 0.7 * trace[trace["level"] == 0]["model_seconds"].sum()
    )


@pytest.mark.parametrize(("cost", "together"), [(1e-5, True), (0.03, False)])
def test_levels_share_a_job_only_where_messages_would_cost_too_much(cost, together):
    jobs = SimulatedCluster(2).sample(timed([cost] * 3), **BUSY).trace.attrs["jobs"]
    assert (jobs < 96) == together  # apart, every finest step takes several


@pytest.mark.parametrize("choice", [0, 2, None])
def test_no_policy_can_stall_a_run(choice):
    class Stubborn:
        def choose(self, level, loads):
            asked.extend(loads)
            return choice

    asked = []
    result = SimulatedCluster(3).sample(timed([0.03, 0.05, 0.5]), balance=Stubborn(), **BUSY)
    assert result.status == "finished"
    assert max(load.cost for load in asked if load.level == 2) == pytest.approx(0.5)
    assert all(load.waiting_chains + load.waiting_collectors for load in asked)


def test_given_settings_leave_nothing_to_the_size_of_the_cluster():
    options = {k: v for k, v in BUSY.items() if k != "coarse_chains"}
    assert_same_run(
        SimulatedCluster(200).sample(three_levels(), **options), run(three_levels(), **options)
    )
    del options["chains"]
    assert SimulatedCluster(40).sample(three_levels(), **options).settings["chains"] >= 40


@pytest.mark.parametrize(("cost", "coarse_chains"), [(1e-4, 1), (0.01, 8)])
def test_default_chains_keep_a_cluster_busy_whatever_level_0_costs(cost, coarse_chains):
    options = {
        "samples": [1, 1000],
        "subsampling": 20,
        "burn_in": [20, 40],
        "start": 0.0,
        "seed": 1,
    }
    levels = [slow(normal(0, 1), cost), slow(normal(0.1, 1), 5 * cost)]
    result = SimulatedCluster(16).sample(levels, **options)
    assert result.settings["coarse_chains"] == [coarse_chains]
    assert share_evaluating(result) > 0.7


@pytest.mark.slow
def test_default_chains_keep_a_cluster_busy_where_the_finest_level_costs_most():
    options = {"samples": [1, 1, 240], "subsampling": 1, "start": 0.0, "seed": 1}
    levels = timed([0.1, 0.1, 5.0])
    result = SimulatedCluster(12).sample(levels, **options)
    assert result.settings["chains"] <= 7
    assert share_evaluating(result) > 0.75  # a solve at a time for each chain would give under 0.6


@pytest.mark.parametrize(
    ("slots", "changes", "chains", "coarse_chains"),
    [
        (64, {}, 21, [4, 2]),
        (8, {}, 4, [4, 1]),
        (64, {"chains": 21}, 21, [4, 1]),
        (64, {"start": [[0.0], [0.1], [0.2]]}, 3, [4, 1]),
        (64, {"coupling": "paper"}, 36, [4, 1]),
        (64, {"burn_in": [100, 30, 0]}, 36, [4, 1]),
    ],
)
def test_a_large_cluster_pairs_feeders_where_that_saves_burn_in(
    slots, changes, chains, coarse_chains
):
    options = {"samples": 240, "subsampling": [25, 5], "burn_in": [100, 16, 1], "start": 0.0}
    options |= {"seed": 1, "max_seconds": 6, **changes}
    chosen = SimulatedCluster(slots).sample(timed([0.3, 0.4, 0.5]), **options).settings
    assert (chosen["chains"], chosen["coarse_chains"]) == (chains, coarse_chains)


def test_a_skipped_level_hands_its_width_to_the_one_below():
    levels = [normal(0.1, 1.1), normal(6, 0.2), normal(0, 1)]
    options = {"tolerance": 0.1, "start": 0.0, "costs": [1, 5, 50], "seed": 1}
    result = SimulatedCluster(9).sample(levels, **options)
    assert (result.settings["skipped"], result.settings["coarse_chains"]) == ([1], [4, 1])


def test_trace_is_bounded_and_keeps_the_time():
    trace = Trace()
    for step in range(50_000):
        trace.add(step % 7, step % 3, False, step, step + 1, 0.5)
    spans = trace.spans()
    assert len(spans) <= 10_000
    assert spans[:, -1].sum() == trace.model_seconds == 25_000
    assert np.ptp(spans[:, 3:5]) == 50_000


def test_job_of_a_frozen_worker_is_done_by_another():
    calls = iter(range(10**6))
    levels = timed([0.03, 0.05, lambda theta: 1e7 if next(calls) == 10 else 0.5])
    result = SimulatedCluster(4).sample(levels, **BUSY)
    assert result.trace.attrs["seconds"] < 2000
    assert_same_run(result, run(three_levels(), **BUSY))
