"""Effective samples per fine solve over a biased coarse model, with and without the error model.

    python benchmarks/error_model.py

The unknowns are the amplitude, damping, frequency and phase of an oscillator. The fine model is
exact. The coarse one takes implicit Euler steps, which damp too much. The gain grows with that
bias, so there is a row for each of several step counts.
"""

from __future__ import annotations

from functools import partial

import numpy as np
from peers.measure import mixing, timed_sample
from scipy import stats
from systems.tables import note, spread, table
from threadpoolctl import threadpool_limits

import mlmc_dask as ml

SEEDS = (1, 2, 3)
EULER_STEPS = (800, 400, 200, 100, 50)  # per unit of time
TIMES = np.linspace(0.25, 3, 12)
TRUTH = np.array([1.0, 0.4, 4.0, 0.3])
PRIOR = stats.multivariate_normal([1.0, 0.5, 4.0, 0.0], np.diag([0.3, 0.2, 0.3, 0.5]) ** 2)
NOISE_STD = 0.02
SAMPLES, SUBSAMPLING = 2400, 10


def displacement(euler_steps: int | None, theta: np.ndarray) -> np.ndarray:
    amplitude, damping, frequency, phase = theta.tolist()
    rate = complex(-damping, frequency)
    if euler_steps is not None:
        rate = -euler_steps * np.log(1 - rate / euler_steps)
    return amplitude * np.exp(rate * TIMES + 1j * phase).real


def measure(euler_steps: int, error_model: bool, seed: int) -> tuple[float, float, bool]:
    """Effective samples per fine solve, the fine chain's acceptance, and whether it mixed."""
    data = displacement(None, TRUTH) + np.random.default_rng(0).normal(0, NOISE_STD, TIMES.size)
    levels = [
        ml.InverseProblem(partial(displacement, n), prior=PRIOR, data=data, noise_std=NOISE_STD)
        for n in (euler_steps, None)
    ]
    result, _ = timed_sample(
        levels,
        samples=[1, SAMPLES],
        subsampling=SUBSAMPLING,
        burn_in=[200, 20],
        proposal=ml.LaplacePCN(),
        error_model=error_model,
        seed=seed,
    )
    fine, chains = result.summary().loc[1], mixing(result.posterior["theta"].values)
    return chains.ess / fine["evaluations"], fine["acceptance"], chains.mixed


def main() -> None:
    rows = []
    for steps in EULER_STEPS:
        note(f"{steps} Euler steps")
        plain, corrected = (
            np.array([measure(steps, error_model, seed) for seed in SEEDS]).T
            for error_model in (False, True)
        )
        bias = np.abs(displacement(steps, TRUTH) - displacement(None, TRUTH)).max() / NOISE_STD
        row = [steps, f"{bias:.1f}"]
        for rates, acceptance, mixed in (plain, corrected):
            bound = "" if mixed.all() else "not mixed, below "
            row += [spread(acceptance, ".0%"), bound + spread(rates, ".2g")]
        gain = corrected[0] / plain[0]
        rows.append([*row, ("" if plain[2].all() else "above ") + spread(gain, ".1f")])
    headings = ["Euler steps per unit time", "Largest bias / noise"]
    for kind in ("plain", "error model"):
        headings += [f"Acceptance, {kind}", f"Effective samples per fine solve, {kind}"]
    table([*headings, "Gain"], rows)


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
