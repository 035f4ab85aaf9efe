"""How well the levels fit each other, from solves at draws of the coarsest and beyond its tails."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import logsumexp

from .. import thresholds
from ..checks import Array
from ..levels.gaussian import Gaussian, transform
from ..levels.model import ZERO
from ..levels.questions import Answer, Asking, Question, ask, redirected, side_by_side
from ..levels.support import Support
from ..mcmc.search.climb import Method, Mode, climb
from ..mcmc.search.gauss_newton import gauss_newton
from ..mcmc.search.multistart import spread_out
from ..mcmc.search.newton import Newton
from . import families
from .correction_size import relative_variance
from .plan import RunState

_DRAWS = 12
_CANDIDATES = 256
_MOST_TAIL_POINTS = 16
_MOST_TO_CLIMB = 12  # parameters, for a climb on the finest level
_CLIMBS = 2
_ON_THE_WAY = 4  # points, from a coarse mode to a fine one
_FOLLOW_UPS, _FOLLOWING_POINTS = 2, 6


@dataclass(frozen=True)
class Overlap:
    acceptance: float  # that the fine chain would have
    leak: float  # the log of the most by which the coarse density falls short where it matters
    variance: float = math.inf  # of the correction, over that of the QoI


@dataclass
class Comparison:
    """Log densities by level: at draws of the coarsest, and at points in and beyond its tails."""

    at_draws: dict[int, Array]
    in_tails: dict[int, Array]
    room: Array  # at those points: the log of the volume around each, over that around a draw
    at_modes: dict[int, Array]
    mode_masses: Array  # logs, relative to the heaviest
    errors: float  # the largest of a coarse model's predictions at the draws, in noise widths
    depth: float  # below a typical log density, down to which the tails matter
    missed: list[Mode]  # on the finest level, in the coarsest's free coordinates
    only_shifted: bool = False  # the missed mode is the coarse level's own, in another place

    def typical(self, level: int) -> float:
        values, coarsest = self.at_draws[level], self.at_draws[min(self.at_draws)]
        inside = values > ZERO
        if not inside.any():
            return ZERO
        logs = (values - coarsest)[inside]
        return float(np.average(values[inside], weights=np.exp(logs - logs.max())))

    def log_mass(self, level: int) -> float:
        """Relative to the coarsest."""
        logs = self.at_draws[level] - self.at_draws[min(self.at_draws)]
        return float(logsumexp(logs)) - math.log(logs.size)

    def leaks(self, coarse: int, fine: int) -> Array:
        """At each point in the tails. The shortfall is taken to grow in step with the depth."""
        inside = self.at_draws[coarse] > ZERO
        logs = self.at_draws[fine][inside] - self.at_draws[coarse][inside]
        with np.errstate(invalid="ignore", divide="ignore"):
            usual = logsumexp(logs) - np.log(logs.size) if logs.size else ZERO
            excess = self.in_tails[fine] - self.in_tails[coarse] - usual
            depths = self.typical(fine) - self.in_tails[fine] - self.room
            leaks = excess * np.minimum(2, self.depth / np.maximum(depths, 1e-9))
        leaks[(excess == math.inf) & (depths > 2 * self.depth)] = 0
        return leaks

    def overlap(self, coarse: int, fine: int) -> Overlap:
        inside = self.at_draws[coarse] > ZERO
        logs = self.at_draws[fine][inside] - self.at_draws[coarse][inside]
        if logs.size < 2 or logs.max() == ZERO:
            return Overlap(0.0, math.inf)
        usual = float(logsumexp(logs)) - math.log(logs.size)
        with np.errstate(invalid="ignore"):
            modes = self.at_modes[fine] - self.at_modes[coarse] - usual
        modes = modes[modes + self.mode_masses > -2 * self.depth]
        return Overlap(
            acceptance(logs),
            float(np.nanmax([logs.max() - usual, *self.leaks(coarse, fine), *modes])),
            relative_variance(logs),
        )


def acceptance(log_weights: Array) -> float:
    """That the fine chain would have, from its density over the coarse one at coarse draws."""
    if log_weights.size < 2 or log_weights.max() == ZERO:
        return 0.0
    weights = np.exp(log_weights - log_weights.max())
    pairs = np.minimum.outer(weights, weights).sum() - weights.sum()
    return float(pairs / ((weights.size - 1) * weights.sum()))


def compare(run: RunState, rng: np.random.Generator) -> Asking[Comparison]:
    choices, plan, coarsest = run.choices, run.plan, run.choices.coarsest
    states = run.record.collectors[coarsest].end_states_of(coarsest)
    states = states.reshape(-1, states.shape[-1])
    draws, heights, size = states[:, :-1], states[:, -1], states.shape[1] - 1
    depth = thresholds.TAIL_DEPTH + math.sqrt(size)
    tails = yield from _tail_points(coarsest, draws, heights.mean(), depth, rng)
    bounded = choices.support.bounded if choices.support else np.copy
    modes = np.reshape([bounded(mode.start) for mode in plan.modes[1:]], (-1, size))
    searchable = size == choices.dimensions[-1] <= _MOST_TO_CLIMB and plan.leads is not None
    leads = plan.leads if searchable and plan.leads is not None else np.empty((0, size))
    chosen = draws[np.linspace(0, len(draws) - 1, _DRAWS).astype(int)]
    points, log_priors = _on_every_level(run, np.vstack([chosen, tails, modes]), rng)
    for level in (coarsest, choices.finest) if len(leads) else ():
        points[level] = np.vstack([points[level], leads])

    questions = [
        Question(level, point[None], with_predictions=row < _DRAWS, exploring=True)
        for level, at in points.items()
        for row, point in enumerate(at)
    ]
    flat = iter((yield questions))
    answers = {level: [next(flat) for _ in at] for level, at in points.items()}
    found = {k: np.array([one.log_densities[0] for one in row]) for k, row in answers.items()}
    ends = np.cumsum([_DRAWS, len(tails), len(modes)])
    parts = {k: np.split(found[k][: ends[-1]] - log_priors[k], ends[:-1]) for k in found}
    masses = np.array([mode.log_mass - plan.modes[0].log_mass for mode in plan.modes[1:]])
    comparison = Comparison(
        {level: part[0] for level, part in parts.items()},
        {level: part[1] for level, part in parts.items()},
        _room(choices.support, tails, draws),
        {level: part[2] for level, part in parts.items()},
        masses,
        _largest_error(run, answers),
        depth,
        [],
    )
    for _ in range(_FOLLOW_UPS if size == choices.dimensions[-1] <= _MOST_TO_CLIMB else 0):
        tails = yield from _follow_the_leak(run, comparison, draws, tails, rng)
    if len(leads) and plan.modes and comparison.typical(choices.finest) > ZERO:
        coarse, fine = (found[level][ends[-1] :] for level in (coarsest, choices.finest))
        comparison.missed = yield from _missed_modes(run, comparison, leads, coarse, fine, rng)
    if comparison.missed and comparison.errors > thresholds.NOTICEABLE_ERROR:
        comparison.only_shifted = yield from _on_one_hill(run, comparison)
    return comparison


def _tail_points(
    level: int, draws: Array, typical: float, depth: float, rng: np.random.Generator
) -> Asking[Array]:
    """All round the posterior, where it has fallen by about `depth` or has just ended."""
    size, count = draws.shape[1], min(2 + 4 * draws.shape[1], _MOST_TAIL_POINTS)
    first, second, third = draws[rng.integers(len(draws), size=(3, _CANDIDATES))]
    lengths = rng.uniform(0.2, 1, (_CANDIDATES, 1)) * min(2.0, 2.5 / size**0.25)
    candidates = first + lengths * (second - third)
    reply = yield from redirected(ask(level, candidates, False), exploring=True)
    depths = typical - reply.log_densities
    deep, outside = candidates[abs(depths - depth) < depth / 2], candidates[np.isinf(depths)]
    return np.vstack([deep[spread_out(deep, count)], outside[: count // 2]])


def _follow_the_leak(
    run: RunState, found: Comparison, draws: Array, tails: Array, rng: np.random.Generator
) -> Asking[Array]:
    """A few points can miss an arm that bends away. So add some around those that leak most."""
    coarsest, finest = run.choices.coarsest, run.choices.finest
    pair, leaks = found.overlap(coarsest, finest), np.nan_to_num(found.leaks(coarsest, finest))
    alike = pair.leak < thresholds.SLIGHT_LEAK and pair.acceptance > thresholds.ALIKE
    unfit = pair.leak > thresholds.MENDABLE_LEAK or pair.acceptance < thresholds.FAIR_ACCEPTANCE
    if alike or unfit or not len(tails):
        return tails
    worst = tails[rng.choice(np.argsort(-leaks)[:2], _CANDIDATES // 4)]
    first, second, third = draws[rng.integers(len(draws), size=(3, len(worst)))]
    candidates = worst + 0.25 * (worst - first) + 0.5 * (second - third)
    reply = yield from redirected(ask(coarsest, candidates, False), exploring=True)
    depths = found.typical(coarsest) - reply.log_densities
    candidates = candidates[abs(depths - 1.25 * found.depth) < 0.75 * found.depth]
    new = candidates[spread_out(candidates, _FOLLOWING_POINTS)]
    for level in found.in_tails if len(new) else ():
        questions = [
            Question(level, at[None], with_predictions=False, exploring=True) for at in new
        ]
        values = [one.log_densities[0] for one in (yield questions)]
        found.in_tails[level] = np.r_[found.in_tails[level], values]
    found.room = np.r_[found.room, _room(run.choices.support, new, draws)]
    return np.vstack([tails, new])


def _room(support: Support | None, points: Array, draws: Array) -> Array:
    """Close to a bound there is little, so even a high density means little mass."""
    if support is None:
        return np.zeros(len(points))
    logs, usual = (support.log_jacobian(support.free(at)) for at in (points, draws))
    inside = ((support.low < points) & (points < support.high)).all(axis=1)
    return np.where(inside & ~support.periodic.any(), logs - usual.mean(), 0.0)


def _on_every_level(
    run: RunState, points: Array, rng: np.random.Generator
) -> tuple[dict[int, Array], dict[int, Array]]:
    """Parameters that a level adds are drawn from a Gaussian prior, whose log density is given."""
    choices = run.choices
    lifted = {choices.coarsest: points}
    log_priors: dict[int, Array] = {choices.coarsest: np.zeros(len(points))}
    for below, level in zip(choices.in_use, choices.in_use[1:], strict=False):
        prior, added = choices.priors[level], slice(choices.dimensions[below], None)
        log_priors[level] = log_priors[below]
        plain = run.settings.models.moves.combine[level - 1] is None
        if prior and plain and choices.gaussian_priors[level] and prior.mean[added].size:
            part = prior.marginal(added)
            noise = rng.standard_normal((len(points), part.mean.size))
            lifted[level] = np.hstack([lifted[below], part.mean + transform(part.root, noise)])
            log_priors[level] = log_priors[below] - 0.5 * (noise**2).sum(axis=1)
        else:
            lifted[level] = families.with_fine_parts(run, lifted[below], level, first_only=True)
    return lifted, log_priors


def _largest_error(run: RunState, answers: dict[int, list[Answer]]) -> float:
    answers = {level: answers[level] for level in run.real_levels}
    noises = [run.plan.traits[level].noise for level in answers]
    noise = noises[-1]
    if (
        len(noises) == 1
        or noise is None
        or any(one is None or one.mean.size != noise.mean.size for one in noises)
    ):
        return 0.0
    outputs = np.array([[one.predictions for one in row[:_DRAWS]] for row in answers.values()])[
        :, :, 0
    ]
    noise = noise.at(outputs[-1, 0])
    sizes = np.linalg.norm(transform(noise.inverse_root, outputs[:-1] - outputs[-1]), axis=-1)
    usable = np.isfinite(sizes).all(axis=0)
    return float(sizes[:, usable].mean(axis=1).max()) if usable.sum() > _DRAWS / 2 else 0.0


def _missed_modes(
    run: RunState,
    found: Comparison,
    leads: Array,
    coarse: Array,
    fine: Array,
    rng: np.random.Generator,
) -> Asking[list[Mode]]:
    """Climb the finest level from places where it is far less hopeless than the coarsest."""
    choices, known, support = run.choices, run.plan.modes, run.choices.support
    depths = found.typical(choices.finest) - fine
    suspect = np.flatnonzero(
        (depths < thresholds.SHALLOWER * (found.typical(choices.coarsest) - coarse - found.depth))
        & (fine > ZERO)
    )
    suspect = suspect[np.argsort(depths[suspect])[:_CLIMBS]]
    if not suspect.size:
        return []
    points, heights = leads[suspect], fine[suspect]
    traits = run.plan.traits[choices.finest]
    prior: Gaussian | None = traits.prior
    if support is not None:
        points, prior = support.free(points), support.outline
        heights = heights + support.log_jacobian(points)

    def near_a_known_one(theta: Array, _: float) -> Mode | None:
        return next((mode for mode in known if mode.distance(theta) < 4 * found.depth), None)

    def climbs() -> Asking[list[Mode | None]]:
        method: Method = Newton(known[0].fit.std)
        if prior is not None and traits.noise is not None:
            method = yield from gauss_newton(prior, traits.noise, points[0], rng)
        starts = zip(points, heights, strict=True)
        return (
            yield from side_by_side(
                [climb(method, p, h, None, near_a_known_one) for p, h in starts]
            )
        )

    tops = yield from redirected(climbs(), choices.finest, support, exploring=True)
    scale, missed = found.log_mass(choices.finest), []
    for mode in tops:
        if mode and mode not in known and not near_a_known_one(mode.fit.mean, 0.0):
            mode.log_mass -= scale
            missed += [mode] if mode.log_mass > known[0].log_mass - 2 * found.depth else []
    return missed


def _on_one_hill(run: RunState, found: Comparison) -> Asking[bool]:
    """Whether no valley of the finest level lies between the coarse mode and the missed one."""
    top, start = found.missed[0], run.plan.modes[0].start
    if any(top.distance(other.start) > 4 * found.depth for other in found.missed):
        return False
    way = ask(0, np.linspace(start, top.start, _ON_THE_WAY, endpoint=False), False)
    reply = yield from redirected(way, run.choices.finest, run.choices.support, exploring=True)
    return bool(reply.log_densities[1:].min() > reply.log_densities[0])
