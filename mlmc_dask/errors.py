"""The exceptions and the warning that users can catch."""

from __future__ import annotations

from typing import Any


class SamplingWarning(UserWarning):
    """The run ended, but its result needs care."""


class ModelError(RuntimeError):
    """A model raised, hung or killed its worker. `result` holds what was sampled before."""

    def __init__(self, message: str, level: Any = None, theta: Any = None) -> None:
        super().__init__(message)
        self.level = level
        self.theta = theta
        self.result: Any = None

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (str(self), self.level, self.theta)


class ModelOutputError(ModelError, ValueError):
    """A model returned something of the wrong form."""


class StoreError(OSError):
    """A store cannot be created, opened, locked or written."""


class ClusterError(RuntimeError):
    """Workers cannot be had, or the scheduler is gone. `result` holds what was sampled before."""

    result: Any = None


class ModelCrash(RuntimeError):
    """The process behind a model died. The evaluation is tried again before it is blamed."""
