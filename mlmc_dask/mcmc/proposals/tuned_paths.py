"""The default where there is a gradient: Hamiltonian paths of a tuned length, and a few walks.

The walks have the shape of the mass matrix. They get a chain out of places where every path fails,
take over if paths do not pay, and are what fine chains use for steps of their own.
"""

from __future__ import annotations

import math

import numpy as np

from ...checks import Array
from ..random_stream import BLOCK
from ..steps import Move
from .base import ChainContext, Tuning, best_acceptance, new_scale, tune_scale
from .leapfrog import Leapfrog, first_guess

_ACCEPTANCE = 0.83
# The cosine between a path's move and its last momentum. On a Gaussian this goes with the
# largest squared move for each solve.
_ONWARD = 0.35
_MOST_LEAPFROGS = 256
_FIRST_MOST_LEAPFROGS = 16  # and one more for each path that the mass matrix has learnt from
_PATHS = 0.9  # their share of the steps
_RETRIES = 3
_FOR_RETRIES = 0.5  # solves for each one in a first attempt; beyond that, only some paths get any
_LEAST_RETRIED = 0.15
_FEW_LEAPFROGS = 24  # beyond which the step is short already, and retries too dear
_WALKS = np.array([0.1, 0.5, 1.0, 1.0, 3.0])
_MEMORY = 50  # steps over which gains are averaged
_CLEARLY_LESS = 0.5
_TUNED_WALK = 0.03  # its mean squared move, over that of a step of its scale in every direction
_TURNS_TO_TUNE = 4
_PATHS_TO_JUDGE = 12  # anew in each window of the mass matrix


class TunedPaths(Leapfrog):
    def __init__(self, context: ChainContext, tuning: Tuning, walk_only: bool = False) -> None:
        super().__init__(context, tuning, first_guess(context, free=True), context.support)
        self._length = tuning.setdefault("length", new_scale(2.0))
        self._walk = tuning.setdefault("walk", new_scale(2.38 / math.sqrt(context.dimension)))
        # Running means of a path's squared move, its solves and a walk's squared move; the paths.
        self._gains = tuning.setdefault("gains", [1.0, 1.0, 0.0, 0])
        # The solves that retries add, over those of the first attempt, and the paths behind that.
        self._surcharge = tuning.setdefault("surcharge", [0.0, 2.0, 0.0])
        if context.model is not None:
            tuning["solves_again"] = int(context.model.qoi_needs_solve)
        self.follows_paths, self._walked = not walk_only, 0.0
        self._first_solves = 0  # of the last path, if it might have been retried
        self._plan()

    def _plan(self) -> None:
        most = min(_FIRST_MOST_LEAPFROGS + self.tuning.get("worth", 0), _MOST_LEAPFROGS)
        self._size = min(self.scale[0], self._length[0])
        self._count = min(self._length[0] / self._size, most)
        self._retried = max(_FOR_RETRIES / max(self._surcharge[0], _FOR_RETRIES), _LEAST_RETRIED)
        moved, solves, walked, paths = self._gains
        if self._count == most and self._walk[1] >= _TURNS_TO_TUNE:
            # Paths that are cut short are dear, and a few unlucky walks must not speak for them.
            walked = max(walked, _TUNED_WALK * self._walk[0] ** 2 * self.context.dimension)
        paying = paths < _PATHS_TO_JUDGE or moved / solves > _CLEARLY_LESS * walked
        self._share = self.follows_paths * (_PATHS if paying else 1 / (1 + solves))

    @property
    def evaluations(self) -> float:
        solves = self._count * (1 + self._retried * self._surcharge[0])
        return 1 + self._share * (solves + self.tuning.get("solves_again", 0) - 1)

    def load(self, rng: np.random.Generator) -> None:
        super().load(rng)
        sizes = rng.uniform(0.7, 1.2, BLOCK)
        picks, rounding = rng.random((2, BLOCK))
        columns = picks, sizes, rng.uniform(0.5, 1.5, BLOCK), rounding, rng.choice(_WALKS, BLOCK)
        self._luck = np.array(columns).T.tolist()

    def propose(self, theta: Array, step: int) -> Move:
        pick, size, length, rounding, walk = self._luck[step % BLOCK]
        if pick < self._share:
            self._walked = 0.0
            count = max(1, int(self._count * length + rounding))
            # Before there is a mass matrix, it is the step itself that has to shrink.
            shaped = step >= self.context.burn_in or "worth" in self.tuning
            retry = shaped and count <= _FEW_LEAPFROGS and pick < self._share * self._retried
            self._first_solves = count * retry
            return self.follow(theta, step, self._size * size, count, _RETRIES * retry)
        white, support = self._walk[0] * walk * self.noise[step % BLOCK], self.support
        self._walked = float(white.dot(white))
        if support is None:
            return theta + self.mass.colour(white), 0.0, None
        here = support.free(theta)
        there = here + self.mass.colour(white)
        log_ratio = float(support.log_jacobian(there) - support.log_jacobian(here))
        return support.bounded(there), log_ratio, None

    def adapt(self, theta: Array, accepted: float, step: int) -> None:
        if self._walked:
            tune_scale(self._walk, accepted - best_acceptance(theta.size), most=10.0)
            self._gains[2] += (accepted * self._walked - self._gains[2]) / _MEMORY
        else:
            self._learn_from_path()
        self.learn_mass(accepted and not self._walked, step)
        self._plan()

    def retune(self) -> None:
        super().retune()
        self._length[:2] = max(self._length[0], 1.0), min(self._length[1], 4.0)
        self._gains[3] = 0

    def _learn_from_path(self) -> None:
        """The length is tuned so that paths end shortly before they would turn back."""
        path, gains, moved = self.path, self._gains, 0.0
        if self.first.blocked:
            tune_scale(self._length, -0.5)
        else:
            self.learn_step(_ACCEPTANCE)
            self.scale[0] = min(self.scale[0], 2 * self._length[0])
        if path.end is not None and path.white_move is not None:
            move, momentum = path.white_move, path.end.momentum
            moved = path.chance * float(move.dot(move))
            if moved > 0:
                cosine = move.dot(momentum) / math.sqrt(move.dot(move) * momentum.dot(momentum))
                error = path.chance * (float(cosine) - _ONWARD)
                tune_scale(self._length, error, most=2 * self._size * self._count)
        if self._first_solves:
            mean, count, _ = self._surcharge
            added = max(self.solves / self._first_solves - 1, 0.0)
            self._surcharge[:2] = mean + (added - mean) / (count + 1), min(count + 1, _MEMORY)
        gains[3] = min(gains[3] + 1, _MEMORY)
        gains[0] += (moved - gains[0]) / gains[3]
        gains[1] += (max(self.solves, 1) - gains[1]) / gains[3]
