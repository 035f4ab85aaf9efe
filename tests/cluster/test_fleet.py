"""One pool's decisions over hours of simulated time, against a simulated batch system."""

import itertools
from pathlib import Path

import pytest

from mlmc_dask.cluster.batch import BatchError, Status
from mlmc_dask.cluster.fleet import Fleet
from mlmc_dask.cluster.fleets import Fleets
from mlmc_dask.cluster.template import JobTemplate

pytestmark = pytest.mark.usefixtures("workdir")


class Site:
    """Jobs wait `queue` seconds, connect 5 s after they start, and are killed at their walltime."""

    def __init__(self, queue=20, level=0, **options):
        self.template = JobTemplate("slurm", level, {"cores": 1, "memory": "1GB", **options})
        self.fleet = Fleet(self.template, Path("logs"), 0.0)
        self.now, self.queue = 0.0, queue
        self.starts, self.names, self.fates = {}, {}, {}
        self.attempts, self.most_submitted, self.broken, self.pending = 0, 10**6, False, "pending"
        self.busy, self.usable, self.cancelled_busy = {}, [], []
        self.refusal = BatchError("QOSMaxSubmitJobPerUserLimit", "limit")
        self.suspended, self.silent, self.heard = set(), set(), {}
        self.sites, self.fleets = [self], Fleets([self.fleet])

    def run(self, seconds, wanted=1, work=1.0, busy=None):
        """`wanted` may be a list, which repeats. By default that many workers are kept busy."""
        loads = itertools.cycle(wanted if isinstance(wanted, list) else [wanted])
        for load in itertools.islice(loads, seconds):
            self.now += 1
            self._run_commands()
            able = [n for n in self.connected() if self.fleet.seconds_left(n, self.now) > work]
            self.usable.append(len(able))
            self.busy = dict.fromkeys(able[:load], 1) if busy is None else busy
            self.fleet.plan(self.now, load, self.busy, work, work)

    def active(self):
        return [i for i in self.starts if i not in self.fates]

    def connected(self):
        return [self.names[i] for i in self.active() if self.now >= self.starts[i] + 5]

    def _run_commands(self):
        for job in list(self.fleet.jobs.values()):
            if job.cancelled and job.id in self.active():
                self.fates[job.id] = "CANCELLED"
                self.cancelled_busy += [job.name] if self.busy.get(job.name) else []
            elif job.id is None and not job.cancelled:
                self.attempts += 1
                if sum(len(site.active()) for site in self.sites) >= self.most_submitted:
                    self.fleet.rejected(job, self.refusal, self.now)
                    continue
                job_id = str(self.attempts)
                self.starts[job_id], self.names[job_id] = self.now + self.queue, job.name
                self.fleet.submitted(job, job_id)
        for i in self.active():
            if self.now >= self.starts[i] + (2 if self.broken else self.template.walltime):
                self.fates[i] = "FAILED" if self.broken else "TIMEOUT"
        self.fleet.see_workers(dict.fromkeys(self.connected(), self.template.processes), self.now)
        still = {self.names[i] for i in self.suspended | self.silent}
        self.heard |= {name: self.now for name in self.connected() if name not in still}
        self.fleet.see_pulses(self.heard, {self.names[i] for i in self.silent}, self.now)
        if self.now % 2 == 0:
            listed = {job.id: self._status(job.id) for job in self.fleet.jobs.values() if job.id}
            if self.fleet.see_statuses(listed, self.now, self.now):
                self.fleets.see_room()

    def _status(self, i):
        if i in self.fates:
            return Status("ended", self.fates[i])
        if self.now < self.starts[i]:
            return Status(self.pending, "PENDING (Why)")
        if i in self.suspended:
            return Status("suspended", "SUSPENDED")
        return Status("running", "RUNNING")


def test_a_pool_follows_the_load_between_its_limits():
    site = Site(cores=4, min_jobs=1, max_jobs=5)
    for wanted, jobs in [(1, 1), (9, 3), (1000, 5), (8, 2), (0, 1)]:
        site.run(200, wanted)
        assert len(site.active()) == jobs
    assert site.attempts == 5
    assert not site.cancelled_busy


def test_a_flickering_load_is_averaged_at_the_time_scale_of_the_model():
    site = Site(max_jobs=20)
    site.run(1200, [12, 0, 0, 0], work=60)
    assert 3 <= len(site.active()) == site.attempts <= 4


