"""A run at a glance, as plain values for progress bars, notebooks and the dashboard."""

from __future__ import annotations

import math
from collections import deque
from typing import Any

import numpy as np

from ..control.planner import Planner
from ..estimators.trace import merged
from ..mcmc.chain import Chain
from .phonebook import Phonebook

_WINDOW = 10  # readings over which rates are taken
_TIMELINE_SPANS = 1500
_HISTORY = 200
_DETAIL_SECONDS = 1.0


class StatusBoard:
    def __init__(self, planner: Planner, phonebook: Phonebook) -> None:
        self.planner, self.phonebook, self.record = planner, phonebook, planner.run.record
        self.detailed = False  # whether somebody looks at the estimate and the timeline
        self._readings: deque[tuple[float, list[int], list[int], list[int]]] = deque(maxlen=_WINDOW)
        self._estimates: list[list[float]] = []
        self._timeline: list[list[float]] = []
        self._detail_at = -math.inf

    def read(self, depths: list[int]) -> dict[str, Any]:
        record, phonebook = self.record, self.phonebook
        evaluations = [meter.evaluations for meter in record.meters]
        self._readings.append(
            (record.seconds, evaluations, phonebook.busy[:], phonebook.workers[:])
        )
        then, before = self._readings[0][:2]
        busy, workers = (np.sum([r[column] for r in self._readings], axis=0) for column in (2, 3))
        done, total = self._steps()
        elapsed = record.seconds - then
        rates = [
            (n - b) / elapsed if elapsed else 0.0 for n, b in zip(evaluations, before, strict=True)
        ]
        work = sum(
            (t - d) * own for t, d, own in zip(total, done, phonebook.packer.pace.own, strict=True)
        )
        working = busy.sum() / len(self._readings)
        levels = [
            {
                "level": str(name),
                "workers": phonebook.workers[k],
                "busy": phonebook.busy[k],
                "busy_share": float(busy[k] / workers[k]) if workers[k] else 0.0,
                "queue": depths[k],
                "evaluations": evaluations[k],
                "throughput": rates[k],
                "cost": record.meters[k].cost,
                "acceptance": self._acceptance(k),
                "steps": done[k],
                "total_steps": total[k],
                "seconds_left": (total[k] - done[k]) / rates[k] if rates[k] else None,
            }
            for k, name in enumerate(record.names)
        ]
        stalled = any(depths) and not any(phonebook.busy) and not phonebook.backend.in_process
        self._read_details()
        return {
            "phase": self.planner.phase,
            "seconds": record.seconds,
            "seconds_left": float(work / working) if working and any(total) else None,
            "waiting_for": phonebook.backend.waiting_for() if stalled else None,
            "dashboard": phonebook.backend.dashboard_link(),
            "levels": levels,
            "component": (record.labels.size - 1) // 2 if record.labels else 0,
            "component_name": self._component_name(),
            "estimates": self._estimates[:],
            "timeline": self._timeline,
        }

    def _component_name(self) -> str:
        labels = self.record.labels
        if labels is None or labels.size == 1:
            return (labels and labels.name) or "QoI"
        middle, parts = np.unravel_index((labels.size - 1) // 2, labels.shape), []
        for dim, at in zip(labels.dims, middle, strict=True):
            value = labels.coords[dim][1][at] if dim in labels.coords else at
            parts.append(str(value) if isinstance(value, str) else f"{dim}={value}")
        return ", ".join(parts)

    def _steps(self) -> tuple[list[int], list[int]]:
        """By level: steps taken, and those of all that is planned so far, burn-in included."""
        rates = self.record.choices.subsampling
        done, left = [0] * len(self.record.names), [0] * len(self.record.names)

        def count(chain: Chain, steps: int) -> None:
            done[chain.level] += chain.step
            left[chain.level] += steps
            for index, feeder in enumerate(chain.feeders):
                if feeder is not None:
                    turns = chain.turns_of((index - chain.turn) % len(chain.feeders), steps)
                    count(
                        feeder, feeder.due + (turns - 1) * rates[feeder.level] if turns > 0 else 0
                    )

        for family in self.planner.plan.families.values():
            for chain in family.chains:
                count(chain, max(0, chain.burn_in + family.target - chain.step))
        return done, [a + b for a, b in zip(done, left, strict=True)]

    def _acceptance(self, level: int) -> float | None:
        moves = samples = 0
        for collector in self.record.collectors.values():
            if level in collector.levels:
                totals = collector.totals[collector.levels.index(level)]
                moves, samples = moves + int(totals.moves.sum()), samples + totals.count
        return moves / samples if samples else None

    def _read_details(self) -> None:
        record = self.record
        wanted = self.detailed or self.phonebook.backend.watched()
        if not wanted or record.seconds - self._detail_at < _DETAIL_SECONDS or not record.labels:
            return
        self._detail_at = record.seconds
        self._timeline = merged(record.trace.spans(), _TIMELINE_SPANS).round(4).tolist()
        middle = (record.labels.size - 1) // 2
        now = record.estimate(components=slice(middle, middle + 1), diagnose=False)
        if np.isfinite(now.stderr[0]):
            if len(self._estimates) == _HISTORY:
                self._estimates = self._estimates[::2]
            point = [record.seconds, float(now.mean[0]), float(now.stderr[0])]
            if len(self._estimates) > 1:  # the latest stays only if far enough from the one before
                first, before, last = (self._estimates[i][0] for i in (0, -2, -1))
                if last - before < (last - first) / _HISTORY:
                    self._estimates.pop()
            self._estimates.append(point)
