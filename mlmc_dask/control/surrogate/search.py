"""Finding the modes of a level with as few solves as is safe."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from ... import thresholds
from ...checks import Array
from ...levels.gaussian import Gaussian
from ...levels.model import ZERO
from ...levels.questions import Asking, ask, side_by_side
from ...levels.traits import Traits
from ...mcmc.search.climb import Mode
from ...mcmc.search.multistart import Search, most_promising, scattered, spread_out
from ...mcmc.search.newton import Newton
from ...mcmc.search.secant import Climber, Race, reweighed

_WAVE = 6
_MOST_CLIMBS = 48
_FEW_PARAMETERS = 6  # beyond which later climbs borrow the first one's Jacobian
_NEARLY_LINEAR = 0.2  # share of their spread by which a plane may miss neighbouring predictions
_MOST_MIRRORS = 8
_AGREEING = 3


def screened(parameters: int) -> int:
    """Draws from the prior at which a search begins."""
    return min((parameters + 2) ** 2, 48)


@dataclass
class FrugalSearch:
    """It works in free coordinates, and its questions go to level 0 unless redirected."""

    traits: Traits
    rng: np.random.Generator
    affordable: float

    def __post_init__(self) -> None:
        prior, noise = self.traits.prior, self.traits.noise
        self.race = Race(prior, noise) if prior is not None and noise is not None else None
        self.seen: list[tuple[Array, Array, Array]] = []
        self.climbs = 0

    def run(self, own: Array, draws: Array, spare: Array, own_only: bool) -> Asking[list[Mode]]:
        """Climb from the `own` starts and the best `draws`. `spare` ones serve if that fails."""
        size, prior = own.shape[1], self.traits.prior
        self.search = search = Search(Newton(np.ones(size) if prior is None else prior.std))
        points, heights = yield from self._look_at(np.vstack([own, draws]))
        first = np.flatnonzero(heights[: len(own)] > ZERO)
        rest = len(own) + most_promising(points[len(own) :], heights[len(own) :])
        waiting = list(points[np.r_[first, rest].astype(int)])
        wanted = min(2 + 2 * size, thresholds.LEAST_FRUGAL_CLIMBS) if len(draws) else len(first)
        if self.race is None or size > _FEW_PARAMETERS:
            best = points[heights.argmax()]
            yield from self._climb(best[None][: int(heights.max() > ZERO)])
            waiting = [point for point in waiting if not np.array_equal(point, best)]
        if prior is None and search.modes and not own_only:
            points, heights = yield from self._look_at(
                scattered(search.modes[0], screened(size), self.rng)
            )
            waiting += list(points[search.most_promising(points, heights)])
            wanted = min(2 + 2 * size, thresholds.LEAST_FRUGAL_CLIMBS)
        wanted, mirrored = max(wanted, len(first)), own_only
        while self.climbs < _MOST_CLIMBS and search.evaluations < self.affordable:
            modes = search.weighty() if search.modes else []
            lacking = wanted + thresholds.CLIMBS_PER_MODE * max(len(modes) - 1, 0) - self.climbs
            if lacking <= 0 and not mirrored and modes:
                mirrored = True
                yield from self._climb((yield from self._good_mirrors(modes)))
                continue
            if lacking <= 0 and (own_only or self._explains_the_data(modes)):
                break
            if lacking <= 0 and len(spare):
                points, heights = yield from self._look_at(spare)
                waiting, spare = list(points[search.most_promising(points, heights)]), spare[:0]
            if not waiting:
                break
            count = lacking if lacking > 0 else _WAVE
            wave, waiting = waiting[:count], waiting[count:]
            yield from self._climb(np.array(wave))
        return search.weighty() if search.modes else []

    def _look_at(self, points: Array) -> Asking[tuple[Array, Array]]:
        reply = yield from ask(0, points)
        if self.race is not None and reply.predictions is not None:
            inside = reply.log_densities > ZERO
            misfits = self.race.noise.whiten(reply.predictions[inside])
            self.seen.append((points[inside], reply.log_densities[inside], misfits))
        return points, reply.log_densities

    def _climb(self, points: Array) -> Asking[None]:
        if not len(points):
            return
        self.climbs += len(points)
        reply, race = (yield from ask(0, points)), self.race
        if race is None:
            yield from self.search.climb_from(points, reply.log_densities)
            return
        assert reply.predictions is not None
        starts = zip(points, reply.log_densities, reply.predictions, strict=True)
        climbers = [Climber(*start, race.noise.at(start[2])) for start in starts]
        for one in climbers:
            one.slopes = self._guess(one.theta, one.noise)
        yield from self.search.counted(side_by_side([race.climb(one) for one in climbers]))
        yield from self.search.note([one.mode for one in climbers if one.mode is not None])

    def _guess(self, theta: Array, noise: Gaussian) -> Array | None:
        """At the slopes, so that a climb on a nearly linear model needs no differences."""
        race = self.race
        assert race is not None
        if theta.size > _FEW_PARAMETERS:
            if not race.climbers or race.leader.slopes is None:
                return None
            return reweighed(race.leader.slopes, race.leader.noise, noise)
        points, _, misfits = (np.concatenate(parts) for parts in zip(*self.seen, strict=True))
        gaps = race.prior.whiten(points) - race.prior.whiten(theta)
        near = np.linalg.norm(gaps, axis=1).argsort()[: 2 * theta.size + 2]
        if len(near) < 2 * theta.size + 2:
            return None
        design, misfits = np.c_[np.ones(len(near)), gaps[near]], misfits[near]
        plane = np.linalg.lstsq(design, misfits)[0]
        missed, spread = misfits - design @ plane, misfits - misfits.mean(axis=0)
        linear = np.linalg.norm(missed) < _NEARLY_LINEAR * np.linalg.norm(spread)
        return reweighed(plane[1:].T, race.noise, noise) if linear else None

    def _good_mirrors(self, modes: list[Mode]) -> Asking[Array]:
        """A model that sees a parameter by its square has a second mode, which is cheap to test."""
        best, support = modes[0], self.traits.support
        top = support.bounded(best.start) if support else best.start
        mirrors = top * np.vstack([1 - 2 * np.eye(top.size), -np.ones(top.size)])
        if support is not None:
            inside = ((support.low < mirrors) & (mirrors < support.high)).all(axis=1)
            mirrors = support.free(mirrors[inside])
        new = [at for at in np.unique(mirrors, axis=0) if min(m.distance(at) for m in modes) > 25]
        if not new:
            return np.empty((0, top.size))
        points = np.array(new)[spread_out(np.array(new), _MOST_MIRRORS)]
        heights = (yield from ask(0, points)).log_densities
        return points[heights > best.log_density - thresholds.NEGLIGIBLE_MODE - top.size]

    def _explains_the_data(self, modes: list[Mode]) -> bool:
        """If the best fit is far worse than the noise allows, the true mode may still be hidden."""
        if self.race is None or not modes:
            return bool(modes)
        if not self.traits.plain_noise:  # which may explain any misfit, so climbs must agree
            ends = [self.race.outcome(one) for one in self.race.climbers]
            return (
                sum(end is not None and modes[0].distance(end.start) < 25 for end in ends)
                >= _AGREEING
            )
        misfit = self.race.leader.misfit
        return float(misfit @ misfit) < misfit.size + 5 * math.sqrt(2 * misfit.size)
