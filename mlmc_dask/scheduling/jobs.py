"""The work that is sent to a worker, and how the worker does it."""

from __future__ import annotations

import contextlib
import traceback
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from time import perf_counter
from typing import Any, NamedTuple

import numpy as np

from ..checks import Array
from ..control.settings import Models
from ..errors import ModelError
from ..estimators import estimator_of
from ..levels.building import build
from ..levels.learnt.model import LearntModel
from ..levels.learnt.surrogate import Surrogate
from ..levels.likelihoods.gaussian_noise import GaussianNoise
from ..levels.messages import model_error
from ..levels.model import Meter, Model
from ..levels.questions import Answer, Question, answer
from ..mcmc.chain import Chain, Known
from ..mcmc.choices import Choices
from ..mcmc.lockstep import Steps, together
from ..mcmc.output import ChainOutput, Columns, advance_root
from ..mcmc.runner import ChainRunner
from ..mcmc.target import Target
from . import threads
from .costly_solves import as_columns, least_seconds_to_keep

_REPORT_INTERVAL = 0.01
_MOST_REPORTS = 5000


@dataclass(eq=False)
class Advance:
    """Advance a chain: a feeder until its proposal is ready, a root to step `stop`."""

    chain: Chain
    lowest: int  # the coarsest level that may be evaluated for it
    stop: int | None = None
    target: int = 0


@dataclass(eq=False)
class SolveOffer:
    """Evaluate a level at a point that a chain is yet to be offered."""

    level: int
    theta: Array


@dataclass(eq=False)
class Job:
    number: int
    work: list[Advance | SolveOffer | Question]
    seconds: float  # after which the chains come back as they are
    choices_version: int
    choices: Choices | None = None  # left out if the worker has this version
    batching: bool = False
    report_from: int | None = None  # after a worker died on it: see Evaluating
    fatal: list[tuple[Any, bytes]] = field(default_factory=list)  # parameters to reject unseen


class Advanced(NamedTuple):
    chain: Chain
    output: ChainOutput


class Solved(NamedTuple):
    known: Known


@dataclass(eq=False)
class Outcome:
    number: int
    choices_version: int
    results: list[Advanced | Solved | Answer] = field(default_factory=list)  # may end early
    meters: dict[int, Meter] = field(default_factory=dict)
    seconds: float = 0.0
    failure: Exception | None = None
    interrupted: bool = False
    solves: dict[int, Columns] = field(default_factory=dict)  # by level, for the store
    threads: int = 1  # that evaluate models in the worker's process


@dataclass(frozen=True, eq=False)
class Evaluating:
    """Sent just before a model is called, so that a call that kills its worker can be named.

    A job that is done again makes the same calls, so all of them are reported only from the last
    one that was heard of before.
    """

    number: int
    call: int
    level: Any
    theta: Array


