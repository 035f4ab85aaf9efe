"""Moves from the mixture: jumps to anywhere in it, and steps shaped by its nearest component."""

from __future__ import annotations

import math

import numpy as np

from ...checks import Array
from ..random_stream import BLOCK
from ..steps import Move
from .base import ChainContext, Proposer, Tuning, best_acceptance, new_scale, tune_scale
from .free import in_free_coordinates

_LENGTHS = np.array([0.3, 1.0, 1.0, 1.0, 2.0])
_MEMORY = 60  # jumps over which their acceptance is averaged
_MOST_JUMPS, _LEAST_JUMPS, _LEAST_BETWEEN_MODES = 0.75, 0.02, 0.2
_BESIDE_A_FIT, _BESIDE_PATHS = 0.15, 0.88


def with_jumps(local: Proposer, context: ChainContext, tuning: Tuning, shaped: bool) -> Proposer:
    """`shaped` says that the local moves already follow the posterior around one mode."""
    return _Alternating(local, context, tuning.setdefault("mixture", {}), shaped)


def pool_jumps(tunings: list[Tuning]) -> None:
    """A short burn-in gives one chain too few jumps to tell how often they are accepted."""
    own = [tuning["mixture"] for tuning in tunings if "mixture" in tuning]
    if own:
        rates, counts = np.array([tuning["jumps"] for tuning in own]).T
        for tuning in own:
            tuning["jumps"] = [float(rates @ counts / counts.sum()), int(counts.max())]


class _Alternating(Proposer):
    """Picks one of three kinds of move at random. Burn-in gives jumps the share that they earn."""

    def __init__(
        self, local: Proposer, context: ChainContext, tuning: Tuning, shaped: bool
    ) -> None:
        super().__init__(context, tuning)
        mixture = context.mixture
        assert mixture is not None
        self._local, self._last = local, local
        self._jump = _Jump(context, tuning)
        self._walk = in_free_coordinates(context, lambda inner: _MixtureWalk(inner, tuning))
        alone = shaped and mixture.modes == 1 and not mixture.learnt
        self._paths = local.follows_paths
        self._walk_share = 0.0 if alone else 0.1 if self._paths else 0.5
        self._least = _LEAST_JUMPS if mixture.modes == 1 else _LEAST_BETWEEN_MODES
        self._most = _BESIDE_PATHS if self._paths else _BESIDE_A_FIT if alone else _MOST_JUMPS
        tuning.setdefault("jumps", [0.3, 2])  # their acceptance, and the number behind it
        self._share_out()

    @property
    def evaluations(self) -> float:
        return self._walks + (1 - self._walks) * self._local.evaluations

    def _share_out(self) -> None:
        # A random walk gains about 0.3 / d effective draws in a step, and a jump half its chance.
        advantage = self.tuning["jumps"][0] * max(self.context.dimension, 3) / 0.6
        least = self._least
        if self._paths:  # which gain about one, for several solves
            solves = self._local.evaluations
            advantage = 8 * solves * self.tuning["jumps"][0] ** 3
            least = least if least == _LEAST_JUMPS else 1 / (1 + (1 / least - 1) / solves)
        elif not self._walk_share:
            advantage = self.tuning["jumps"][0]
        self._jumps = min(max(advantage / (1 + advantage), least), self._most)
        self._walks = self._jumps + (1 - self._jumps) * self._walk_share

    def load(self, rng: np.random.Generator) -> None:
        self._picks = rng.random(BLOCK).tolist()
        for proposer in (self._local, self._jump, self._walk):
            proposer.load(rng)

    def propose(self, theta: Array, step: int) -> Move:
        pick = self._picks[step % BLOCK]
        if self._paths and step < self.context.burn_in and step % 2:  # they have much to learn
            pick = 1.0
        self._last = (
            self._jump if pick < self._jumps else self._walk if pick < self._walks else self._local
        )
        return self._last.propose(theta, step)

    def adapt(self, theta: Array, accepted: float, step: int) -> None:
        if self._last is not self._jump:
            self._last.adapt(theta, accepted, step)
            if self._paths:  # whose cost has changed
                self._share_out()
            return
        rate, count = self.tuning["jumps"]
        self.tuning["jumps"] = [rate + (accepted - rate) / (count + 1), min(count + 1, _MEMORY)]
        self._share_out()


class _FromMixture(Proposer):
    def __init__(self, context: ChainContext, tuning: Tuning) -> None:
        super().__init__(context, tuning)
        assert context.mixture is not None
        self.mixture = context.mixture
        self._theta: Array | None = None
        self._seed = 0
        self._block: list[tuple[Array, float]] = []

    def load(self, rng: np.random.Generator) -> None:
        """The block is drawn only if it is needed."""
        self._seed, self._block = int(rng.integers(2**63)), []


class _Jump(_FromMixture):
    """Independent of the state, so a whole block is drawn, moved and weighed at once."""

    _offered: tuple[Array | None, float] = (None, 0.0)

    def propose(self, theta: Array, step: int) -> Move:
        support = self.context.support
        if not self._block:
            free = self.mixture.draw(BLOCK, np.random.default_rng(self._seed))
            points = support.bounded(free) if support else free
            self._block = list(zip(points, self._log_density(free).tolist(), strict=True))
        if theta is self._offered[0]:
            self._theta, self._here = self._offered
        elif theta is not self._theta:
            free = support.free(theta) if support else theta
            self._theta, self._here = theta, float(self._log_density(free))
        point, there = self._block[step % BLOCK]
        self._offered = (candidate := point.copy(), there)
        return candidate, self._here - there, None

    def _log_density(self, free: Array) -> Array:
        support = self.context.support
        return self.mixture.log_density(free) - (support.log_jacobian(free) if support else 0.0)


class _MixtureWalk(_FromMixture):
    """Picks a component by its share of the density here, so the ratio is that of the shares."""

    def __init__(self, context: ChainContext, tuning: Tuning) -> None:
        super().__init__(context, tuning)
        self._scale = tuning.setdefault("scale", new_scale(2.38 / math.sqrt(context.dimension)))

    def propose(self, theta: Array, step: int) -> Move:
        if not self._block:
            rng = np.random.default_rng(self._seed)
            noise = rng.standard_normal((BLOCK, theta.size)) * rng.choice(_LENGTHS, (BLOCK, 1))
            self._block = list(zip(noise, rng.random(BLOCK).tolist(), strict=True))
        (noise, pick), roots = self._block[step % BLOCK], self.mixture.roots
        if len(roots) == 1:
            return theta + self._scale[0] * roots[0].dot(noise), 0.0, None
        if theta is not self._theta:
            self._theta, self._shares = theta, self._log_shares(theta)
            self._edges = np.exp(self._shares[:-1]).cumsum()
        part = int(self._edges.searchsorted(pick))
        candidate = theta + self._scale[0] * roots[part].dot(noise)
        return candidate, float(self._log_shares(candidate)[part] - self._shares[part]), None

    def _log_shares(self, theta: Array) -> Array:
        parts = self.mixture.log_parts(theta)
        return parts - np.logaddexp.reduce(parts)

    def adapt(self, theta: Array, accepted: float, step: int) -> None:
        # Within bounds, as a later mixture may fit better, and so suit the usual scale again.
        usual = 2.38 / math.sqrt(theta.size)
        tune_scale(self._scale, accepted - best_acceptance(theta.size), most=2 * usual)
        self._scale[:2] = max(self._scale[0], usual / 30), min(self._scale[1], _MEMORY)
