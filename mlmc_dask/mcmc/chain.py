"""A chain as a small value that can be sent, copied and saved."""

from __future__ import annotations

import copy
from dataclasses import dataclass, field, fields, replace
from typing import Any

from ..checks import Array
from .choices import Choices
from .random_stream import Path
from .steps import State
from .tally import Tally

Known = tuple[Array, float, Array | None, Array | None]
"""A parameter, its log density, its QoI if that was computed, and perhaps its predictions."""


@dataclass(eq=False)
class Chain:
    """A chain on one level, with the coarse chains that feed it proposals in turn.

    A chain that feeds another owes `due` steps before its state is the next proposal. A chain that
    feeds none is a root: the run sets its length and collects its tallies.
    """

    level: int
    path: Path
    start: Array  # on level 0 the whole parameter, above it the fine part
    burn_in: int
    feeders: list[Chain | None] = field(default_factory=list)  # None: left out of a message
    state: State | None = None
    step: int = 0
    due: int = 0
    turn: int = 0
    tuning: dict[str, Any] | None = field(default_factory=dict)  # None: left out of a message
    tallies: list[Tally] = field(default_factory=list)  # of the levels up to its own
    offer_at: int = 0  # the value of `due` at which the state becomes the offer
    offer: State | None = None
    known: Known | None = None  # the finer level at its last offer

    def __post_init__(self) -> None:
        self.scratch: Any = None  # generators and noise blocks, which can be made again
        if not self.tallies:
            first = self.feeders[0] if self.feeders else None
            self.tallies = [Tally() for _ in range(1 + (len(first.tallies) if first else 0))]

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "scratch": None}

    @property
    def recorded(self) -> int:
        return max(0, self.step - self.burn_in)

    def take_tallies(self) -> list[Tally]:
        tallies = self.tallies
        self.tallies = [Tally() for _ in tallies]
        return tallies

    def turns_of(self, offset: int, steps: int) -> int:
        """How often the feeder that is `offset` places from its turn proposes in so many steps."""
        return -((offset - steps - (self.state is None)) // len(self.feeders))

    @property
    def unsolved_offer(self) -> Array | None:
        """The point that this feeder offers, unless the finer level is known there."""
        offer = self.offer or self.state
        assert offer is not None
        known = self.known is not None and self.known[0].tobytes() == offer.theta.tobytes()
        return None if known else offer.theta

    def without_coarse_work(self, offers: int) -> Chain:
        """Enough to take the next so many offers, which are ready, and no more."""
        feeders: list[Chain | None] = [None] * len(self.feeders)
        for offset in range(offers):
            index = (self.turn + offset) % len(feeders)
            feeder = self.feeders[index]
            assert feeder is not None
            feeders[index] = replace(feeder, feeders=[None] * len(feeder.feeders), tuning=None)
        return replace(self, feeders=feeders)

    def become(self, later: Chain) -> None:
        """Take over what a travelling copy did, keeping the parts that it left behind."""
        if later is self:
            return
        tuning = self.tuning if later.tuning is None else later.tuning
        for name in _TRAVELLING:
            setattr(self, name, getattr(later, name))
        self.tuning, self.scratch = tuning, None
        for mine, theirs in zip(self.feeders, later.feeders, strict=True):
            if mine is not None and theirs is not None:
                mine.become(theirs)

    def renewed(self, path: Path, burn_in: int, choices: Choices) -> Chain:
        """A chain with new random numbers that goes on from this one's state and tuning."""
        feeders = [
            feeder.renewed((*path, index), 0, choices).as_feeder(choices) if feeder else None
            for index, feeder in enumerate(self.feeders)
        ]
        chain = Chain(self.level, path, self.start, burn_in, feeders, self.state)
        chain.tuning = copy.deepcopy(self.tuning)
        return chain

    def as_feeder(self, choices: Choices) -> Chain:
        self.due = self.burn_in + choices.subsampling[self.level]
        return self

    def move_to(self, state: State) -> None:
        """Put this chain and the single line of chains below it on one point."""
        self.state = state
        if self.feeders and self.feeders[0] is not None and state.coarse is not None:
            self.feeders[0].move_to(state.coarse)


_TRAVELLING = [f.name for f in fields(Chain) if f.name not in ("feeders", "tuning")]
