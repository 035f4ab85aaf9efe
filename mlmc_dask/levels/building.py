"""From what a user gives as a level to an object that a `Model` can call."""

from __future__ import annotations

import inspect
from typing import Any

from ..checks import Array, shown
from .kinds import ForwardProblem, InverseProblem, SamplingProblem, required_arguments
from .outputs import ShapeError
from .overriding import overrides


class _NamedForward(ForwardProblem):
    """A forward problem whose `qoi` takes a dict, as one whose `qoi` takes theta."""

    def __init__(self, problem: ForwardProblem) -> None:
        for name in ("prior", "dimension", "parameters", "qoi_like", "close"):
            if hasattr(problem, name):
                setattr(self, name, getattr(problem, name))
        self.qoi = problem.naming.of_theta(problem.qoi)


class _OwnDensity:
    """An inverse or forward problem whose `log_density` is the user's, and so may be anything.

    It shows no likelihood and no support, so nothing can build on those of its base class.
    """

    def __init__(self, problem: InverseProblem | ForwardProblem) -> None:
        of_theta = problem.naming.of_theta
        self.log_density, self.qoi = of_theta(problem.log_density), of_theta(problem.qoi)
        self.gradient = problem.naming.gradient_of_theta(getattr(problem, "gradient", None))
        self.prior_as_guide = problem.prior
        for name in ("dimension", "parameters", "qoi_like", "close"):
            if hasattr(problem, name):
                setattr(self, name, getattr(problem, name))
        if isinstance(problem, InverseProblem):
            if problem.quantity is None and not overrides(problem, InverseProblem, "qoi"):
                self.qoi = None
            elif required_arguments(problem.qoi) >= 2:
                qoi = self.qoi
                self.qoi = lambda theta: qoi(theta, problem._solution(theta))


class _OwnQoi(InverseProblem):
    """An inverse problem whose `qoi` method is the user's, as if that had been an argument."""

    def __init__(self, problem: InverseProblem) -> None:
        vars(self).update(vars(problem))
        vars(self).pop("qoi", None)
        for name in ("forward", "observe", "solve", "predictions", "close"):
            if hasattr(problem, name):
                setattr(self, name, getattr(problem, name))
        qoi = problem.naming.of_theta(problem.qoi)
        takes_solution = required_arguments(problem.qoi) >= 2

        def quantity(theta: Array, solution: Any) -> Any:
            problem._last = (theta.copy(), solution)  # which spares `super().qoi` a solve
            return qoi(theta, solution) if takes_solution else qoi(theta)

        self.quantity, self.quantity_takes_solution = quantity, True


def build(level: Any) -> SamplingProblem:
    """The problem, or what its factory returns, in a form that heeds what a subclass overrides."""
    problem = level() if is_factory(level) else level
    if not callable(getattr(problem, "log_density", None)):
        raise ShapeError(
            f"a factory in levels returned {shown(problem)}: it must return ml.Density(...), "
            "ml.InverseProblem(...) or another object with a log_density method"
        )
    for kind in (InverseProblem, ForwardProblem):
        if isinstance(problem, kind) and overrides(problem, kind, "log_density"):
            return _OwnDensity(problem)
    if isinstance(problem, InverseProblem) and overrides(problem, InverseProblem, "qoi"):
        return _OwnQoi(problem)
    if isinstance(problem, ForwardProblem) and problem.naming.parameters:
        return _NamedForward(problem)
    return problem


def is_factory(level: Any) -> bool:
    if not callable(level) or (hasattr(level, "log_density") and not inspect.isclass(level)):
        return False
    return required_arguments(level) == 0
