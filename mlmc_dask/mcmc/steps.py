"""Algorithms 1 and 2 of Seelinger et al. (2021). Every chain moves by these steps alone.

A step is a function of a state and of random numbers. `log_u` is the logarithm of a uniform one,
and the proposal takes its own from the number of the `step`.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

from ..checks import Array
from ..levels.model import Evaluation

Move = tuple[Array, float, Evaluation | None]
"""The candidate, log q(back) - log q(forth), and its evaluation if that is known already."""

Propose = Callable[[Any, int], Move]


class Posterior(Protocol):
    def evaluate(self, theta: Array) -> Evaluation:
        """The log density, and the solution behind it."""

    def qoi(self, theta: Array, solution: Any) -> Array | None:
        """None if there is no QoI at theta, which then counts as having zero density."""


@dataclass(eq=False, slots=True)
class State:
    """A point on one level, with the state on the coarser level that it was built from."""

    theta: Array
    log_density: float
    qoi: Array
    coarse: State | None = None
    fine_part: Array | None = None  # the parameters that this level adds
    predictions: Array | None = None  # noted afterwards, where the draws keep them


def metropolis_hastings(
    state: State, posterior: Posterior, propose: Propose, step: int, log_u: float
) -> State:
    """Algorithm 1. A rejection returns the very same state."""
    theta, log_q_ratio, evaluation = propose(state.theta, step)
    log_density, solution = evaluation or posterior.evaluate(theta)
    if log_density - state.log_density + log_q_ratio > log_u:
        qoi = posterior.qoi(theta, solution)
        if qoi is not None:
            return State(theta, log_density, qoi)
    return state


def multilevel_step(
    state: State,
    offer: State,
    posterior: Posterior,
    propose_fine_part: Propose,
    combine: Callable[[Array, Any], Array],
    step: int,
    log_u: float,
) -> tuple[State, float]:
    """Algorithm 2, with `offer` the coarse chain's state. Also gives the log acceptance ratio."""
    assert state.coarse is not None
    fine_part, log_q_ratio, _ = propose_fine_part(state.fine_part, step)
    theta = combine(offer.theta, fine_part)
    log_density, solution = posterior.evaluate(theta)
    coarse_ratio = offer.log_density - state.coarse.log_density
    log_alpha = (log_density - state.log_density) - coarse_ratio + log_q_ratio
    if log_alpha > log_u:
        qoi = posterior.qoi(theta, solution)
        if qoi is not None:
            return State(theta, log_density, qoi, offer, fine_part), log_alpha
    return state, log_alpha
