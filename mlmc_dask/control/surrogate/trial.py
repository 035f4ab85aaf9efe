"""One round of learning: walk the learnt posterior, solve at its draws, and see how it did."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import logsumexp

from ... import thresholds
from ...checks import Array
from ...levels.model import ZERO
from ...levels.questions import Asking, Question
from ..correction_size import demand, relative_variance
from ..overlap import acceptance
from ..plan import RunState
from .errands import Wander
from .regions import Region, distinct, heat, owners, shares, tail_depth
from .solves import Solves

_MOST_STEPS = 240
_IN_DOUBT = 0.05  # chance of a failure, or of a success, from which a place is worth a solve
_PER_FAILURE = 5.0  # what failed offers add to a correction's variance, as a few draws cannot show
_LIGHT = 0.02  # share of the mass, below which a region gets fewer solves


@dataclass
class Trial:
    regions: list[Region]
    qois: list[Array | None]  # the mean in each
    acceptance: float
    leak: float
    needed: float  # fine samples, for the correction to meet the run's goal
    alone: float  # independent draws that would meet it

    @property
    def sound(self) -> bool:
        return self.acceptance > thresholds.NEARLY_ALWAYS and self.leak < thresholds.SOUND_LEAK

    @property
    def convincing(self) -> bool:
        """So close that a few fresh solves cannot have shown it by chance."""
        return self.acceptance > thresholds.CONVINCING and self.leak < thresholds.SOUND_LEAK / 3


def round_size(size: int, solved: int) -> int:
    """For one region, on which so many solves have been spent."""
    return 2 * math.ceil(max(4 + size, solved / 6))


def first_solves(
    run: RunState, solves: Solves, regions: list[Region], with_qoi: bool
) -> Asking[None]:
    """Around each mode, by the shape that its climb has found."""
    support, points = run.choices.support, []
    free = support.free(solves.thetas) if support else solves.thetas
    for region in regions:
        count = 2 * free.shape[1] + 4
        near = free[(region.distances(free) < heat(free.shape[1])) & solves.designed]
        if with_qoi or len(near) < count:
            candidates = np.vstack([region.cold, region.hot[: 2 * count]])
            points.append(
                candidates[region.emptiest(candidates, region.shape.mean[None], count // 2)]
            )
            points.append(region.cold[: count // 2] / 2 + region.shape.mean / 2)
    if points:
        free = np.vstack(points)
        yield from solves.solve(1, support.bounded(free) if support else free, True, with_qoi)


def try_out(
    run: RunState, solves: Solves, regions: list[Region], with_qoi: bool, rng: np.random.Generator
) -> Asking[Trial]:
    support, emulator, size = run.choices.support, run.choices.emulator, solves.thetas.shape[1]
    assert emulator is not None
    walks = yield from _walk(run, regions, rng)
    kept = distinct(regions, [cold["points"] for cold, _ in walks])
    regions, walks = [regions[at] for at in kept], [walks[at] for at in kept]
    solved = support.free(solves.thetas) if support else solves.thetas
    owner, moved, picks, failing = owners(regions, solved), [], [], 0.0
    bounded = support.bounded if support else np.copy
    for at, (region, share, (cold, hot)) in enumerate(
        zip(regions, shares(regions), walks, strict=True)
    ):
        cold, hot = (_within(regions, at, walk) for walk in (cold, hot))
        moved.append(region.moved_to(cold["points"], cold["heights"], hot["points"]))
        half = round_size(size, solves.spent // len(regions)) // 2
        half = half if share > _LIGHT else min(half, 2 + size)
        drawn = rng.choice(len(cold["points"]), half, replace=len(cold["points"]) < half)
        far = moved[-1].emptiest(hot["points"], solved[owner == at][-2000:], half)
        chances = emulator.chances(bounded(cold["points"]), kept[at])
        failing += share * float(np.mean(1 - chances))
        edge = np.flatnonzero((chances > _IN_DOUBT) & (chances < 1 - _IN_DOUBT))
        edge = edge[moved[-1].emptiest(cold["points"][edge], solved[owner == at][-2000:], half)]
        for walk, rows, fair in ((cold, drawn, True), (hot, far, False), (cold, edge, False)):
            picks += [(at, fair, walk["points"][i], walk["heights"][i]) for i in rows]
    region_of, is_cold, free, learnt = map(np.array, zip(*picks, strict=True))
    thetas, before = bounded(free), len(solves)
    true = yield from solves.solve(1, thetas, True, with_qoi)
    true = true + (support.log_jacobian(free) if support else 0.0)

    masses, logs = shares(moved), true - learnt
    mattering = is_cold & (masses[region_of] > _LIGHT)
    usual = float(logsumexp(logs[mattering])) - math.log(mattering.sum())
    with np.errstate(invalid="ignore"):
        heights = np.fmax(true - usual, learnt)
    depths = np.array([region.typical for region in moved])[region_of] - heights
    # Hot draws count as far as they stand for the posterior's own tails.
    importance = masses[region_of] * np.where(is_cold, 1, np.exp(-np.maximum(depths, 0) / 2))
    reached = (depths - np.log(masses[region_of] + 1e-300) < tail_depth(size)) & (true > ZERO)
    mean, variance = _qoi_moments(run, [cold for cold, _ in walks], masses)
    alone = demand(run.settings, mean, variance)
    needed = alone * max(relative_variance(logs, importance), _PER_FAILURE * failing)
    if solves.qois is not None and (new := solves.qoi_rows >= before).any():
        rows = solves.qoi_rows[new] - before
        missed = solves.qois[new] - np.array([emulator.qoi(theta) for theta in thetas[rows]])
        needed += demand(run.settings, mean, np.average(missed**2, 0, importance[rows] + 1e-300), 0)
    return Trial(
        moved,
        [cold.get("qoi_mean") for cold, _ in walks],
        acceptance(logs[mattering]),
        float(np.max(logs[reached] - usual, initial=0)) if usual > ZERO else math.inf,
        needed,
        alone,
    )


Walk = dict[str, Array]


def _walk(
    run: RunState, regions: list[Region], rng: np.random.Generator
) -> Asking[list[tuple[Walk, Walk]]]:
    size, support = run.choices.dimensions[0], run.choices.support
    steps = min(24 + 12 * size, _MOST_STEPS)
    replies = yield [
        Question(
            0,
            walkers,
            seed=int(rng.integers(2**62)),
            errand=Wander(region.shape, support, temperature, steps, temperature == 1),
        )
        for region in regions
        for walkers, temperature in ((region.cold, 1.0), (region.hot, heat(size)))
    ]
    return [(a.findings, b.findings) for a, b in zip(replies[::2], replies[1::2], strict=True)]


def _within(regions: list[Region], at: int, walk: Walk) -> Walk:
    """Without the draws that have strayed to another region, unless nearly all have."""
    own = (owners(regions, walk["points"]) == at) & (walk["heights"] > ZERO)
    own |= own.sum() < 4 + walk["points"].shape[1]
    return walk | {"points": walk["points"][own], "heights": walk["heights"][own]}


def _qoi_moments(run: RunState, walks: list[Walk], masses: Array) -> tuple[Array, Array]:
    nothing = np.zeros(run.choices.qoi_size or 1)
    means = np.array([walk.get("qoi_mean", nothing) for walk in walks])
    variances = np.array([walk.get("qoi_variance", nothing) for walk in walks])
    mean = masses @ means
    return mean, masses @ (variances + (means - mean) ** 2)
