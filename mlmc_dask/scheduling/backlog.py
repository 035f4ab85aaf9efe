"""The work that could start now, by level.

A coarse chain can run as soon as its last proposal has been used, and a finer chain as soon as
the proposal whose turn it is has come. No chain is ever more than one proposal ahead, which is
the back-pressure between levels. Where solves are long, those at the proposals of several
coarse chains are work of their own, so that one fine chain can keep several workers busy.
"""

from __future__ import annotations

import heapq
import itertools
from collections.abc import Iterator, Set
from dataclasses import dataclass, field

from ..control.inquiry import Inquiry
from ..control.plan import Family
from ..levels.questions import Question
from ..mcmc.chain import Chain
from ..mcmc.choices import Choices
from ..mcmc.couplings.base import Coupling
from ..mcmc.random_stream import Path
from ..mcmc.runner import solves_offers_apart


@dataclass(eq=False)
class Root:
    family: Family
    index: int
    held: dict[Path, WorkItem] = field(default_factory=dict)  # chains out at work
    items: list[WorkItem] = field(default_factory=list)

    @property
    def chain(self) -> Chain:
        return self.family.chains[self.index]

    @property
    def steps_left(self) -> int:
        return self.chain.burn_in + self.family.target - self.chain.step


@dataclass(eq=False)
class WorkItem:
    """A chain to advance, a chain whose offer is to be solved on `level`, or a question."""

    level: int
    root: Root | None = None
    chain: Chain | None = None
    whole: bool = False  # with the chains below it
    steps: int = 1
    burn_in: bool = True
    question: Question | None = None
    position: int = 0  # of the question
    waiting: bool = True
    behind: float = 1.0  # the steps of its root that wait for it, in part or wholly
    offers: int = 0  # feeders that travel with a chain that is not whole

    @property
    def solves_offer(self) -> bool:
        return self.chain is not None and self.chain.level != self.level

    @property
    def for_collector(self) -> bool:
        """Whether nothing but the estimate is held up by it."""
        return self.whole and self.root is not None and self.chain is self.root.chain


