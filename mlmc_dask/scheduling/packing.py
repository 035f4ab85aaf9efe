"""Cutting waiting work into jobs. No choice made here changes a draw."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Mapping

from ..control.pace import Pace, least_job_seconds
from ..control.plan import Plan
from ..levels.questions import Question
from ..store.record import Record
from .backlog import Backlog, Piece
from .jobs import Job, Order

_IN_PROCESS_SECONDS = 0.25
_SLICE_SECONDS = 1.0
_NUMBERS_PER_JOB = 1 << 19  # of draws, which bounds a message and the memory on both ends
_FIRST_STEPS = 16


class Packer:
    def __init__(self, record: Record, plan: Plan, backlog: Backlog, in_process: bool) -> None:
        self.record, self.plan, self.backlog, self.in_process = record, plan, backlog, in_process
        self.rules_version = 0
        self.slice_seconds = _IN_PROCESS_SECONDS
        self.pace = Pace(record.rules, record.meters, plan.coarse_chains)
        self._spans = self.pace.whole
        self._workers = 1
        self._adapted_at: tuple[int, int, int] = (-1, -1, -1)

    def adapt(self, workers: int, able: Mapping[int, int], split: bool) -> None:
        """Keep levels apart wherever messages cost little, and together where they cost more.

        `able[l]` workers can serve all the levels up to l.
        """
        jobs = self.record.trace.jobs
        stamp = (self.rules_version, workers, jobs // (1 + workers // 8))
        if stamp == self._adapted_at:
            return
        self._adapted_at, self._workers = stamp, workers
        self.pace = Pace(self.record.rules, self.record.meters, self.plan.coarse_chains)
        fused, finest = self.backlog.fused, len(self.record.names) - 1
        if self.in_process:
            fused = finest
        else:
            self.slice_seconds = max(_SLICE_SECONDS, min(4 * least_job_seconds(workers), 30.0))
            roots = Counter(root.family.level for root in self.backlog.roots if root.steps_left > 0)
            if split or self.record.rules.corners is not None:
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
        if fused != self.backlog.fused:
            self.backlog.fuse(fused)

    def head(self, level: int) -> Piece:
        return max(self.backlog.heads(level), key=self.critical_seconds)

    def critical_seconds(self, piece: Piece) -> float:
        if piece.root is None:
            return self.pace.own[piece.level]
        return piece.root.steps_left * self._spans[piece.root.family.level]

    def job_seconds(self, piece: Piece) -> float:
        if piece.question is not None:
            points = 0 if piece.question.points is None else len(piece.question.points)
            return points * self.record.meters[piece.level].cost
        step = (self.pace.whole if piece.whole else self.pace.own)[piece.level]
        return min(piece.steps * step, max(self.slice_seconds, self.pace.own[piece.level]))

    def levels_for(self, piece: Piece) -> set[int]:
        corners = self.record.rules.corners
        if piece.question is None and corners is not None:
            return {corner for corner, _ in corners[piece.level]}
        return set(range(piece.level + 1)) if piece.whole else {piece.level}

    def pack(self, level: int, number: int, free: int) -> tuple[list[Piece], Job, float]:
        """Short pieces travel in blocks, as long as that leaves some for every worker."""
        first = self.head(level)
        batching = first.question is None and any(
            self.plan.traits[k].batched for k in self.levels_for(first)
        )
        waiting = self.backlog.waiting(level)
        share = math.ceil(waiting / (free if batching or first.question else self._workers))
        pieces, seconds, piece = [], 0.0, first
        while True:
            self.backlog.take(piece)
            pieces.append(piece)
            seconds += self.job_seconds(piece)
            if len(pieces) >= share or (
                seconds > least_job_seconds(self._workers) and not batching
            ):
                break
            piece = self.head(level)
            if piece.whole != first.whole:
                break
        work = [self._work(piece, len(pieces)) for piece in pieces]
        job = Job(number, work, self.slice_seconds, self.rules_version, batching=batching)
        return pieces, job, min(seconds, max(self.slice_seconds, self.job_seconds(first)))

    def _work(self, piece: Piece, pieces: int) -> Order | Question:
        if piece.question is not None:
            return piece.question
        root, chain = piece.root, piece.chain
        assert root is not None and chain is not None
        is_root = chain is root.chain
        if not piece.whole and self.record.rules.coupling != "mlda":
            chain = chain.without_coarse_work()
        order = Order(chain, 0 if piece.whole else piece.level)
        if is_root:
            # Short at first, so that an early failure or stop finds all chains about level.
            steps = min(
                max(_FIRST_STEPS, chain.recorded // 2), self._steps_that_fit(piece.level, pieces)
            )
            if piece.whole and 1 < self._workers < len(self.backlog.roots):
                # Short at the end too, so that the workers finish together.
                least = least_job_seconds(self._workers) / self.pace.whole[piece.level]
                steps = min(steps, math.ceil(max(least, root.steps_left / 2)))
            order.target = chain.burn_in + root.family.target
            order.stop = chain.burn_in if chain.step < chain.burn_in else chain.step + steps
            order.stop = min(order.stop, order.target)
        return order

    def _steps_that_fit(self, level: int, pieces: int) -> int:
        rules = self.record.rules
        numbers, steps = 1e-9, 1.0
        for kept in range(level, -1 if rules.corners is None else level - 1, -1):
            if rules.thin[kept]:
                numbers += steps / rules.thin[kept] * (2 * rules.dimensions[kept] + 16)
            steps *= rules.subsampling[kept - 1] if kept else 1
        if level == len(rules.thin) - 1 and not rules.qoi_is_theta:
            numbers += rules.qoi_size or 0
        return max(1, int(_NUMBERS_PER_JOB / (numbers * pieces)))