def test_a_lull_is_sat_out_only_if_the_queue_is_slow():
    quick, slow = Site(queue=1), Site(queue=200)
    for site in (quick, slow):
        site.run(300, 1)
        site.run(100, 0)
    assert (len(quick.active()), len(slow.active())) == (0, 1)


def test_a_level_that_is_not_needed_yet_keeps_its_place_in_the_queue():
    site = Site(queue=2000)
    site.run(2010, 0)
    assert (site.attempts, len(site.connected())) == (1, 1)


def test_a_busy_job_is_never_released():
    site = Site(max_jobs=3)
    site.run(60, 3)
    kept = site.connected()[-1]
    site.run(300, 0, busy={kept: 1})
    assert site.connected() == [kept]
    assert site.fleet.seconds_left(kept, site.now) > 0
    site.run(5, 0)
    assert site.active() == []


def test_a_mostly_idle_job_takes_no_more_work_and_goes_when_it_has_finished():
    site = Site(cores=4)
    site.run(60)
    (name,) = site.connected()
    site.run(300, 0, busy={name: 1})
    assert (site.connected(), site.fleet.seconds_left(name, site.now)) == ([name], 0)
    site.run(5, 0)
    assert site.active() == []


@pytest.mark.parametrize("work", [1, 100])
def test_successors_arrive_before_the_walltime(work):
    site = Site(queue=60, max_jobs=2, walltime="00:15:00")
    site.run(3600, 2, work)
    assert min(site.usable[200:]) == 2
    assert set(site.fates.values()) == {"CANCELLED"}
    assert not site.cancelled_busy
    assert 8 <= site.attempts <= 14


def test_time_left_never_exceeds_the_truth():
    site = Site(queue=301, walltime="00:10:00")
    site.run(400)
    truth = site.starts["1"] + 600 - site.now
    assert truth - 70 < site.fleet.seconds_left("level0-job1", site.now) <= truth - 60


def test_a_site_that_allows_one_job_at_a_time_still_gets_successors():
    site = Site(walltime="00:10:00")
    site.most_submitted = 1
    for _ in range(3000):
        site.run(1)
        assert not site.fleet.given_up
    assert sum(site.usable) > 0.9 * 3000


def test_jobs_that_are_killed_are_replaced_any_number_of_times():
    site = Site()
    for _ in range(20):
        site.run(40)
        (job_id,) = site.active()
        assert site.connected()
        site.fates[job_id] = "NODE_FAIL"
    assert "job 1 (level0-job1) ended: NODE_FAIL" in site.fleet.reports[0].text


@pytest.mark.parametrize(
    ("fault", "words"),
    [
        ({"broken": True}, "ended: FAILED, before any worker connected"),
        ({"most_submitted": 0, "refusal": BatchError("Invalid account")}, "Invalid account"),
        ({"pending": "held", "queue": 10**6}, "is held: PENDING (Why)"),
        ({"pending": "unrunnable"}, "can never start: PENDING (Why)"),
    ],
)
def test_a_pool_that_cannot_work_stops_submitting(fault, words):
    site = Site(max_jobs=10)
    vars(site).update(fault)
    site.run(1000, 10)
    assert site.fleet.given_up
    assert words in site.fleet.failure.text
    assert site.attempts <= 21
    assert site.active() == []


def test_a_pool_that_has_worked_outlasts_an_outage():
    site = Site()
    site.run(60)
    site.fates["1"], site.most_submitted = "NODE_FAIL", 0
    site.refusal = BatchError("in words of the site's own")
    site.run(200)
    assert not site.fleet.given_up
    site.most_submitted = 5
    site.run(200)
    assert site.connected()


def test_a_job_that_runs_without_connecting_is_given_up():
    site = Site(walltime="10:00:00")
    site.connected = list
    site.run(2500)
    assert site.fleet.given_up
    assert "without a worker connecting" in site.fleet.failure.text


def test_work_longer_than_the_walltime_is_an_error():
    site = Site(walltime="00:10:00")
    site.run(60)
    site.run(60, work=700)
    assert site.fleet.given_up
    assert "longer walltime" in site.fleet.failure.text
    assert site.attempts == 1


def test_jobs_that_the_run_cannot_use_are_not_renewed_for_ever():
    site = Site(walltime="00:10:00")
    site.run(2000, busy={})
    assert site.fleet.given_up
    assert "longer walltime" in site.fleet.failure.text
    assert site.attempts == 2


