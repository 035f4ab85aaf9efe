"""Solves that are asked for once a run has ended, on workers like its own."""

from __future__ import annotations

import copy
import pickle
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from .control.plan import Plan
from .control.record import Record
from .control.settings import Models, Settings
from .estimators.trace import Trace
from .levels.questions import Answer, Asking, Question
from .levels.shipping import pickled
from .scheduling.backend import Backend
from .scheduling.balance import as_policy
from .scheduling.coordinator import Coordinator
from .signals import stopping_on_signals

_MOST_TRAVELLING_BYTES = 32 << 20

MakeBackend = Callable[[Any, Any, Models, bool], Backend]


class Solver:
    """A run's models, and the `client` or `workers` that it was given."""

    def __init__(
        self, settings: Settings | bytes, make_backend: MakeBackend, client: Any, workers: Any
    ) -> None:
        self._settings, self._make_backend = settings, make_backend
        self._client, self._workers = client, workers

    def __call__(self, record: Record, plan: Plan, questions: list[Question]) -> list[Answer]:
        """The record stays as it is, so that these solves change nothing in a resumed run."""
        if isinstance(self._settings, bytes):  # from a pickle, and never from a store
            self._settings = pickle.loads(self._settings)
        assert isinstance(self._settings, Settings)
        settings, client = replace(self._settings, budget=None), self._client
        closed = "clos" in str(getattr(client, "status", ""))  # a client, or a cluster
        backend = self._make_backend(
            None if closed else client, self._workers, settings.models, False
        )
        record = replace(record, meters=copy.deepcopy(record.meters), trace=Trace())
        idle = Plan([], traits=plan.traits)
        coordinator = Coordinator(settings, record, idle, backend, as_policy(True), None)
        inquiry = coordinator.planner.only_ask(_asking(questions))
        try:
            with stopping_on_signals(coordinator.stop):
                if not coordinator.run():
                    raise KeyboardInterrupt
        finally:
            backend.close()
        return inquiry.result

    def travelling(self) -> Solver | None:
        """For a pickle, which then loads without the models' modules. None if they cannot go."""
        try:
            code = self._settings if isinstance(self._settings, bytes) else pickled(self._settings)
        except Exception:
            return None
        fits = len(code) <= _MOST_TRAVELLING_BYTES
        return Solver(code, self._make_backend, None, self._workers) if fits else None


def _asking(questions: list[Question]) -> Asking[list[Answer]]:
    return (yield questions)
