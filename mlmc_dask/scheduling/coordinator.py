"""The loop of a run: hear from workers, collect, plan, dispatch, save."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

from ..control.costs import spent
from ..control.inquiry import Inquiry
from ..control.plan import Plan, RunState
from ..control.planner import Planner
from ..control.record import Record
from ..control.settings import Settings
from ..levels.questions import Answer
from ..store.checkpointer import Checkpointer
from .backend import Backend
from .backlog import WorkItem
from .balance import Policy
from .costly_solves import least_seconds_to_keep
from .jobs import Advanced, Outcome, Solved
from .phonebook import Phonebook
from .status import StatusBoard

_POLL_SECONDS = 0.1
_BUDGET_SLACK = 1.1  # rounds are planned to fit, but measured costs waver
_STATUS_SECONDS = 0.5
_GRACE_SECONDS = 2.0  # for running jobs to come back after a stop


class Coordinator:
    def __init__(
        self,
        settings: Settings,
        record: Record,
        plan: Plan,
        backend: Backend,
        policy: Policy,
        checkpointer: Checkpointer | None,
    ) -> None:
        self.settings, self.record, self.plan = settings, record, plan
        self.backend, self.checkpointer = backend, checkpointer
        self.planner = Planner(
            RunState(settings, record, plan, backend.capacity, self._forget_draws)
        )
        self.planner.run.in_process = backend.in_process
        self.phonebook = Phonebook(self.planner.run, backend, policy)
        self.board = StatusBoard(self.planner, self.phonebook)
        self.on_status: Callable[[dict[str, Any]], None] = lambda status: None
        self.on_open: Callable[[], None] = lambda: None
        self.stop_reason: str | None = None
        self._failure: Exception | None = None
        self._must_commit = False
        self._last_inquiry: Inquiry | None = None

    def stop(self, reason: str) -> None:
        self.stop_reason = self.stop_reason or reason
        self.backend.interrupt()

    def run(self, max_seconds: float | None = None) -> bool:
        """True if the run is complete. Record and plan are whole however this ends."""
        record, backend, phonebook = self.record, self.backend, self.phonebook
        began = last = backend.now()
        origin, status_at, leave_at = began - record.seconds, -math.inf, math.inf
        phonebook.clock = lambda: backend.now() - origin
        backend.open(self.settings.models)
        self.on_open()
        while True:
            now = backend.now()
            record.seconds = now - origin
            record.trace.worker_seconds += (now - last) * len(phonebook.slots)
            last = now
            if max_seconds is not None and now - began > max_seconds:
                self.stop(f"max_seconds={max_seconds:g} ran out")
            budget = self.settings.budget
            if budget is not None and spent(self.planner.run) > _BUDGET_SLACK * budget:
                self.stop(f"the budget of {budget:g} ran out before a round could end")
            if self.stop_reason or self._failure:
                leave_at = min(leave_at, now + _GRACE_SECONDS)
                if not any(phonebook.busy) or now > leave_at:
                    break
            else:
                if not phonebook.has_work and not self._plan():
                    self._report()
                    return True
                phonebook.dispatch()
            if now - status_at > _STATUS_SECONDS:
                status_at = now
                phonebook.double_overdue()
                self._report()
            if self.checkpointer is not None and self.planner.verified:
                self.checkpointer.tick()
            for event in backend.receive(_POLL_SECONDS):
                finished = phonebook.hear(event)
                if finished is not None:
                    self._collect(*finished)
        self._report()
        if self._failure is not None:
            raise self._failure
        return False

    def _plan(self) -> bool:
        if not self.planner.proceed():
            return False
        inquiry, packer = self.planner.inquiry, self.phonebook.packer
        if inquiry is None or inquiry is not self._last_inquiry:
            packer.choices_version += 1
        self._last_inquiry = inquiry
        self.phonebook.backlog.take_on(self.plan.families, inquiry)
        if self._must_commit and self.checkpointer is not None:
            self._must_commit = False
            self.checkpointer.checkpoint()
        return True

    def _forget_draws(self, family: int) -> None:
        if self.checkpointer is not None:
            self._must_commit |= self.checkpointer.discard_draws(family)

    def _collect(self, items: list[WorkItem], outcome: Outcome) -> None:
        backlog, run = self.phonebook.backlog, self.planner.run
        run.threads = max(run.threads, outcome.threads)
        for level, solves in outcome.solves.items():
            least = least_seconds_to_keep(self.settings.models, self.record.choices, level)
            if self.checkpointer is not None and self.record.meters[level].cost >= least:
                self.checkpointer.add_solves(level, solves)
        for position, item in enumerate(items):
            result = outcome.results[position] if position < len(outcome.results) else None
            root, chain = item.root, item.chain
            if root is None or chain is None:
                assert self.planner.inquiry is not None
                if isinstance(result, Answer):
                    self.planner.inquiry.answers[item.position] = result
                else:
                    backlog.offer(
                        WorkItem(item.level, question=item.question, position=item.position)
                    )
                continue
            del root.held[chain.path]
            if isinstance(result, Solved):
                chain.known = result.known
            elif isinstance(result, Advanced):
                chain.become(result.chain)
                if chain is root.chain:
                    self.record.collectors[chain.level].add(root.index, result.output)
                    if self.checkpointer is not None:
                        draws = map(self.record.estimator.stored_draws, result.output.draws)
                        self.checkpointer.add_draws(chain.level, root.index, list(draws))
        for root in dict.fromkeys(item.root for item in items):
            if root is not None:
                backlog.refresh(root)
        self._failure = self._failure or outcome.failure
        if outcome.interrupted:
            self.stop("it was interrupted")

    def _report(self) -> None:
        phonebook, backend = self.phonebook, self.backend
        depths = phonebook.queue_depths()
        backend.follow_load(
            [busy + depth for busy, depth in zip(phonebook.busy, depths, strict=True)],
            phonebook.busy_workers(),
            phonebook.job_seconds(),
        )
        status = self.board.read(depths)
        backend.publish(status)
        self.on_status(status)
