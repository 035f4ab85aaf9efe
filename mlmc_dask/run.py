"""One run, from its store and its workers to its result."""

from __future__ import annotations

import contextlib
import copy
import os
import shutil
import threading
import warnings
from collections.abc import Callable
from importlib import import_module
from pathlib import Path
from typing import Any

from .afterwards import Solver
from .control.settings import Settings
from .errors import ClusterError, ModelError, SamplingWarning, StoreError
from .result import Result
from .scheduling.backend import Backend
from .scheduling.balance import Policy
from .scheduling.coordinator import Coordinator
from .signals import stopping_on_signals
from .storing import open_store
from .views.progress import display_for


class Run:
    """A run in the background, as `submit` returns it.

    Examples
    --------
    The examples of the methods below go on from this one.

    >>> level = ml.Density(lambda theta: -0.5 * (theta[0] - 3) ** 2)
    >>> run = ml.submit(level, tolerance=0.05, start=[0.0])
    >>> run.result().status
    'finished'
    """

    def __init__(
        self,
        settings: Settings,
        backend: Backend,
        policy: Policy,
        solver: Callable[[Settings], Solver],
        *,
        store: Any,
        resume: bool,
        progress: bool,
        max_seconds: float | None,
    ) -> None:
        settings, self._checkpointer, self._temporary = open_store(settings, store, resume)
        record, plan = self._checkpointer.record, self._checkpointer.plan
        self._coordinator = Coordinator(settings, record, plan, backend, policy, self._checkpointer)
        self._coordinator.on_status = self._show
        self._max_seconds, self._solver = max_seconds, solver(settings)
        self._status = self._coordinator.board.read([0] * settings.levels)
        self._display = display_for(progress)
        self._coordinator.board.detailed = self._display.shows_estimate
        self._ended = threading.Event()
        self._outcome: Result | BaseException | None = None
        self._warned = False

    @property
    def store(self) -> Path | None:
        """The path of the run's store, or None if it was given none."""
        return None if self._temporary else self._checkpointer.writer.path

    def result(self, timeout: float | None = None) -> Result:
        """Wait for the run to end. Ctrl-C stops it, and returns what was sampled until then.

        Parameters
        ----------
        timeout : float, optional
            The longest wait, in seconds.

        Returns
        -------
        Result
            The same as `sample` returns.

        Raises
        ------
        TimeoutError
            If the run has not ended in time. It goes on.
        ModelError, ClusterError, StoreError, ValueError
            Whatever ended the run, as `sample` would have raised it.

        Examples
        --------
        >>> round(run.result(timeout=600).mean.item())
        3
        """
        with stopping_on_signals(self._coordinator.stop):
            if not self._ended.wait(timeout):
                raise TimeoutError(f"The run is still going after {timeout} s")
        return self._delivered()

    def stop(self) -> None:
        """End the run, and wait until it is saved. `result()` then has what was sampled.

        Examples
        --------
        >>> run.stop()  # which does nothing to a run that has ended
        """
        self._coordinator.stop("stop() was called")
        self._ended.wait()

    def done(self) -> bool:
        """Say whether the run has ended, without waiting.

        Returns
        -------
        bool
            True once it has finished, stopped or failed.

        Examples
        --------
        >>> run.done()
        True
        """
        return self._ended.is_set()

    def status(self) -> dict[str, Any]:
        """Report how far the run has come, without waiting.

        Returns
        -------
        dict
            Among its keys are "phase", "seconds", "seconds_left", "waiting_for" and "dashboard".
            Under "levels" is a dict for each level, with "steps", "total_steps", "workers" and
            "acceptance".

        Examples
        --------
        >>> run.status()["phase"]
        'finished'
        """
        self._coordinator.board.detailed = True
        return copy.deepcopy(self._status)

    def __repr__(self) -> str:
        status = self._status
        steps = ", ".join(
            f"{level['steps']:,}/{level['total_steps']:,}" for level in status["levels"]
        )
        waiting = f"; waiting for {status['waiting_for']}" if status["waiting_for"] else ""
        return f"<Run: {status['phase']}; steps by level {steps}{waiting}>"

    def _repr_html_(self) -> str:
        from .views.report.status import status_html

        return status_html(self.status())

    def _show(self, status: dict[str, Any]) -> None:
        self._status = status
        with contextlib.suppress(OSError):  # a closed terminal is no reason to lose a run
            self._display.show(status)

    def _in_foreground(self) -> Result:
        with stopping_on_signals(self._coordinator.stop):
            self._execute()
        return self._delivered()

    def _in_background(self) -> Run:
        thread = threading.Thread(target=self._execute, name="mlmc-dask-run", daemon=True)
        _unfinished.add(self)
        thread.start()
        return self

    def _execute(self) -> None:
        try:
            self._outcome = self._sampled()
        except Exception as error:
            self._outcome = error
        except BaseException as error:
            self._outcome = error
            raise
        finally:
            try:
                self._coordinator.backend.close()
            finally:
                self._checkpointer.close()
                outcome = self._outcome
                phase = outcome.status if isinstance(outcome, Result) else "failed"
                self._status = self._status | {
                    "phase": phase,
                    "waiting_for": None,
                    "seconds_left": None,
                }
                with contextlib.suppress(OSError):
                    self._display.close(self._status)
                _unfinished.discard(self)
                self._ended.set()

    def _sampled(self) -> Result:
        coordinator, checkpointer = self._coordinator, self._checkpointer
        if not coordinator.backend.in_process:
            coordinator.on_open = _import_diagnostics_meanwhile
        try:
            complete = coordinator.run(self._max_seconds)
        except StoreError:
            raise
        except Exception as error:
            if not checkpointer.plan.checked:  # refused before sampling: leave the path free
                checkpointer.close()
                shutil.rmtree(checkpointer.writer.path, ignore_errors=True)
            elif coordinator.planner.verified:
                result = self._saved("failed", f"The run failed: {str(error).partition(':')[0]}.")
                if isinstance(error, ModelError | ClusterError):
                    error.result = result
                if self.store is not None:
                    error.add_note(f"What was sampled is in {self.store}; resume=True goes on.")
            raise
        if complete:
            return self._saved("finished", None)
        advice = " Pass resume=True to go on." if self.store else ""
        return self._saved("stopped", f"The run stopped early: {coordinator.stop_reason}.{advice}")

    def _saved(self, status: str, shortfall: str | None) -> Result:
        checkpointer, record = self._checkpointer, self._checkpointer.record
        record.status = status
        record.shortfalls += [shortfall] if shortfall else []
        result = Result(
            record, checkpointer.writer.path, self._temporary, checkpointer.plan, self._solver
        )
        planner = self._coordinator.planner
        if planner.run.final is not None:
            result._estimate = planner.run.final
        if planner.verified:
            checkpointer.finish(lambda: result._estimate if record.labels else None)
        return result

    def _delivered(self) -> Result:
        if not isinstance(self._outcome, Result):
            assert self._outcome is not None
            raise self._outcome
        if not self._warned:
            self._warned = True
            for message in self._outcome.warnings:
                warnings.warn(message, SamplingWarning, stacklevel=4)
        return self._outcome


def _import_diagnostics_meanwhile() -> None:
    threading.Thread(target=import_module, args=["arviz_stats.base"], daemon=True).start()


_unfinished: set[Run] = set()
os.register_at_fork(after_in_child=_unfinished.clear)  # a child would wait for them as it exits


def _stop_unfinished() -> None:
    for run in list(_unfinished):
        run.stop()


# Before thread pools refuse work, which they already do when `atexit` hooks run.
threading._register_atexit(_stop_unfinished)  # type: ignore[attr-defined]
