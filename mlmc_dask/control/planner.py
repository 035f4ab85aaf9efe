"""The paper's root process: takes a run through its stages.

It is called only when all the work that it asked for is done, and stages look only at draws and
at costs. So the order in which workers finish never reaches a decision.
"""

from __future__ import annotations

from typing import Any

from ..levels.questions import Asking
from .costs import spent
from .inquiry import Inquiry
from .plan import RunState, Stage
from .stages import ORDER
from .stages.check import Check
from .stages.diagnose import Diagnose, check_resumed
from .stages.sample import Sample


class Planner:
    def __init__(self, run: RunState) -> None:
        self.run, self.plan, run.order = run, run.plan, ORDER
        self.verified = not run.plan.checked  # that the models are those of the store
        self.inquiry = None if self.verified else Inquiry(check_resumed(run), [])
        run.plan.stages = [s for s in run.plan.stages if not isinstance(s, Diagnose)] or [Sample()]
        self._ending: list[Stage] = [Diagnose()]  # follows whatever stages the run takes

    def only_ask(self, asking: Asking[Any]) -> Inquiry:
        """In place of all stages, for a plan without families."""
        self.plan.stages, self._ending, self.verified = [], [], False
        self.inquiry = Inquiry(asking, [])
        return self.inquiry

    @property
    def phase(self) -> str:
        if not self.verified:
            return Check.phase
        return self.plan.stages[0].phase if self.plan.stages else Sample.phase

    def proceed(self) -> bool:
        """Set the next work: an inquiry's questions, or the families' targets. False when done."""
        plan = self.plan
        while True:
            if self.inquiry is not None:
                if self.inquiry.proceed():
                    return True
                if self.verified:
                    plan.stages[:1], plan.rounds = self.inquiry.result, []
                self.inquiry, self.verified = None, True
            if any(c.recorded < f.target for f in plan.families.values() for c in f.chains):
                return True
            if not plan.stages:
                plan.stages, self._ending = self._ending, []
            if not plan.stages:
                return False
            if not plan.rounds and self.run.settings.budget is not None:
                plan.spent = spent(self.run)
            self.inquiry = Inquiry(plan.stages[0].advance(self.run), plan.rounds)
