"""Hamiltonian Monte Carlo (Duane et al., 1987) and its one-step case, MALA."""

from __future__ import annotations

from typing import Any

import numpy as np

from ...checks import Array, as_count, as_positive
from ...levels.traits import Traits
from ..random_stream import BLOCK
from ..search.gauss_newton import jacobian_fits
from ..steps import Move
from .base import ChainContext, Fitting, Proposal, Proposer, Tuning, level_0_only, new_scale
from .laplace import fit_laplace
from .leapfrog import Leapfrog, first_guess, share_out


class HMC(Proposal):
    """Hamiltonian Monte Carlo with a fixed number of leapfrog steps. Level 0 needs a gradient.

    Parameters
    ----------
    step : float, optional
        The size of a leapfrog step. By default, burn-in tunes it and learns a mass matrix.
    leapfrogs : int, default 8
        The number of leapfrog steps in a path. Each is one evaluation with its gradient.

    Raises
    ------
    TypeError, ValueError
        If `step` is not positive, or `leapfrogs` is not a whole number from 1 to 100,000.

    Examples
    --------
    >>> level = ml.Density(lambda theta: -0.5 * (theta[0] - 3) ** 2, gradient=lambda t: 3 - t)
    >>> result = ml.sample(level, tolerance=0.05, start=[0.0], proposal=ml.HMC(leapfrogs=4))
    >>> round(result.mean.item())
    3
    """

    def __init__(self, step: float | None = None, leapfrogs: int = 8) -> None:
        self.step = None if step is None else as_positive(step, "step")
        self.leapfrogs = as_count(leapfrogs, "leapfrogs", most=100_000)

    def check(self, traits: Traits, dimension: int, name: str) -> None:
        level_0_only(self, name)
        if not traits.has_gradient:
            raise ValueError(
                f"{name}={self!r} needs a gradient: pass gradient= to level 0, or use "
                "ml.AdaptiveMetropolis(). Multi-index runs cannot use gradients"
            )

    def uses_gradient(self, dimension: int) -> bool:
        return True

    def fit(self, traits: Traits, starts: Array, rng: np.random.Generator) -> Fitting:
        if self.step is not None:
            return {}
        return (yield from fit_mass(traits, starts, rng))

    def bind(self, context: ChainContext, tuning: Tuning) -> Proposer:
        return _FixedCount(context, tuning, self.step, self.leapfrogs)

    def pool(self, fitted: dict[str, Any], tunings: list[Tuning]) -> None:
        if self.step is None:
            share_out(fitted, tunings)


class MALA(HMC):
    """Langevin steps, which drift up the gradient (Roberts and Tweedie, 1996).

    This is `HMC` with a single leapfrog step. Level 0 needs a gradient.

    Parameters
    ----------
    step : float, optional
        The size of a step. By default, burn-in tunes its size and its shape.

    Raises
    ------
    TypeError, ValueError
        If `step` is not a positive number.

    Examples
    --------
    >>> level = ml.Density(lambda theta: -0.5 * (theta[0] - 3) ** 2, gradient=lambda t: 3 - t)
    >>> round(ml.sample(level, tolerance=0.05, start=[0.0], proposal=ml.MALA()).mean.item())
    3
    """

    def __init__(self, step: float | None = None) -> None:
        super().__init__(step, leapfrogs=1)


def fit_mass(traits: Traits, starts: Array, rng: np.random.Generator) -> Fitting:
    """The Gauss-Newton fit as a first guess, where there are predictions to make one from."""
    if not jacobian_fits(traits):
        return {}
    fitted = (yield from fit_laplace(traits, starts, rng))[0]
    fitted["guess"] = fitted.pop("reference").root
    return fitted


class _FixedCount(Leapfrog):
    def __init__(
        self, context: ChainContext, tuning: Tuning, step: float | None, leapfrogs: int
    ) -> None:
        guess = first_guess(context, free=False) if step is None else np.ones(context.dimension)
        if step is not None:
            tuning.setdefault("scale", new_scale(step))
        super().__init__(context, tuning, guess)
        self.fixed, self.leapfrogs = step is not None, leapfrogs
        if self.fixed:  # its step cannot shrink to suit a far start
            self.most_speed = 1e8

    @property
    def evaluations(self) -> float:
        return self.leapfrogs

    def load(self, rng: np.random.Generator) -> None:
        super().load(rng)
        # A path of fixed length can return to its start every time.
        self._jitter = rng.uniform(0.5, 1.2, BLOCK) if self.leapfrogs > 1 else np.ones(BLOCK)

    def propose(self, theta: Array, step: int) -> Move:
        return self.follow(theta, step, self.scale[0] * self._jitter[step % BLOCK], self.leapfrogs)

    def adapt(self, theta: Array, accepted: float, step: int) -> None:
        if not self.fixed:
            self.learn_step(0.574 if self.leapfrogs == 1 else 0.8)
            self.learn_mass(accepted, step)
