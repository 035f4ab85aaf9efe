"""Random numbers that depend on the seed, the chain and the step, and on nothing else.

Philox is counter-based, so a chain carries no generator state: it can be stopped, copied or
repeated anywhere and sees the same numbers.
"""

from __future__ import annotations

import numpy as np

BLOCK = 128
"""Steps whose random numbers are drawn in one call."""

Path = tuple[int, ...]

# The first entry of a path keeps the uses of a seed apart.
CHAINS, STARTS, FITTING, SEARCH, COMPARISON, OWN_STEPS, LEARNING, EVIDENCE = range(8)
TAILS, NOISE, EDGES = range(8, 11)


def generator(seed: int, path: Path) -> np.random.Generator:
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=path))


class RandomStream:
    def __init__(self, seed: int, path: Path) -> None:
        self._bits = np.random.Philox(np.random.SeedSequence(seed, spawn_key=path))
        self._origin = self._bits.state
        self._rng = np.random.Generator(self._bits)

    def for_block(self, block: int) -> np.random.Generator:
        return self._at(block, 0)

    def for_step(self, step: int) -> np.random.Generator:
        return self._at(step, 1)

    def _at(self, index: int, use: int) -> np.random.Generator:
        self._origin["state"]["counter"][2:] = index, use
        self._bits.state = self._origin
        return self._rng