class Executor:
    """Builds each level when it is first needed, and keeps it."""

    def __init__(self, models: Models, report: Callable[[Evaluating], None] | None = None) -> None:
        self.models, self._report = models, report
        self._built: dict[int, Model] = {}
        self._targets: dict[int, Target] = {}
        self._choices_version = -1
        self._watch: Callable[[Any, Array], None] | None = None
        self.runner: ChainRunner | None = None

    def run(self, job: Job) -> Outcome:
        began = perf_counter()
        if job.choices is not None and job.choices_version > self._choices_version:
            self._adopt(job.choices)
            self._choices_version = job.choices_version
        if job.choices_version < self._choices_version:  # a late copy of a job that is long done
            return Outcome(job.number, self._choices_version)
        assert self.runner is not None
        self.runner.deadline, self.runner.batching = began + job.seconds, job.batching
        self._watch = None if job.report_from is None and not job.fatal else self._watcher(job)
        for model in self._built.values():
            model.meter, model.watch = Meter(), self._watch
        outcome = Outcome(job.number, job.choices_version)
        try:
            self._work(job, outcome, self.runner)
        except KeyboardInterrupt:
            outcome.interrupted = True
        except ModelError as error:
            outcome.failure = error
        except Exception as error:  # from the user's proposal or combine, or a fault of ours
            outcome.failure = ModelError(f"A chain failed:\n\n{traceback.format_exc()}")
            outcome.failure.__cause__ = error
        outcome.meters = {k: m.meter for k, m in self._built.items() if m.meter != Meter()}
        for level, model in self._built.items():
            if model.solves:
                outcome.solves[level], model.solves = as_columns(model.solves), []
        outcome.seconds = perf_counter() - began
        return outcome

    def _work(self, job: Job, outcome: Outcome, runner: ChainRunner) -> None:
        waiting: list[Steps] = []
        for item in job.work:
            if isinstance(item, Question):
                outcome.results.append(answer(self._model(item.level), item))
            elif isinstance(item, SolveOffer):
                outcome.results.append(Solved(runner.solve_offer(item.level, item.theta)))
            else:
                output, runner.lowest = ChainOutput(), item.lowest
                outcome.results.append(Advanced(item.chain, output))
                if item.stop is None:
                    steps = runner.feed(item.chain)
                else:
                    steps = advance_root(runner, item.chain, item.stop, item.target, output)
                if job.batching:
                    waiting.append(steps)
                    continue
                runner.run(steps)
            if runner.out_of_time():
                break
        runner.run(together(waiting, runner.out_of_time))

    def close(self) -> None:
        for model in self._built.values():
            with contextlib.suppress(Exception):
                getattr(model.problem, "close", lambda: None)()
        self._built.clear()
        self._targets.clear()
        threads.release(self)

    def _adopt(self, choices: Choices) -> None:
        moves = self.models.moves
        moves = replace(moves, proposal=estimator_of(choices).proposal(moves.proposal))
        self.runner = ChainRunner(self._target, moves, choices)
        self._targets.clear()
        for level, model in self._built.items():
            self._configure(model, level, choices)

    def _configure(self, model: Model, level: int, choices: Choices) -> None:
        model.qoi_size, model.trend = choices.qoi_size, choices.error_trends.get(level)
        if model.inverse is not None:
            plain = isinstance(model.inverse.likelihood, GaussianNoise)
            corrected = choices.corrected(level) if plain else None
            model.keeps_predictions = choices.predictions_every > 0 and level == choices.finest
            model.likelihood = GaussianNoise(corrected) if corrected else model.inverse.likelihood
        if isinstance(model, LearntModel):
            model.emulator = choices.emulator
        else:
            model.worth_keeping = least_seconds_to_keep(self.models, choices, level) / 2

    def _model(self, level: int) -> Model:
        if level not in self._built:
            assert self.runner is not None
            source, name = self.models.levels[level], self.models.names[level]
            if isinstance(source, Surrogate):
                self._built[level] = learnt = LearntModel(self._model(level + 1), name)
                self._configure(learnt, level, self.runner.choices)
                return learnt
            began = perf_counter()
            if self._watch is not None:
                self._watch(name, np.empty(0))
            try:
                if self.models.time_limit is not None:
                    from ..outside.hosted import with_time_limit

                    source = with_time_limit(source, self.models.time_limit)
                threads.limit(self)
                model = Model(build(source), name, self.models.reject_errors)
            except (Exception, SystemExit) as error:
                raise model_error(name, None, error) from error
            threads.limit(self)
            model.watch = self._watch
            self._configure(model, level, self.runner.choices)
            self._built[level] = model
            self.runner.deadline += perf_counter() - began
        return self._built[level]

    def _target(self, level: int) -> Target:
        assert self.runner is not None
        if level not in self._targets:
            self._targets[level] = estimator_of(self.runner.choices).target(level, self._model)
        return self._targets[level]

    def _watcher(self, job: Job) -> Callable[[Any, Array], None]:
        calls, reported_at, fatal = 0, 0.0, set(job.fatal)
        first = job.report_from or 0

        def watch(level: Any, theta: Array) -> None:
            nonlocal calls, reported_at
            if (level, theta.tobytes()) in fatal:
                raise RuntimeError("this parameter kills its worker")
            if job.report_from is None or self._report is None:
                return
            calls, now = calls + 1, perf_counter()
            closely = first <= calls < first + (_MOST_REPORTS if first else 1)
            if closely or now - reported_at > _REPORT_INTERVAL:
                self._report(Evaluating(job.number, calls, level, theta))
                reported_at = perf_counter()
                if self.runner is not None:
                    self.runner.deadline += reported_at - now

        return watch
