"""The pools of a run together: who does a failed pool's work, and who yields at a limit on jobs."""

from __future__ import annotations

import logging
import math
import threading
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from mlmc_dask.cluster.fleet import Fleet
from mlmc_dask.cluster.job import Job, Report

logger = logging.getLogger("mlmc_dask.cluster")

_AFTER_YIELDING_IN_VAIN = 300.0  # seconds; the limit may not be one that the pools share
_LONGEST_YIELD = 120.0  # for the pool in need to try, once the job has been cancelled


@dataclass
class _Yield:
    """A job that leaves so that another pool gets one. Meanwhile only that pool submits."""

    job: Job
    donor: Fleet
    needy: Fleet
    cancelled: float = math.inf
    gone: float = math.inf


class Fleets:
    def __init__(self, each: Sequence[Fleet]) -> None:
        self.each = each  # by level
        self.lock = threading.Lock()  # over the fleets and their jobs; only `jobs` takes it itself
        self._stand_ins: dict[int, int] = {}
        self._yield: _Yield | None = None
        self._yield_after: dict[Fleet, float] = {}

    def jobs(self) -> list[tuple[Fleet, Job]]:
        with self.lock:
            return [(fleet, job) for fleet in self.each for job in fleet.jobs.values()]

    def plan(
        self,
        now: float,
        wanted: Sequence[int],
        busy: Mapping[str, int],
        job_seconds: Sequence[float],
    ) -> Fleet | None:
        """Follow the load. Returns a failed pool whose work no other can do, if there is one."""
        stranded = self._assign_stand_ins()
        served = [
            [pool, *(level for level, other in self._stand_ins.items() if other == pool)]
            for pool in range(len(self.each))
        ]
        loads = [sum(wanted[level] for level in levels) for levels in served]
        self._share_limit(loads, now)
        for fleet, levels, load in zip(self.each, served, loads, strict=True):
            seconds = max(job_seconds[level] for level in levels)
            may_submit = self._yield is None or self._yield.needy is fleet
            fleet.plan(now, load, busy, seconds, max(job_seconds), may_submit)
        return stranded

    def see_room(self) -> None:
        """A job has ended. Pools that have none get the first try at its place."""
        for fleet in [fleet for fleet in self.each if _is_shut_out(fleet)] or self.each:
            fleet.pause.cut_short()

    def take_reports(self) -> list[tuple[int, Report]]:
        reports = [(f.template.level, report) for f in self.each for report in f.reports]
        for fleet in self.each:
            fleet.reports.clear()
        return reports

    def _assign_stand_ins(self) -> Fleet | None:
        """Pass the load of each pool that can get no job to one that is large enough."""
        before, self._stand_ins, stranded = self._stand_ins, {}, None
        for level, fleet in enumerate(self.each):
            if not fleet.given_up and not _is_shut_out(fleet):
                continue
            able = [f for f in self.each if not f.given_up and f.template.covers(fleet.template)]
            if not fleet.given_up:
                able = [other for other in able if other.queued()]
            if able:
                self._stand_ins[level] = pool = able[0].template.level
                if fleet.given_up and before.get(level) != pool:
                    logger.warning(
                        "Level %d's pool has failed, so level %d's does its work. The last try: %s",
                        *(level, pool, fleet.failure and fleet.failure.text),
                    )
            elif fleet.given_up:
                stranded = stranded or fleet
        return stranded

    def _share_limit(self, loads: Sequence[int], now: float) -> None:
        """Or one pool could fill a limit on jobs and wait for ever for another's work."""
        if self._yield is not None:
            self._follow_yield(self._yield, now)
            return
        for level, needy in reversed(list(enumerate(self.each))):
            may_ask = now >= self._yield_after.get(needy, now)
            if (
                loads[level]
                and _is_shut_out(needy)
                and may_ask
                and (donor := self._donor(needy, loads))
            ):
                self._yield = _Yield(donor.make_room(), donor, needy)
                return

    def _donor(self, needy: Fleet, loads: Sequence[int]) -> Fleet | None:
        largest = max(self.each, key=lambda fleet: len(fleet.queued()))
        if len(largest.queued()) > 1:
            return largest
        if needy.template.level in self._stand_ins:
            return None
        # A pool's last job goes only if the pool is idle, or the new job can do its work.
        for fleet, load in zip(self.each, loads, strict=True):
            if fleet.queued() and (not load or needy.template.covers(fleet.template)):
                return fleet
        return None

    def _follow_yield(self, current: _Yield, now: float) -> None:
        if current.job.cancelled:
            current.cancelled = min(current.cancelled, now)
        if current.job.name not in current.donor.jobs:
            current.gone = min(current.gone, now)
        if not _is_shut_out(current.needy):
            self._yield = None
        elif (
            current.needy.pause.refused_at > current.gone
            or now - current.cancelled > _LONGEST_YIELD
        ):
            self._yield, self._yield_after[current.needy] = None, now + _AFTER_YIELDING_IN_VAIN


def _is_shut_out(fleet: Fleet) -> bool:
    return fleet.pause.at_limit and not fleet.queued()