class Backlog:
    def __init__(self, choices: Choices, coupling: Coupling) -> None:
        self.choices, self.coupling, levels = choices, coupling, choices.finest + 1
        self.fused = 0  # levels up to this one stay in one job
        self.ahead: Set[int] = frozenset()  # levels that solve offers before their turn
        self.roots: list[Root] = []
        self.for_chains, self.for_collectors = [0] * levels, [0] * levels
        # By level and family, the item that is furthest behind first.
        self._heaps: list[dict[int, list[tuple[float, int, WorkItem]]]] = [
            {} for _ in range(levels)
        ]
        self._order = itertools.count()

    def __bool__(self) -> bool:
        return any(self.for_chains) or any(self.for_collectors)

    def waiting(self, level: int) -> int:
        return self.for_chains[level] + self.for_collectors[level]

    def take_on(self, families: dict[int, Family], inquiry: Inquiry | None) -> None:
        self.roots = []
        if inquiry is not None:
            for position, question in enumerate(inquiry.questions):
                if inquiry.answers[position] is None:
                    self.offer(WorkItem(question.level, question=question, position=position))
            return
        self.roots = [Root(f, index) for f in families.values() for index in range(len(f.chains))]
        self.divide(self.fused, self.ahead)

    def divide(self, fused: int, ahead: Set[int]) -> None:
        self.fused, self.ahead = fused, ahead
        for root in self.roots:
            self.refresh(root)

    def offer(self, item: WorkItem) -> None:
        item.waiting = True
        self._count(item, 1)
        family = item.root.family.level if item.root else -1
        heap = self._heaps[item.level].setdefault(family, [])
        if len(heap) > 64 + 4 * self.waiting(item.level):
            heap[:] = sorted(entry for entry in heap if entry[2].waiting)
        heapq.heappush(heap, (-item.behind, next(self._order), item))

    def heads(self, level: int) -> list[WorkItem]:
        """The first in line of each family."""
        heads = []
        for heap in self._heaps[level].values():
            while heap and not heap[0][2].waiting:
                heapq.heappop(heap)
            if heap:
                heads.append(heap[0][2])
        return heads

    def take(self, item: WorkItem) -> None:
        self._withdraw(item)
        if item.root is not None and item.chain is not None:
            item.root.held[item.chain.path] = item

    def refresh(self, root: Root) -> None:
        for item in root.items:
            self._withdraw(item)
        chain = root.chain
        root.items = list(self._visit(root, chain, root.steps_left, chain.burn_in - chain.step))
        for item in root.items:
            self.offer(item)

    def _visit(
        self, root: Root, chain: Chain, left: int, unrecorded: int, worth: float = 1.0
    ) -> Iterator[WorkItem]:
        """`left` steps will still be asked of the chain, the first `unrecorded` for burn-in.

        Each is `worth` so many steps of the root.
        """
        owed = left if chain is root.chain else chain.due
        held = root.held.get(chain.path)
        if left <= 0 or (held is not None and held.whole):
            return
        burn_in = unrecorded > (0 if chain is root.chain else owed / 2)
        if chain.level <= self.fused or not chain.feeders:
            depth = len(chain.path)
            if owed and not (chain.feeders and any(p[:depth] == chain.path for p in root.held)):
                yield WorkItem(chain.level, root, chain, True, owed, burn_in, behind=left * worth)
            return
        in_turn = [
            chain.feeders[(chain.turn + i) % len(chain.feeders)] for i in range(len(chain.feeders))
        ]
        feeders = [feeder for feeder in in_turn if feeder is not None]
        ahead = chain.level in self.ahead and solves_offers_apart(chain, self.coupling)
        offers = 0 if held is None else held.offers
        if owed and held is None and (offers := _ready_offers(root, feeders, ahead)):
            steps = 1 if ahead else min(owed, offers)
            behind = (left - 1) * worth  # its feeders have done their part of this step
            yield WorkItem(
                chain.level, root, chain, False, steps, unrecorded > 0, behind=behind, offers=offers
            )
        if not self.coupling.feeders_run_ahead and (held is not None or not owed):
            return  # its coarse chain goes on from a state that is not known yet
        rate = self.choices.subsampling[feeders[0].level]
        for offset, feeder in enumerate(feeders):
            turns = chain.turns_of(offset, left)
            if turns <= 0:
                break
            early = chain.turns_of(offset, unrecorded)
            spare = ahead and offset >= offers and _is_ready(root, feeder)
            if spare and feeder.unsolved_offer is not None:
                behind = (left - 1 - offset) * worth
                yield WorkItem(chain.level, root, feeder, burn_in=early > 0, behind=behind)
            if feeder.due or feeder.feeders:
                wasted = (
                    feeder.due + (early - 1) * rate if early > 0 else feeder.burn_in - feeder.step
                )
                yield from self._visit(
                    root,
                    feeder,
                    feeder.due + (turns - 1) * rate,
                    wasted,
                    worth * len(feeders) / rate,
                )

    def _withdraw(self, item: WorkItem) -> None:
        if item.waiting:
            item.waiting = False
            self._count(item, -1)

    def _count(self, item: WorkItem, change: int) -> None:
        (self.for_collectors if item.for_collector else self.for_chains)[item.level] += change


def _is_ready(root: Root, feeder: Chain) -> bool:
    return not feeder.due and feeder.path not in root.held


def _ready_offers(root: Root, in_turn: list[Chain], ahead: bool) -> int:
    """How many a job can take. If they are solved `ahead`, it may have to solve only the first."""
    for offset, feeder in enumerate(in_turn):
        if not _is_ready(root, feeder) or (ahead and offset and feeder.unsolved_offer is not None):
            return offset
    return len(in_turn)
