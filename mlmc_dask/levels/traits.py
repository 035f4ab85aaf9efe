"""What a level says about itself."""

from __future__ import annotations

import hashlib
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..checks import Array
from .gaussian import Gaussian
from .kinds import ForwardProblem, InverseProblem
from .likelihoods.gaussian_noise import GaussianNoise
from .likelihoods.measurements import Measurements
from .prior import Prior
from .support import Support


@dataclass(frozen=True, eq=False)
class Traits:
    """What the planner must know of a level that may exist only on the workers."""

    kind: str
    dimension: int | None
    parameters: list[str] | None
    prior: Gaussian | None  # exact if gaussian_prior, else an outline
    gaussian_prior: bool
    noise: Gaussian | None  # the likelihood's outline
    has_qoi: bool
    has_gradient: bool
    batched: bool
    digests: dict[str, str]
    support: Support | None = None  # if the prior has bounds
    layout: dict[str, np.ndarray] | None = None  # see Prior
    marginals: Array | None = None  # the prior's quantiles, unless it is Gaussian
    plain_noise: bool = True  # Gaussian, and of a known size
    measurements: Measurements | None = None


def traits_of(problem: Any, exact: Prior | None, has_qoi: bool) -> Traits:
    """`exact` is the prior, unless the level has a density of its own and one only as a guide."""
    inverse = problem if isinstance(problem, InverseProblem) else None
    prior = getattr(problem, "prior_as_guide", None) or exact
    outline = prior.outline() if prior else None
    digests = {"prior": _digest(outline.mean, outline.root)} if outline else {}
    digests |= {what: _digest(v) for what, v in prior.constants.items()} if prior else {}
    noise = inverse.likelihood.outline if inverse else None
    if noise:
        digests |= {"data": _digest(noise.mean), "noise": _digest(noise.root)}
    if noise and inverse and not isinstance(inverse.likelihood, GaussianNoise):
        beside = [inverse.likelihood.log_density(noise.mean + k * noise.root) for k in (1, 3)]
        digests["likelihood"] = _digest(np.array(beside))
    gradient = inverse.adjoint if inverse else getattr(problem, "gradient", None)
    return Traits(
        kind="inverse"
        if inverse
        else "forward"
        if isinstance(problem, ForwardProblem)
        else "posterior"
        if exact
        else "density",
        dimension=getattr(problem, "dimension", None),
        parameters=getattr(problem, "parameters", None) if prior or _named(problem) else None,
        prior=outline,
        gaussian_prior=bool(prior and prior.gaussian),
        noise=noise,
        has_qoi=has_qoi,
        has_gradient=gradient is not None,
        batched=bool(getattr(problem, "batched", False)),
        digests=digests,
        support=exact.support() if exact else None,
        plain_noise=isinstance(inverse and inverse.likelihood, GaussianNoise),
        measurements=Measurements.of(inverse.observed, inverse.likelihood) if inverse else None,
        layout=prior.layout if prior else None,
        marginals=prior.marginals() if prior and not prior.gaussian else None,
    )


def _named(problem: Any) -> bool:
    names = getattr(problem, "parameters", None)
    return isinstance(names, list) and all(isinstance(name, str) for name in names)


def _digest(*arrays: Array) -> str:
    # Rounded to single precision, so that the last bits of another machine's arithmetic pass.
    with np.errstate(over="ignore"):
        content = b"".join(array.astype(np.float32).tobytes() for array in arrays)
    return hashlib.sha256(content).hexdigest()[:16]
