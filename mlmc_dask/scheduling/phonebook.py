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

from ..control.plan import RunState
from ..errors import ModelError
from ..levels.messages import printed
from ..levels.model import CRASHES_TO_BLAME
from .backend import Backend, Done, Event, Idle, Left
from .backlog import Backlog, WorkItem
from .balance import FixedSplit, Load, Policy
from .jobs import Evaluating, Job, Outcome
from .packing import Packer

_PATIENCE_SECONDS = 900.0


@dataclass(eq=False)
class SentJob:
    job: Job
    items: list[WorkItem]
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
    sent: SentJob | None = None
    idle_reports: int = 0
    choices_version: int = -1


class Phonebook:
    def __init__(self, run: RunState, backend: Backend, policy: Policy) -> None:
        self.record, self.backend, self.policy = run.record, backend, policy
        self.levels = run.levels
        self.backlog = Backlog(run.choices, run.settings.models.moves.coupling)
        self.packer = Packer(run.record, run.plan, self.backlog, backend.in_process)
        self.slots: dict[str, Slot] = {}
        self.sent_jobs: dict[int, SentJob] = {}
        self.workers, self.busy = [0] * len(self.levels), [0] * len(self.levels)
        self.clock = lambda: run.record.seconds
        self._reject_errors = run.settings.models.reject_errors
        self._free: dict[str, Slot] = {}
        self._again: list[SentJob] = []
        self._departed: set[str] = set()
        self._spare_rows: list[int] = []
        self._numbers = itertools.count()
        self._able: Counter[int] = Counter()

    @property
    def has_work(self) -> bool:
        return bool(self.sent_jobs or self.backlog)

    def hear(self, event: Event) -> tuple[list[WorkItem], Outcome] | None:
        """Note an event; return the work that it finishes, unless that came back before."""
        if isinstance(event, Idle):
            self._hear_idle(event)
        elif isinstance(event, Left):
            self._hear_left(event)
        elif isinstance(event, Evaluating):
            sent = self.sent_jobs.get(event.number)
            if sent and (sent.last_heard is None or event.call >= sent.last_heard.call):
                sent.last_heard = event
        else:
            return self._hear_done(event)
        return None

    def _hear_idle(self, event: Idle) -> None:
        slot = self.slots.get(event.slot)
        if slot is None and event.slot not in self._departed:
            self._join(event)
        elif slot is not None and slot.sent is not None:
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
        sent = self._release(slot)
        del self._free[slot.name]
        self.workers[slot.level] -= 1
        self._able.subtract(itertools.takewhile(slot.able.__contains__, self.levels))
        heapq.heappush(self._spare_rows, slot.row)
        if sent is not None and sent.job.number in self.sent_jobs:
            self.record.trace.lost_workers += 1
            self._send_again(sent)
            if not event.retired:
                self._suspect(sent)

    def _suspect(self, sent: SentJob) -> None:
        """Blame a parameter only if workers die at the very same call, time after time."""
        heard, job = sent.last_heard, sent.job
        job.report_from = heard.call if heard else job.report_from or 0
        job.seconds = 2 * self.packer.slice_seconds
        sent.last_heard = None
        if heard is None:
            return
        suspect = (heard.level, heard.theta.tobytes())
        sent.suspects = [*(s for s in sent.suspects if s == suspect), suspect]
        if len(sent.suspects) < CRASHES_TO_BLAME:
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

    def _hear_done(self, event: Done) -> tuple[list[WorkItem], Outcome] | None:
        outcome, slot = event.outcome, self.slots.get(event.slot)
        if slot is not None:
            slot.choices_version = max(slot.choices_version, outcome.choices_version)
            if slot.sent is not None and slot.sent.job.number == outcome.number:
                self._release(slot)
        sent = self.sent_jobs.pop(outcome.number, None)
        if sent is None:
            return None
        if sent in self._again:
            self._again.remove(sent)
        self._account(sent, outcome, slot.row if slot else 0)
        return sent.items, outcome

    def _account(self, sent: SentJob, outcome: Outcome, row: int) -> None:
        trace, start = self.record.trace, self.clock() - outcome.seconds
        trace.jobs += 1
        total = sum(meter.seconds for meter in outcome.meters.values())
        burn_in = 2 * sum(item.burn_in for item in sent.items) > len(sent.items)
        for level, meter in sorted(outcome.meters.items()):
            self.record.meters[level].add(meter)
            length = outcome.seconds * meter.seconds / total if total else 0.0
            trace.add(row, level, burn_in, start, start + length, meter.seconds)
            start += length

    def _release(self, slot: Slot) -> SentJob | None:
        sent, slot.sent = slot.sent, None
        self.busy[slot.level] -= sent is not None
        self._free[slot.name] = slot
        return sent

    def _send_again(self, sent: SentJob | None) -> None:
        if sent is not None and sent.job.number in self.sent_jobs and sent not in self._again:
            self._again.append(sent)

    def double_overdue(self) -> None:
        """A frozen worker neither answers nor leaves. Once only, as a hung model would take all."""
        for sent in self.sent_jobs.values():
            if not sent.doubled and self.clock() > sent.overdue_at:
                sent.doubled = True
                self._send_again(sent)
        if stalled := self.backend.stalled_workers():
            moving = {slot.sent for slot in self.slots.values() if slot.worker not in stalled}
            for slot in self.slots.values():
                if slot.sent not in moving:
                    self._send_again(slot.sent)

    def dispatch(self) -> None:
        if not self._free or not (self.backlog or self._again):
            return
        fixed = isinstance(self.policy, FixedSplit) and len(self.slots) >= len(self.levels)
        self.packer.adapt(len(self.slots), self._able, split=fixed)
        # Those with work on their own level choose first, which saves moves.
        for slot in sorted(self._free.values(), key=lambda s: not self.backlog.waiting(s.level)):
            if not self.backlog and not self._again:
                break
            sent = self._repeat_for(slot) or self._new_job_for(slot)
            if sent is not None:
                self._send(slot, sent)

    def _fits(self, slot: Slot, items: list[WorkItem], seconds: float) -> bool:
        needed = self.packer.levels_for(items[0])
        # The corners of an index share a job whatever the pools, so its own pool must take it.
        sized = needed <= slot.able or (
            len(self.record.estimator.models(items[0].level)) > 1
            and self.backend.home_level(slot.worker) == items[0].level
        )
        return sized and self.backend.seconds_left(slot.worker) > seconds

    def _repeat_for(self, slot: Slot) -> SentJob | None:
        for sent in self._again:
            # Two suspects in one process would each be blamed for what the other does.
            crowded = sent.job.report_from is not None and any(
                other.worker == slot.worker
                and other.sent
                and other.sent.job.report_from is not None
                for other in self.slots.values()
            )
            if not crowded and self._fits(slot, sent.items, sent.seconds):
                self._again.remove(sent)
                return sent
        return None

    def _new_job_for(self, slot: Slot) -> SentJob | None:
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
        items, job, seconds = self.packer.pack(level, next(self._numbers), len(self._free))
        sent = self.sent_jobs[job.number] = SentJob(job, items, level, seconds)
        return sent

    def _is_orphan(self, head: WorkItem) -> bool:
        """Whatever the policy, work that nobody else will do is done, so a run cannot stall."""
        if any(self.busy):
            return not self.workers[head.level]
        seconds = self.packer.job_seconds(head)
        own = (slot for slot in self._free.values() if slot.level == head.level)
        return not isinstance(self.policy, FixedSplit) or not any(
            self._fits(slot, [head], seconds) for slot in own
        )

    def _load(self, level: int, head: WorkItem) -> Load:
        return Load(
            level,
            self.workers[level],
            self.busy[level],
            self.backlog.for_chains[level],
            self.backlog.for_collectors[level],
            self.record.meters[level].cost,
            self.packer.critical_seconds(head),
        )

    def _send(self, slot: Slot, sent: SentJob) -> None:
        if slot.level != sent.level:
            self.workers[slot.level] -= 1
            self.workers[sent.level] += 1
            slot.level = sent.level
            self.record.trace.level_changes += 1
        del self._free[slot.name]
        slot.sent, slot.idle_reports = sent, 0
        self.busy[slot.level] += 1
        sent.overdue_at = self.clock() + _PATIENCE_SECONDS + 10 * sent.seconds
        job = sent.job
        choices = None if slot.choices_version == job.choices_version else self.record.choices
        self.backend.send(slot.name, replace(job, choices=choices))

    def queue_depths(self) -> list[int]:
        again = Counter(sent.level for sent in self._again)
        return [self.backlog.waiting(level) + again[level] for level in self.levels]

    def job_seconds(self) -> list[float]:
        """By level, how long the next work item will take."""
        packer, meters = self.packer, self.record.meters
        return [
            packer.job_seconds(packer.head(k)) if self.backlog.waiting(k) else meters[k].cost
            for k in self.levels
        ]

    def busy_workers(self) -> set[str]:
        return {slot.worker for slot in self.slots.values() if slot.sent is not None}
