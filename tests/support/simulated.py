"""A cluster in simulated time, with a network that loses, delays and repeats messages.

Everything but Dask is real: jobs are pickled, and each slot has its own executor and models.
"""

import heapq
import itertools
import pickle
import random
from contextlib import ExitStack
from unittest import mock

import mlmc_dask as ml
from mlmc_dask import api
from mlmc_dask.levels import model
from mlmc_dask.mcmc import runner
from mlmc_dask.scheduling import jobs
from mlmc_dask.scheduling.backend import Backend, Done, Idle, Left

POLL = 1.0


class Clock:
    """What a model calls in place of sleeping."""

    time = 0.0

    @classmethod
    def read(cls):
        return cls.time

    @classmethod
    def spend(cls, seconds):
        cls.time += seconds


def slow(level, seconds):
    """The same level, but taking `seconds` (a number, or a function of theta) to evaluate."""

    def log_density(theta):
        Clock.spend(seconds(theta) if callable(seconds) else seconds)
        return level.log_density(theta)

    return ml.Density(log_density)


class SimulatedCluster(Backend):
    def __init__(self, slots, *, seed=0, lose=0.0, repeat=0.0, delay=0.0, deaths=0.0, joins=None):
        self.size, self.random, self.joins = slots, random.Random(seed), joins or {}
        self.lose, self.repeat, self.delay, self.deaths = lose, repeat, delay, deaths
        self.time, self.agenda, self.order = 0.0, [], itertools.count()
        self.executors, self.busy_until, self.names = {}, {}, itertools.count()
        self.heard, self.faults = [], 0

    def sample(self, levels, **options):
        with ExitStack() as stack:
            for module in (jobs, runner, model):
                stack.enter_context(mock.patch.object(module, "perf_counter", Clock.read))
            stack.enter_context(mock.patch.object(api, "_backend", lambda *_: self))
            return ml.sample(levels, **{"progress": False, **options})

    def open(self, models):
        self.models = models
        for at, count in {0.0: self.size, **self.joins}.items():
            for _ in range(count):
                self._at(at, self._join)

    def capacity(self):
        return self.size

    def now(self):
        return self.time

    def send(self, slot, job):
        self._carry(self.time, self._arrive, slot, pickle.dumps(job))

    def receive(self, timeout):
        limit = self.time + timeout
        while not self.heard and self.agenda and self.agenda[0][0] <= limit:
            self.time, _, action, arguments = heapq.heappop(self.agenda)
            action(*arguments)
        if not self.heard:
            self.time = limit
        heard, self.heard = self.heard, []
        return heard

    def close(self):
        for executor in self.executors.values():
            executor.close()

    def _at(self, time, action, *arguments):
        heapq.heappush(self.agenda, (time, next(self.order), action, arguments))

    def _carry(self, time, action, *arguments):
        copies = 0 if self._chance(self.lose) else 1 + self._chance(self.repeat)
        for _ in range(copies):
            late = self.random.uniform(0, 8 * POLL) if self._chance(self.delay) else 0.0
            self._at(time + 0.002 + late, action, *arguments)

    def _chance(self, probability):
        happens = self.random.random() < probability
        self.faults += happens
        return happens

    def _join(self):
        slot = f"slot-{next(self.names)}"
        self.executors[slot], self.busy_until[slot] = jobs.Executor(self.models), -POLL
        self._poll(slot)

    def _poll(self, slot):
        if slot in self.executors:
            if self.time >= self.busy_until[slot] + POLL:
                self._carry(self.time, self._hear, pickle.dumps(Idle(slot, slot)))
            self._at(self.time + POLL, self._poll, slot)

    def _arrive(self, slot, message):
        if slot not in self.executors:
            return
        if self.time < self.busy_until[slot]:
            self._at(self.busy_until[slot], self._arrive, slot, message)
        elif self._chance(self.deaths):
            self.executors.pop(slot).close()
            self.heard.append(Left(slot))
            self._at(self.time + 1, self._join)
        else:
            Clock.time = self.time
            outcome = self.executors[slot].run(pickle.loads(message))
            self.busy_until[slot] = Clock.time
            self._carry(Clock.time, self._hear, pickle.dumps(Done(slot, outcome)))

    def _hear(self, message):
        self.heard.append(pickle.loads(message))
