"""Preconditioned Crank-Nicolson (Cotter, Roberts, Stuart and White, 2013)."""

from __future__ import annotations

from typing import Any

import numpy as np

from ...checks import Array, as_array, as_positive
from ...levels.gaussian import Gaussian, covariance_root, sized, transform
from ...levels.traits import Traits
from ..random_stream import BLOCK
from ..steps import Move
from .base import ChainContext, Proposal, Proposer, Tuning, new_scale, tune_scale

_ACCEPTANCE = 0.25


class PCN(Proposal):
    """Preconditioned Crank-Nicolson steps, for many parameters and weak data.

    A proposal shrinks the state towards the mean of a Gaussian, and adds noise from that Gaussian.
    If that is the prior, more parameters do not lower the acceptance.

    Parameters
    ----------
    step : float, optional
        The share of fresh noise in a proposal, above 0 and at most 1. By default burn-in tunes it.
    mean, cov : float or array, optional
        Those of the Gaussian, by default the prior's. A level without a prior needs `cov`.

    Raises
    ------
    TypeError, ValueError
        If `step` is not a number in that range, or `cov` is not a covariance.

    Examples
    --------
    >>> problem = ml.InverseProblem(lambda theta: theta[:1], [stats.norm(0, 1)] * 4, [2.0], 1.0)
    >>> result = ml.sample(problem, tolerance=0.05, proposal=ml.PCN())
    >>> round(result.mean[0].item())
    1
    """

    def __init__(self, step: float | None = None, *, mean: Any = None, cov: Any = None) -> None:
        self.step = as_step(step)
        self.mean = None if mean is None else as_array(mean, "mean").ravel()
        self.root = None if cov is None else covariance_root(cov, "cov")

    def check(self, traits: Traits, dimension: int, name: str) -> None:
        if self.root is None and traits.prior is None:
            raise ValueError(
                f"{name}=PCN() needs a Gaussian, and this level has no prior: "
                "write PCN(mean=..., cov=...)"
            )
        for what, values in (("mean", self.mean), ("cov", self.root)):
            if values is not None:
                sized(values, dimension, f"the {what} of {name}", "parameters to move")

    def bind(self, context: ChainContext, tuning: Tuning) -> Proposer:
        prior = context.prior or Gaussian(np.zeros(context.dimension), np.ones(context.dimension))
        mean = prior.mean if self.mean is None else self.mean
        root = prior.root if self.root is None else self.root
        mean, root = (sized(v, context.dimension, "PCN", "parameters") for v in (mean, root))
        return CrankNicolson(context, tuning, Gaussian(mean, root), self.step)


def as_step(step: float | None) -> float | None:
    if step is not None and as_positive(step, "step") > 1:
        raise ValueError(f"step must be in (0, 1], not {step}: it is the share of fresh noise")
    return None if step is None else float(step)


class CrankNicolson(Proposer):
    """Reversible for `reference`. `boost` scales the step along each column of its root."""

    def __init__(
        self,
        context: ChainContext,
        tuning: Tuning,
        reference: Gaussian,
        step: float | None,
        boost: Array | None = None,
    ) -> None:
        super().__init__(context, tuning)
        self.reference, self.fixed = reference, step is not None
        self.scale = tuning.setdefault("scale", new_scale(step or 0.3))
        self.boost = np.ones(context.dimension) if boost is None else boost
        self._longest = 1 / float(self.boost.min())
        root = reference.root
        self._colour = root.__mul__ if root.ndim == 1 else root.dot
        self._rescale()

    def _rescale(self) -> None:
        self._fresh = np.minimum(self.scale[0] * self.boost, 1.0)
        self._keep = np.sqrt(1 - self._fresh**2)
        self._at: Array | None = None
        self._kicks: list[tuple[Array, Array, float]] = []

    def load(self, rng: np.random.Generator) -> None:
        super().load(rng)
        self._kicks = []

    def propose(self, theta: Array, step: int) -> Move:
        if step < self.context.burn_in:
            here = self.reference.whiten(theta)
            there = self._keep * here + self._fresh * self.noise[step % BLOCK]
            log_ratio = 0.5 * float(there.dot(there) - here.dot(here))
            return self.reference.mean + self._colour(there), log_ratio, None
        # The same move, split so that a step after a rejection needs no product with a matrix.
        if theta is not self._at:
            here = self.reference.whiten(theta)
            self._at, self._kept = theta, self._keep * here
            self._centre = self.reference.mean + self._colour(self._kept)
            self._drop = 0.5 * float(self._kept.dot(self._kept) - here.dot(here))
        if not self._kicks:
            white = self._fresh * self.noise
            energies = 0.5 * np.einsum("ij,ij->i", white, white)
            coloured = transform(self.reference.root, white)
            self._kicks = list(zip(white, coloured, energies.tolist(), strict=True))
        white, coloured, energy = self._kicks[step % BLOCK]
        return self._centre + coloured, self._drop + energy + float(self._kept.dot(white)), None

    def adapt(self, theta: Array, accepted: float, step: int) -> None:
        if not self.fixed:
            tune_scale(self.scale, accepted - _ACCEPTANCE, most=self._longest)
            self._rescale()
