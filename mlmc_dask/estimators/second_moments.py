"""A coarse series of second moments, from which the variance gets its error bar."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from ..checks import Array
from ..mcmc.tally import FINE, Moments

_MOST_ENTRIES = 32


@dataclass(eq=False)
class SecondMoments:
    """Sums over root steps by (chain, term, side, power, component); the sides are fine, coarse."""

    origin: Array  # near the mean, which keeps the digits of a QoI far from zero
    most: int
    steps_each: int = 1
    filled: int = 0  # steps in the last entry
    sums: list[Array] = field(default_factory=list)

    @classmethod
    def about(cls, origin: Array, most_batches: int) -> SecondMoments:
        return cls(origin, min(_MOST_ENTRIES, most_batches))

    def add(self, by_chain: list[list[Moments]], steps: int) -> None:
        entry = np.empty((len(by_chain), len(by_chain[0]), 2, 2, self.origin.size))
        for term, moments in enumerate(zip(*by_chain, strict=True)):
            sides = slice(FINE if len(moments[0].mean) > 1 else 0, None)  # one row serves both
            entry[:, term, :, 0] = gaps = [one.mean[sides] for one in moments] - self.origin
            entry[:, term, :, 1] = [one.squares[sides] / one.count for one in moments] + gaps * gaps
        entry *= steps
        if self.sums and self.filled < self.steps_each:
            self.sums[-1], self.filled = self.sums[-1] + entry, self.filled + steps
            return
        if len(self.sums) == self.most:
            self.sums = [a + b for a, b in zip(self.sums[::2], self.sums[1::2], strict=True)]
            self.steps_each *= 2
        self.sums, self.filled = [*self.sums, entry], steps

    def series(
        self, centre: Array, components: slice = slice(None), only_first: bool = False
    ) -> tuple[Array, Array]:
        """Means of Q - centre and of its square, by (chain, entry, term, side, component).

        With `only_first`, they are the first term's, by (chain, entry, component).
        """
        whole = self.sums if self.filled == self.steps_each else self.sums[:-1]
        whole = [one[:, 0, 0] for one in whole] if only_first else whole
        means = np.stack([one[..., components] for one in whole], axis=1) / self.steps_each
        shift = self.origin[components] - centre
        first, second = means[..., 0, :], means[..., 1, :]
        return first + shift, second + shift * (2 * first + shift)