def test_a_long_wait_is_reported_but_not_given_up():
    site = Site(queue=10**6)
    site.run(1200)
    assert not site.fleet.given_up
    assert site.fleet.waiting_for() == "level 0: job 1, PENDING (Why)"
    assert ["PENDING (Why)" in report.text for report in site.fleet.reports] == [True] * 3


def test_a_job_that_vanishes_from_the_listing_is_replaced():
    site = Site(queue=100)
    site.run(10)
    assert site.fleet.see_statuses({}, 10, 10) == []  # once may be a glitch
    assert site.fleet.see_statuses({}, 11, 11) == ["1"]
    site.run(5)
    assert site.attempts == 2


@pytest.mark.parametrize("cause", ["limit", "outage"])
def test_a_limit_or_an_outage_is_waited_for_with_few_tries_and_fewer_warnings(cause):
    site = Site(max_jobs=10)
    site.most_submitted, site.refusal = 0, BatchError("not now", cause)
    site.run(7200, 10)
    assert not site.fleet.given_up
    assert site.fleet.waiting_for() == "level 0: not now"
    assert site.attempts < 7200 / 100
    assert 2 <= len(site.fleet.reports) <= 4
    site.most_submitted = 10
    site.run(200, 10)
    assert len(site.connected()) == 10


def test_a_short_hold_is_sat_out():
    site = Site(queue=25)
    site.pending = "held"
    site.run(60)
    assert (site.attempts, len(site.connected())) == (1, 1)


@pytest.mark.parametrize("fault", ["suspended", "silent"])
def test_a_job_that_stands_still_takes_no_work_and_goes_once_it_is_replaced(fault):
    site = Site(queue=100)
    site.run(150)
    getattr(site, fault).add("1")
    site.run(35)
    assert site.fleet.seconds_left("level0-job1", site.now) == 0
    assert site.active() == ["1", "2"]
    site.run(90)
    assert site.active() == ["1", "2"]
    site.run(30)
    assert (site.active(), site.usable[-1]) == (["2"], 1)
    assert len(site.fleet.reports) == 2  # the first wait in the queue, and this


def test_a_job_that_comes_back_before_its_successor_starts_is_kept():
    site = Site(queue=500)
    site.run(550)
    site.suspended.add("1")
    site.run(200)
    site.suspended.clear()
    site.run(10)
    assert (site.active(), site.usable[-1]) == (["1"], 1)


def test_a_suspended_job_goes_if_it_keeps_its_successor_out():
    site = Site()
    site.most_submitted = 1
    site.run(60)
    site.suspended.add("1")
    site.run(400)
    assert (site.fates, site.usable[-1]) == ({"1": "CANCELLED"}, 1)


def test_time_slices_are_no_stall():
    site = Site()
    site.run(60)
    for _ in range(20):
        site.suspended ^= {"1"}
        site.run(28)
    assert (site.attempts, site.active()) == (1, ["1"])


def share_a_limit(limit, pools, loads):
    """Run pools under one limit on jobs. The first has the queue to itself at first."""
    sites = [Site(level=level, **options) for level, options in enumerate(pools)]
    fleets = Fleets([site.fleet for site in sites])
    for site in sites:
        site.sites, site.fleets, site.most_submitted = sites, fleets, limit
    for second in range(1, 900):
        for site in sites if second > 100 else sites[:1]:
            site.now = second
            site._run_commands()
        assert fleets.plan(second, loads, {}, [1.0] * len(sites)) is None
    return [len(site.connected()) for site in sites], sum(len(site.fates) for site in sites)


@pytest.mark.parametrize(
    ("limit", "pools", "loads", "jobs"),
    [
        (3, [{"min_jobs": 3}, {"memory": "2GB"}], [9, 1], [2, 1]),
        (1, [{"min_jobs": 1}, {"memory": "2GB"}], [9, 1], [0, 1]),  # the large job serves both
        (1, [{"min_jobs": 1, "memory": "2GB"}, {}], [0, 1], [1, 0]),
        (1, [{"min_jobs": 1, "python": "a"}, {"python": "b"}], [0, 1], [0, 1]),
    ],
)
def test_no_pool_keeps_a_level_from_its_workers_by_filling_a_limit(limit, pools, loads, jobs):
    connected, cancelled = share_a_limit(limit, pools, loads)
    assert connected == jobs
    assert cancelled <= 2
