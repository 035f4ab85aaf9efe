"""Cutting waiting work into jobs. No choice made here changes a draw."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Mapping

from ..control.pace import Pace, least_job_seconds
from ..control.plan import Plan
from ..control.record import Record
from ..levels.questions import Question
from ..mcmc.chain import Chain
from ..mcmc.exchanges import keeps_coarse_qoi
from ..mcmc.runner import solves_offers_apart
from .backlog import Backlog, WorkItem
from .jobs import Advance, Job, SolveOffer

_IN_PROCESS_SECONDS = 0.25
_SLICE_SECONDS = 1.0
_NUMBERS_PER_JOB = 1 << 19  # of draws, which bounds a message and the memory on both ends
_FIRST_STEPS = 16


class Packer:
    def __init__(self, record: Record, plan: Plan, backlog: Backlog, in_process: bool) -> None:
        self.record, self.plan, self.backlog, self.in_process = record, plan, backlog, in_process
        self.choices_version = 0
        self.slice_seconds = _IN_PROCESS_SECONDS
        self.pace = Pace(record.estimator, record.meters)
        self._spans = self.pace.whole
        self._workers = 1
        self._adapted_at: tuple[int, int, int] = (-1, -1, -1)

    def adapt(self, workers: int, able: Mapping[int, int], split: bool) -> None:
        """Keep levels apart wherever messages cost little, and together where they cost more.

        `able[l]` workers can serve all the levels up to l.
        """
        jobs = self.record.trace.jobs
        stamp = (self.choices_version, workers, jobs // (1 + workers // 8))
        if stamp == self._adapted_at:
            return
        self._adapted_at, self._workers = stamp, workers
        self.pace = Pace(self.record.estimator, self.record.meters)
        self.pace.ahead = ahead = self._levels_to_solve_ahead()
        fused, finest = self.backlog.fused, len(self.record.names) - 1
        if self.in_process:
            fused = finest
        else:
            self.slice_seconds = max(_SLICE_SECONDS, min(4 * least_job_seconds(workers), 30.0))
            roots = Counter(root.family.level for root in self.backlog.roots if root.steps_left > 0)
            if split:
                fused = 0
            elif roots:
                rates = [
                    self.pace.throughput(k, roots, able[k] if k else workers, self.slice_seconds)
                    for k in range(finest + 1)
                ]
                best = max(rates)
                if rates[fused] < 0.95 * best:
                    fused = next(k for k, rate in enumerate(rates) if rate >= 0.96 * best)
                fused = next(k for k, rate in enumerate(rates) if rate >= 0.97 * best or k == fused)
        self._spans = self.pace.spans(fused)
        if (fused, ahead) != (self.backlog.fused, self.backlog.ahead):
            self.backlog.divide(fused, ahead)

    def _levels_to_solve_ahead(self) -> set[int]:
        """Those whose solves are long enough for a job each."""
        levels, least = set(), least_job_seconds(self._workers) / 2
        for family in self.plan.families.values() if self._workers > 1 else ():
            chain: Chain | None = family.chains[0]
            while chain is not None and chain.feeders:
                level = chain.level
                if (
                    solves_offers_apart(chain, self.backlog.coupling)
                    and self.pace.own[level] > least
                    and not self.plan.traits[level].batched
                ):
                    levels.add(level)
                chain = chain.feeders[0]
        return levels

    def head(self, level: int) -> WorkItem:
        return max(self.backlog.heads(level), key=self.critical_seconds)

    def critical_seconds(self, item: WorkItem) -> float:
        if item.root is None:
            return self.pace.own[item.level]
        level = item.root.family.level
        return item.behind * self._spans[level] + self.pace.own[level]

    def job_seconds(self, item: WorkItem) -> float:
        if item.question is not None:
            points = 0 if item.question.points is None else len(item.question.points)
            return points * self.record.meters[item.level].cost
        step = (self.pace.whole if item.whole else self.pace.own)[item.level]
        return min(item.steps * step, max(self.slice_seconds, self.pace.own[item.level]))

    def levels_for(self, item: WorkItem) -> set[int]:
        if item.question is not None:
            return {item.level}
        estimator = self.pace.estimator
        rungs = estimator.ladder(item.level) if item.whole else [item.level]
        return {level for rung in rungs for level in estimator.models(rung)}

    def pack(self, level: int, number: int, free: int) -> tuple[list[WorkItem], Job, float]:
        """Short items travel in blocks, as long as that leaves some for every worker."""
        first = self.head(level)
        batching = first.question is None and any(
            self.plan.traits[k].batched for k in self.levels_for(first)
        )
        waiting = self.backlog.waiting(level)
        share = math.ceil(waiting / (free if batching or first.question else self._workers))
        items, seconds, item = [], 0.0, first
        while True:
            self.backlog.take(item)
            items.append(item)
            seconds += self.job_seconds(item)
            if len(items) >= share or (seconds > least_job_seconds(self._workers) and not batching):
                break
            item = self.head(level)
            if item.whole != first.whole:
                break
        work = [self._work(item, len(items)) for item in items]
        job = Job(number, work, self.slice_seconds, self.choices_version, batching=batching)
        return items, job, min(seconds, max(self.slice_seconds, self.job_seconds(first)))

    def _work(self, item: WorkItem, items: int) -> Advance | SolveOffer | Question:
        if item.question is not None:
            return item.question
        root, chain = item.root, item.chain
        assert root is not None and chain is not None
        if item.solves_offer:
            theta = chain.unsolved_offer
            assert theta is not None
            return SolveOffer(item.level, theta)
        is_root = chain is root.chain
        if not item.whole and self.backlog.coupling.feeders_run_ahead:
            chain = chain.without_coarse_work(item.offers)
        order = Advance(chain, 0 if item.whole else item.level)
        if is_root:
            # Short at first, so that an early failure or stop finds all chains about level.
            steps = min(
                max(_FIRST_STEPS, chain.recorded // 2), self._steps_that_fit(item.level, items)
            )
            if item.whole and 1 < self._workers < len(self.backlog.roots):
                # Short at the end too, so that the workers finish together.
                least = least_job_seconds(self._workers) / self.pace.whole[item.level]
                steps = min(steps, math.ceil(max(least, root.steps_left / 2)))
            order.target = chain.burn_in + root.family.target
            order.stop = chain.burn_in if chain.step < chain.burn_in else chain.step + steps
            order.stop = min(order.stop, order.target)
        return order

    def _steps_that_fit(self, level: int, items: int) -> int:
        choices = self.record.choices
        numbers, steps = 1e-9, 1.0
        for kept in reversed(self.pace.estimator.ladder(level)):
            steps *= choices.subsampling[kept] if kept < level else 1
            if choices.thin[kept]:
                sides = 4 * (choices.qoi_size or 0) * keeps_coarse_qoi(choices)
                numbers += steps / choices.thin[kept] * (2 * choices.dimensions[kept] + 16 + sides)
        if level == choices.finest and not choices.qoi_is_theta:
            numbers += choices.qoi_size or 0
        if level == choices.finest and choices.predictions_every:
            numbers += self.record.data_size[level]
        return max(1, int(_NUMBERS_PER_JOB / (numbers * items)))
