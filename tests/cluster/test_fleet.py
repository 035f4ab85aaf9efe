"""One pool's decisions over hours of simulated time, against a simulated batch system."""

import itertools
from pathlib import Path

import pytest

from mlmc_dask.cluster.batch import Status
from mlmc_dask.cluster.fleet import Fleet
from mlmc_dask.cluster.template import JobTemplate

pytestmark = pytest.mark.usefixtures("workdir")


class Site:
    """Jobs wait `queue` seconds, connect 5 s after they start, and are killed at their walltime."""

    def __init__(self, queue=20, **options):
        self.template = JobTemplate("slurm", 0, {"cores": 1, "memory": "1GB", **options})
        self.fleet = Fleet(self.template, Path("logs"), 0.0)
        self.now, self.queue = 0.0, queue
        self.starts, self.names, self.fates = {}, {}, {}
        self.attempts, self.most_submitted, self.broken, self.pending = 0, 10**6, False, "pending"
        self.busy, self.usable, self.cancelled_busy = {}, [], []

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
                if len(self.active()) >= self.most_submitted:
                    self.fleet.rejected(job, "QOSMaxSubmitJobPerUserLimit", self.now)
                    continue
                job_id = str(self.attempts)
                self.starts[job_id], self.names[job_id] = self.now + self.queue, job.name
                self.fleet.submitted(job, job_id)
        for i in self.active():
            if self.now >= self.starts[i] + (2 if self.broken else self.template.walltime):
                self.fates[i] = "FAILED" if self.broken else "TIMEOUT"
        self.fleet.see_workers(dict.fromkeys(self.connected(), self.template.processes), self.now)
        if self.now % 2 == 0:
            listed = {job.id: self._status(job.id) for job in self.fleet.jobs.values() if job.id}
            self.fleet.see_statuses(listed, self.now, self.now)

    def _status(self, i):
        if i in self.fates:
            return Status("ended", self.fates[i])
        if self.now < self.starts[i]:
            return Status(self.pending, "PENDING (Why)")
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
        ({"most_submitted": 0}, "QOSMaxSubmitJobPerUserLimit"),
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
