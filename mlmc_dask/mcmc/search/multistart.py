"""Climbing from many places, for as long as that turns up new modes."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np
from scipy.special import logsumexp

from ... import thresholds
from ...checks import Array
from ...levels.gaussian import transform
from ...levels.questions import Asking, T, ask, side_by_side
from .climb import Method, Mode, climb
from .newton import Newton

_BETWEEN = np.array([0.19, 0.38, 0.55, 0.83])  # uneven, so that even ripples cannot hide a valley
_NEIGHBOURS = 2
_SHALLOW = 0.5  # a dip in log density that any chain crosses
_TEST_DRAWS = 16
_FAR = np.array([3.0, 10.0, 30.0])  # widths of the first mode


@dataclass
class Search:
    method: Method
    modes: list[Mode] = field(default_factory=list)  # the heaviest first
    outcomes: list[Mode | None] = field(default_factory=list)  # of each climb
    evaluations: int = 0

    def climb_from(self, points: Array, log_densities: Array) -> Asking[None]:
        # Newton's method has nothing but the best fit so far to tell it the scales.
        root = self.modes[0].fit.root if self.modes and isinstance(self.method, Newton) else None
        root = (
            root
            if self.modes and np.array_equal(self.modes[0].start, self.modes[0].fit.mean)
            else None
        )
        climbs = [
            climb(self.method, point, float(value), root, self._holder)
            for point, value in zip(points, log_densities, strict=True)
        ]
        yield from self.note((yield from self.counted(side_by_side(climbs))))

    def note(self, found: list[Mode | None]) -> Asking[None]:
        """Take in the ends of some climbs, of which several may be one mode."""
        placed: dict[Mode, Mode] = {}
        for mode in sorted(filter(None, found), key=lambda one: -one.log_density):
            placed[mode] = mode if mode in self.modes else (yield from self._place(mode))
        self.outcomes += [mode and placed[mode] for mode in found]
        self.modes.sort(key=lambda mode: -mode.log_mass)

    @property
    def thorough(self) -> bool:
        """Whether there have been so many climbs that another is unlikely to find a new mode."""
        more = thresholds.CLIMBS_PER_MODE * (len(self.modes) - 1)
        return bool(self.modes) and len(self.outcomes) >= thresholds.LEAST_CLIMBS + more

    def most_promising(self, points: Array, log_densities: Array) -> np.ndarray:
        """An order for more starts, without those on top of a mode that is known."""
        held = [self._holder(*one) is not None for one in zip(points, log_densities, strict=True)]
        return most_promising(points, np.where(held, -np.inf, log_densities))

    def weigh(self, rng: np.random.Generator) -> Asking[None]:
        """Test the fits that may matter by importance sampling, which also corrects their mass."""
        least = self.modes[0].log_mass - 2 * thresholds.NEGLIGIBLE_MODE
        yield from side_by_side([_test(one, rng) for one in self.modes if one.log_mass > least])
        self.modes.sort(key=lambda mode: -mode.log_mass)

    def weighty(self) -> list[Mode]:
        """Those that may matter. A fit that is not trusted may understate its mode's mass."""
        best = self.modes[0]
        lowest = best.log_density - thresholds.NEGLIGIBLE_MODE - best.fit.mean.size
        return [
            mode
            for mode in self.modes
            if mode.log_mass > best.log_mass - thresholds.NEGLIGIBLE_MODE
            or (not mode.trusted and mode.log_density > lowest)
        ]

    def counted(self, asking: Asking[T]) -> Asking[T]:
        try:
            questions = next(asking)
            while True:
                self.evaluations += sum(len(q.points) for q in questions if q.points is not None)
                questions = asking.send((yield questions))
        except StopIteration as end:
            return end.value

    def _holder(self, theta: Array, log_density: float) -> Mode | None:
        return next((mode for mode in self.modes if mode.holds(theta, log_density)), None)

    def _place(self, new: Mode) -> Asking[Mode]:
        """The known mode that no valley parts it from, or else itself, which is then known."""
        theta = new.fit.mean
        same = self._holder(theta, new.log_density)
        for other in sorted(self.modes, key=lambda mode: mode.distance(theta))[:_NEIGHBOURS]:
            if same is None:
                line = theta + _BETWEEN[:, None] * (other.fit.mean - theta)
                values = (yield from ask(0, line, with_predictions=False)).log_densities
                floor = min(new.log_density, other.log_density) - _SHALLOW
                same = other if values.min() > floor else None
        if same is None:
            self.modes.append(new)
        elif new.log_density > same.log_density + 1 and new.log_mass > same.log_mass:
            vars(same).update(vars(new))  # the earlier climb had stalled on the way up
        return same or new


def _test(mode: Mode, rng: np.random.Generator) -> Asking[None]:
    noise = rng.standard_normal((_TEST_DRAWS, mode.fit.mean.size))
    reply = yield from ask(0, mode.fit.mean + transform(mode.fit.root, noise), False)
    logs = reply.log_densities - mode.fit.log_scale + 0.5 * (noise**2).sum(axis=1)
    if np.isfinite(logs).any():
        effective = np.exp(2 * logsumexp(logs) - logsumexp(2 * logs))
        log_mass = float(logsumexp(logs) - np.log(_TEST_DRAWS))
        mode.trusted = bool(effective > _TEST_DRAWS / 3 and abs(log_mass - mode.log_mass) < 1.5)
        mode.log_mass = log_mass if mode.trusted else max(log_mass, mode.log_mass)


def most_promising(points: Array, log_densities: Array) -> np.ndarray:
    """An order for the starts: by turns the highest, and the furthest from any higher one."""
    by_height = np.argsort(-log_densities, kind="stable")[: np.isfinite(log_densities).sum()]
    if by_height.size < 2:
        return by_height
    scaled = _ranks(points[by_height])
    gaps = [np.linalg.norm(scaled[:at] - one, axis=1).min() for at, one in enumerate(scaled) if at]
    by_gap = by_height[np.argsort(-np.r_[np.inf, gaps], kind="stable")]
    order = [at for i, high in enumerate(by_height) for at in (*by_gap[2 * i : 2 * i + 2], high)]
    return np.array(list(dict.fromkeys(order)))


def scattered(mode: Mode, count: int, rng: np.random.Generator) -> Array:
    """Without a prior: about so many places at several distances from a mode, and its mirrors."""
    centre, count = mode.fit.mean, count // 4
    noise = rng.standard_normal((3, count, centre.size))
    far = np.resize(_FAR, (count, 1))
    return np.vstack(
        [
            -centre,
            centre + far * transform(mode.fit.root, noise[0]),
            far / 3 * np.maximum(np.abs(centre), mode.fit.std) * noise[1],
            centre + far / 10 * noise[2],
            np.unique(centre * rng.choice([-1, 1], (count, centre.size)), axis=0),
        ]
    )


def spread_out(points: Array, count: int) -> np.ndarray:
    """The positions of so many points, each the furthest from the middle and those before."""
    if not len(points):
        return np.empty(0, int)
    scaled = points - np.median(points, axis=0)
    scaled = scaled / np.maximum(scaled.std(axis=0), 1e-300)
    gaps, chosen = np.linalg.norm(scaled, axis=1), []
    for _ in range(min(count, len(points))):
        chosen.append(int(gaps.argmax()))
        gaps = np.minimum(gaps, np.linalg.norm(scaled - scaled[chosen[-1]], axis=1))
    return np.array(chosen, int)


def _ranks(points: Array) -> Array:
    return points.argsort(axis=0).argsort(axis=0) / len(points)
