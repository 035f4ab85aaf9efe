"""The paper's phonebook: who serves which level, what waits for what, and what a level costs.

It keeps the chains that it sends out. So a job whose worker or message is lost is simply sent
again, and since a job always gives the same draws, the first copy to come back is the one to use.
"""

from __future__ import annotations

import heapq
import itertools
import math
from collections import Counter
from dataclasses import dataclass, field, replace
from typing import Any

from ..control.plan import Plan
from ..errors import ModelError
from ..levels.model import CRASHES_TO_BLAME, printed
from ..store.record import Record
from .backend import Backend, Done, Event, Idle, Left
from .backlog import Backlog, Piece
from .balance import FixedSplit, Load, Policy
from .jobs import Evaluating, Job, Outcome
from .packing import Packer

_PATIENCE_SECONDS = 900.0


@dataclass(eq=False)
class Ticket:
    job: Job
    pieces: list[Piece]
    level: int
    seconds: float  # expected
    overdue_at: float = math.inf
    doubled: bool = False
    last_heard: Evaluating | None = None
    suspects: list[tuple[Any, bytes]] = field(default_factory=list)


@dataclass(eq=False)
class Slot:
    name: str
    worker: str
    row: int  # on the timeline
    level: int
    able: set[int]
    ticket: Ticket | None = None
    idle_reports: int = 0
    rules_version: int = -1


