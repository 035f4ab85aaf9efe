"""The exceptions and the warning that users can catch."""

from __future__ import annotations

from typing import Any


class SamplingWarning(UserWarning):
    """A result needs care. The manual's page on warnings gives each one's cause and cure.

    Examples
    --------
    To make a script fail rather than go on with such a result:

    >>> import warnings
    >>> warnings.simplefilter("error", ml.SamplingWarning)
    """


class ModelError(RuntimeError):
    """A model raised, hung, killed its worker, or returned something of the wrong form.

    Attributes
    ----------
    level : int or tuple
        The level whose model failed.
    theta : array or None
        The parameters at which it failed.
    result : Result or None
        What was sampled before, if sampling had begun.

    Examples
    --------
    >>> try:
    ...     ml.sample(ml.Density(lambda theta: 1 / 0), tolerance=0.1, start=[2.0])
    ... except ml.ModelError as error:
    ...     print(error.level, error.theta)
    0 [2.]
    """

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
    """A store cannot be created, opened, locked or written.

    Examples
    --------
    >>> try:
    ...     ml.open_run("missing.zarr")
    ... except ml.StoreError:
    ...     print("no run yet")
    no run yet
    """


class ClusterError(RuntimeError):
    """No workers can be had, or the scheduler is gone.

    Attributes
    ----------
    result : Result or None
        What was sampled before, if sampling had begun.

    Examples
    --------
    >>> def sample_what_can_be(levels, pools):
    ...     try:
    ...         return ml.sample(levels, tolerance=0.01, client=pools, store="run.zarr")
    ...     except ml.ClusterError as error:
    ...         return error.result
    """

    result: Any = None


class ModelCrash(RuntimeError):
    """The process behind a model died. The evaluation is tried again before it is blamed."""
