"""Problems of each kind whose functions run in other processes."""

from __future__ import annotations

from functools import partial
from operator import attrgetter
from typing import Any

import numpy as np

from ..checks import Array
from ..levels.kinds import Density, ForwardProblem, InverseProblem, SamplingProblem
from .remote import Remote


class _StandIn:
    qoi_follows_a_solve = True  # whatever its arguments

    def __init__(self, remote: Remote, fields: dict[str, Any]) -> None:
        vars(self).update(fields)
        self._remote = remote

    def close(self) -> None:
        """End the model's processes. A later evaluation starts new ones."""
        self._remote.close()


class HostedDensity(_StandIn, Density):
    def __init__(self, remote: Remote, fields: dict[str, Any], functions: list[str]) -> None:
        super().__init__(remote, fields)
        self.batched = bool(self.batched)
        self.log_density = partial(remote.evaluate, "log_density")
        solve = partial(_as_batch, self.log_density) if self.batched else self.log_density
        self.qoi = _follow_up(remote, "qoi", functions, solve)
        self.gradient = _follow_up(remote, "gradient", functions, solve)


class HostedInverseProblem(_StandIn, InverseProblem):
    def __init__(self, remote: Remote, fields: dict[str, Any], functions: list[str]) -> None:
        super().__init__(remote, fields)
        solve = partial(_solve_one, remote, self.batched)
        self.forward = remote.solve if self.batched else solve
        self.observe = attrgetter("predictions")
        self.adjoint = _follow_up(remote, "adjoint", functions, solve)
        self.quantity = _follow_up(remote, "quantity", functions, solve)
        if self.quantity_takes_solution:
            self.quantity = partial(remote.quantity, solve)
        self._last = None

    def predictions(self, solution: Any) -> Array | None:
        """The other side has checked them, and left out those of missing data."""
        return None if solution is None else solution.predictions


class HostedForwardProblem(_StandIn, ForwardProblem):
    def __init__(self, remote: Remote, fields: dict[str, Any], functions: list[str]) -> None:
        super().__init__(remote, fields)
        self.qoi = partial(remote.evaluate, "qoi")


_KINDS: dict[str, Any] = {
    "density": HostedDensity,
    "inverse": HostedInverseProblem,
    "forward": HostedForwardProblem,
}


def stand_in(remote: Remote) -> SamplingProblem:
    """Start the model, and return a problem of its kind that passes calls on to it."""
    kind, fields, functions = remote.start()
    return _KINDS[kind](remote, fields, functions)


def _follow_up(remote: Remote, name: str, functions: list[str], solve: Any) -> Any:
    return partial(remote.follow_up, name, solve) if name in functions else None


def _as_batch(function: Any, theta: Array) -> Any:
    return function(np.atleast_2d(theta))


def _solve_one(remote: Remote, batched: bool, theta: Array) -> Any:
    return remote.solve(np.atleast_2d(theta) if batched else theta)[0]