class Phonebook:
    def __init__(
        self, record: Record, plan: Plan, backend: Backend, policy: Policy, reject_errors: bool
    ) -> None:
        self.record, self.backend, self.policy = record, backend, policy
        self.levels = range(len(record.names))
        self.backlog = Backlog(record.rules, len(self.levels))
        self.packer = Packer(record, plan, self.backlog, backend.in_process)
        self.slots: dict[str, Slot] = {}
        self.tickets: dict[int, Ticket] = {}
        self.workers, self.busy = [0] * len(self.levels), [0] * len(self.levels)
        self.clock = lambda: record.seconds
        self._reject_errors = reject_errors
        self._free: dict[str, Slot] = {}
        self._again: list[Ticket] = []
        self._departed: set[str] = set()
        self._spare_rows: list[int] = []
        self._numbers = itertools.count()
        self._able: Counter[int] = Counter()

    @property
    def has_work(self) -> bool:
        return bool(self.tickets or self.backlog)

    def hear(self, event: Event) -> tuple[list[Piece], Outcome] | None:
        """Note an event; return the work that it finishes, unless that came back before."""
        if isinstance(event, Idle):
            self._hear_idle(event)
        elif isinstance(event, Left):
            self._hear_left(event)
        elif isinstance(event, Evaluating):
            ticket = self.tickets.get(event.number)
            if ticket and (ticket.last_heard is None or event.call >= ticket.last_heard.call):
                ticket.last_heard = event
        else:
            return self._hear_done(event)
        return None

    def _hear_idle(self, event: Idle) -> None:
        slot = self.slots.get(event.slot)
        if slot is None and event.slot not in self._departed:
            self._join(event)
        elif slot is not None and slot.ticket is not None:
            slot.idle_reports += 1
            if slot.idle_reports > 1:  # the first may have crossed the job on its way
                self._send_again(self._release(slot))

    def _join(self, event: Idle) -> None:
        home = self.backend.home_level(event.worker)
        able = {k for k in self.levels if k == home or self.backend.can_serve(event.worker, k)}
        level = min(sorted(able), key=self.workers.__getitem__) if home is None else home
        row = heapq.heappop(self._spare_rows) if self._spare_rows else len(self.slots)
        self.slots[event.slot] = self._free[event.slot] = Slot(
            event.slot, event.worker, row, level, able
        )
        self.workers[level] += 1
        self._able.update(itertools.takewhile(able.__contains__, self.levels))

    def _hear_left(self, event: Left) -> None:
        self._departed.add(event.slot)
        slot = self.slots.pop(event.slot, None)
        if slot is None:
            return
        ticket = self._release(slot)
        del self._free[slot.name]
        self.workers[slot.level] -= 1
        self._able.subtract(itertools.takewhile(slot.able.__contains__, self.levels))
        heapq.heappush(self._spare_rows, slot.row)
        if ticket is not None and ticket.job.number in self.tickets:
            self.record.trace.lost_workers += 1
            self._send_again(ticket)
            if not event.retired:
                self._suspect(ticket)

    def _suspect(self, ticket: Ticket) -> None:
        """Blame a parameter only if workers die at the very same call, time after time."""
        heard, job = ticket.last_heard, ticket.job
        job.report_from = heard.call if heard else job.report_from or 0
        job.seconds = 2 * self.packer.slice_seconds
        ticket.last_heard = None
        if heard is None:
            return
        suspect = (heard.level, heard.theta.tobytes())
        ticket.suspects = [*(s for s in ticket.suspects if s == suspect), suspect]
        if len(ticket.suspects) < CRASHES_TO_BLAME:
            return
        if self._reject_errors and heard.theta.size:
            job.fatal.append(suspect)
            return
        where = f"at theta = {printed(heard.theta)}" if heard.theta.size else "while being built"
        raise ModelError(
            f"The model on level {heard.level} killed its worker {CRASHES_TO_BLAME} times in a "
            f"row {where}. Look for a crash, or too little memory or walltime; "
            'on_error="reject" rejects such parameters and goes on.',
            heard.level,
            heard.theta,
        )

    def _hear_done(self, event: Done) -> tuple[list[Piece], Outcome] | None:
        outcome, slot = event.outcome, self.slots.get(event.slot)
        if slot is not None:
            slot.rules_version = max(slot.rules_version, outcome.rules_version)
            if slot.ticket is not None and slot.ticket.job.number == outcome.number:
                self._release(slot)
        ticket = self.tickets.pop(outcome.number, None)
        if ticket is None:
            return None
        if ticket in self._again:
            self._again.remove(ticket)
        self._account(ticket, outcome, slot.row if slot else 0)
        return ticket.pieces, outcome

    def _account(self, ticket: Ticket, outcome: Outcome, row: int) -> None:
        trace, start = self.record.trace, self.clock() - outcome.seconds
        trace.jobs += 1
        total = sum(meter.seconds for meter in outcome.meters.values())
        burn_in = 2 * sum(piece.burn_in for piece in ticket.pieces) > len(ticket.pieces)
        for level, meter in sorted(outcome.meters.items()):
            self.record.meters[level].add(meter)
            length = outcome.seconds * meter.seconds / total if total else 0.0
            trace.add(row, level, burn_in, start, start + length, meter.seconds)
            start += length

    def _release(self, slot: Slot) -> Ticket | None:
        ticket, slot.ticket = slot.ticket, None
        self.busy[slot.level] -= ticket is not None
        self._free[slot.name] = slot
        return ticket

    def _send_again(self, ticket: Ticket | None) -> None:
        if ticket is not None and ticket.job.number in self.tickets and ticket not in self._again:
            self._again.append(ticket)

    def double_overdue(self) -> None:
        """A frozen worker neither answers nor leaves. Once only, as a hung model would take all."""
        for ticket in self.tickets.values():
            if not ticket.doubled and self.clock() > ticket.overdue_at:
                ticket.doubled = True
                self._send_again(ticket)

    def dispatch(self) -> None:
        if not self._free or not (self.backlog or self._again):
            return
        fixed = isinstance(self.policy, FixedSplit) and len(self.slots) >= len(self.levels)
        self.packer.adapt(len(self.slots), self._able, split=fixed)
        # Those with work on their own level choose first, which saves moves.
        for slot in sorted(self._free.values(), key=lambda s: not self.backlog.waiting(s.level)):
            if not self.backlog and not self._again:
                break
            ticket = self._repeat_for(slot) or self._new_ticket_for(slot)
            if ticket is not None:
                self._send(slot, ticket)

    def _fits(self, slot: Slot, pieces: list[Piece], seconds: float) -> bool:
        needed = self.packer.levels_for(pieces[0])
        # The corners of an index share a job whatever the pools, so its own pool must take it.
        sized = needed <= slot.able or (
            self.record.rules.corners is not None
            and self.backend.home_level(slot.worker) == pieces[0].level
        )
        return sized and self.backend.seconds_left(slot.worker) > seconds

    def _repeat_for(self, slot: Slot) -> Ticket | None:
        for ticket in self._again:
            # Two suspects in one process would each be blamed for what the other does.
            crowded = ticket.job.report_from is not None and any(
                other.worker == slot.worker
                and other.ticket
                and other.ticket.job.report_from is not None
                for other in self.slots.values()
            )
            if not crowded and self._fits(slot, ticket.pieces, ticket.seconds):
                self._again.remove(ticket)
                return ticket
        return None

    def _new_ticket_for(self, slot: Slot) -> Ticket | None:
        heads = {k: self.packer.head(k) for k in self.levels if self.backlog.waiting(k)}
        loads = [
            self._load(level, head)
            for level, head in heads.items()
            if self._fits(slot, [head], self.packer.job_seconds(head))
        ]
        if not loads:
            return None
        offered = [load.level for load in loads]
        level = self.policy.choose(slot.level, loads)
        if level not in offered:
            orphans = [k for k in offered if self._is_orphan(heads[k])]
            if not orphans:
                return None
            level = orphans[-1]
        pieces, job, seconds = self.packer.pack(level, next(self._numbers), len(self._free))
        ticket = self.tickets[job.number] = Ticket(job, pieces, level, seconds)
        return ticket

    def _is_orphan(self, head: Piece) -> bool:
        """Whatever the policy, work that nobody else will do is done, so a run cannot stall."""
        if any(self.busy):
            return not self.workers[head.level]
        seconds = self.packer.job_seconds(head)
        own = (slot for slot in self._free.values() if slot.level == head.level)
        return not isinstance(self.policy, FixedSplit) or not any(
            self._fits(slot, [head], seconds) for slot in own
        )

    def _load(self, level: int, head: Piece) -> Load:
        return Load(
            level,
            self.workers[level],
            self.busy[level],
            self.backlog.for_chains[level],
            self.backlog.for_collectors[level],
            self.record.meters[level].cost,
            self.packer.critical_seconds(head),
        )

    def _send(self, slot: Slot, ticket: Ticket) -> None:
        if slot.level != ticket.level:
            self.workers[slot.level] -= 1
            self.workers[ticket.level] += 1
            slot.level = ticket.level
            self.record.trace.level_changes += 1
        del self._free[slot.name]
        slot.ticket, slot.idle_reports = ticket, 0
        self.busy[slot.level] += 1
        ticket.overdue_at = self.clock() + _PATIENCE_SECONDS + 10 * ticket.seconds
        job = ticket.job
        rules = None if slot.rules_version == job.rules_version else self.record.rules
        self.backend.send(slot.name, replace(job, rules=rules))

    def queue_depths(self) -> list[int]:
        again = Counter(ticket.level for ticket in self._again)
        return [self.backlog.waiting(level) + again[level] for level in self.levels]

    def job_seconds(self) -> list[float]:
        """By level, how long the next piece of work will take."""
        packer, meters = self.packer, self.record.meters
        return [
            packer.job_seconds(packer.head(k)) if self.backlog.waiting(k) else meters[k].cost
            for k in self.levels
        ]

    def busy_workers(self) -> set[str]:
        return {slot.worker for slot in self.slots.values() if slot.ticket is not None}
