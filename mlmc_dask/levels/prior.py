"""Priors from frozen SciPy distributions, with fast paths for Gaussians and uniforms."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

import numpy as np

from ..checks import Array, shown
from .gaussian import Gaussian, covariance_root, transform
from .support import Support

_SHARES = (0.25, 0.5, 0.75)
_QUARTILE = 0.6744897501960817  # of the standard normal
_HOW = "such as scipy.stats.norm(0, 1), or a list of them"


class _Normal:
    def __init__(self, gaussian: Gaussian) -> None:
        self.gaussian = gaussian
        self.size = gaussian.mean.size
        self.low, self.high = np.full(self.size, -np.inf), np.full(self.size, np.inf)
        self.log_density = gaussian.log_density
        self.gradient = gaussian.gradient

    def draw(self, rng: np.random.Generator) -> Array:
        return self.gaussian.mean + transform(self.gaussian.root, rng.standard_normal(self.size))

    def quartiles(self) -> Array:
        return self.gaussian.mean + np.outer([-_QUARTILE, 0, _QUARTILE], self.gaussian.std)


class _Uniform:
    def __init__(self, low: Array, high: Array) -> None:
        self.low, self.high, self.size = low, high, low.size
        self._inside = -float(np.log(high - low).sum())
        self._bounds = list(zip(low.tolist(), high.tolist(), strict=True))

    def log_density(self, x: Array) -> float:
        if self.size > 24:
            return self._inside if ((self.low <= x) & (x <= self.high)).all() else -math.inf
        for value, (low, high) in zip(x.tolist(), self._bounds, strict=False):
            if not low <= value <= high:
                return -math.inf
        return self._inside

    def gradient(self, x: Array) -> Array:
        return np.zeros(self.size)

    def draw(self, rng: np.random.Generator) -> Array:
        return rng.uniform(self.low, self.high)

    def quartiles(self) -> Array:
        return self.low + np.outer(_SHARES, self.high - self.low)


class _General:
    def __init__(self, frozen: Any) -> None:
        self.frozen = frozen
        self.size = _drawn(frozen, np.random.default_rng(0)).size
        ends = frozen.support() if hasattr(frozen, "support") else (-np.inf, np.inf)
        self.low, self.high = (np.broadcast_to(np.ravel(end), self.size) * 1.0 for end in ends)

    def log_density(self, x: Array) -> float:
        value = float(np.sum(self.frozen.logpdf(x)))
        return value if math.isfinite(value) else -math.inf

    def gradient(self, x: Array) -> Array:
        """By differences, over a small share of the way to nought or to the nearest bound."""
        room = np.minimum(np.abs(x) + 1e-12, np.minimum(x - self.low, self.high - x))
        ends = x + np.outer([1, -1], np.maximum(1e-6 * room, np.abs(np.spacing(x))))
        with np.errstate(invalid="ignore"):
            if hasattr(self.frozen, "support"):  # its entries are independent, so one call serves
                change = np.subtract(*self.frozen.logpdf(ends))
            else:
                moved = (np.where(axis, ends, x) for axis in np.eye(x.size, dtype=bool))
                change = np.array([self.log_density(a) - self.log_density(b) for a, b in moved])
        return change / (ends[0] - ends[1])

    def draw(self, rng: np.random.Generator) -> Array:
        return _drawn(self.frozen, rng)

    def quartiles(self) -> Array:
        inverse = getattr(self.frozen, "ppf", None) or getattr(self.frozen, "icdf", None)
        if inverse is not None:
            return np.array([np.ravel(inverse(share)) for share in _SHARES])
        rng = np.random.default_rng(0)
        return np.quantile([self.draw(rng) for _ in range(64)], _SHARES, axis=0)


class _VonMises(_General):
    """SciPy's density repeats along the whole line. This keeps the turn about its centre."""

    def __init__(self, frozen: Any) -> None:
        super().__init__(frozen)
        centre = np.ravel(frozen.median())
        self.low, self.high = centre - math.pi, centre + math.pi

    def log_density(self, x: Array) -> float:
        inside = ((self.low <= x) & (x <= self.high)).all()
        return super().log_density(x) if inside else -math.inf

    def draw(self, rng: np.random.Generator) -> Array:
        return self.low + (super().draw(rng) - self.low) % math.tau


def _drawn(frozen: Any, rng: np.random.Generator) -> Array:
    if _is_a(frozen, "gaussian_kde"):
        return np.ravel(frozen.resample(1, seed=rng))
    if hasattr(frozen, "rvs"):
        return np.ravel(frozen.rvs(random_state=rng)).astype(float)
    return np.ravel(frozen.sample(rng=rng)).astype(float)


def _is_a(frozen: Any, class_name: str) -> bool:
    """By name, since importing `scipy.stats` takes a second and some classes are private."""
    return any(kind.__name__ == class_name for kind in type(frozen).__mro__)


def _refuse_constrained(frozen: Any) -> None:
    """SciPy's densities on a simplex, a sphere or matrices raise at any other point."""
    point = _drawn(frozen, np.random.default_rng(0))
    try:
        frozen.logpdf(1.001 * point)
    except ValueError as error:
        name = type(frozen).__name__.removesuffix("_frozen")
        cure = (
            "for shares that sum to 1, give the prior stats.gamma(alpha) and use "
            "theta / theta.sum() in the model"
            if name == "dirichlet"
            else "give priors to free parameters, and build the constrained ones in the model"
        )
        raise ValueError(
            f"prior {name} is not supported, as chains move each parameter freely: {cure}"
        ) from error


_Block = _Normal | _Uniform | _General


def _block(frozen: Any) -> _Block:
    if type(frozen).__name__ == "multivariate_normal_frozen":
        root = covariance_root(frozen.cov, "the prior's covariance")
        return _Normal(Gaussian(np.array(frozen.mean, dtype=float), root))
    if _is_a(frozen, "gaussian_kde"):
        return _General(frozen)
    if callable(frozen):
        raise TypeError(f"prior must be a frozen distribution, with its arguments given, {_HOW}")
    discrete = hasattr(getattr(frozen, "dist", None), "pmf") or _is_a(
        frozen, "DiscreteDistribution"
    )
    drawable = hasattr(frozen, "rvs") or hasattr(frozen, "sample")
    if discrete or not drawable or not hasattr(frozen, "logpdf"):
        raise TypeError(
            f"prior must be a continuous SciPy distribution, {_HOW}, not {shown(frozen)}"
        )
    family = getattr(getattr(frozen, "dist", None), "name", None)
    if hasattr(frozen, "support"):
        with np.errstate(invalid="ignore"):
            low, high = (np.ravel(end).astype(float) for end in frozen.support())
        if not (low < high).all():
            name = f"{family}{frozen.args or frozen.kwds}" if family else shown(frozen)
            raise ValueError(
                f"prior {name} has invalid arguments: "
                "its scale must be positive and its location finite"
            )
        if family == "norm":
            mean, std = (np.ravel(v).astype(float) for v in (frozen.mean(), frozen.std()))
            return _Normal(Gaussian(mean, std))
        if family == "uniform":
            return _Uniform(low, high)
    elif type(frozen).__module__.startswith("scipy."):
        _refuse_constrained(frozen)
    return _VonMises(frozen) if family == "vonmises" else _General(frozen)


def shape_of(frozen: Any) -> tuple[int, ...]:
    """Of one draw from a distribution, which is refused if it cannot be a prior."""
    size = _block(frozen).size
    if hasattr(frozen, "support"):
        return np.shape(frozen.support()[0])
    return () if size == 1 else (size,)


def _joined(first: _Block, second: _Block) -> _Block | None:
    if isinstance(first, _Uniform) and isinstance(second, _Uniform):
        return _Uniform(np.r_[first.low, second.low], np.r_[first.high, second.high])
    if isinstance(first, _Normal) and isinstance(second, _Normal):
        a, b = first.gaussian, second.gaussian
        if a.root.ndim == b.root.ndim == 1:
            root = np.r_[a.root, b.root]
        else:
            corner = np.zeros((first.size, second.size))
            root = np.block([[a.dense_root, corner], [corner.T, b.dense_root]])
        return _Normal(Gaussian(np.r_[a.mean, b.mean], root))
    return None


class Prior:
    """Independent blocks of parameters, each with its own distribution."""

    def __init__(self, frozen: Any) -> None:
        items = list(frozen) if isinstance(frozen, list | tuple | np.ndarray) else [frozen]
        if not items:
            raise ValueError(f"prior is empty: give a frozen distribution, {_HOW}")
        blocks: list[_Block] = []
        for block in map(_block, items):
            joined = _joined(blocks[-1], block) if blocks else None
            if joined:
                blocks[-1] = joined
            else:
                blocks.append(block)
        ends = np.cumsum([block.size for block in blocks]).tolist()
        self._parts = [(b, slice(end - b.size, end)) for b, end in zip(blocks, ends, strict=True)]
        self.dimension: int = ends[-1]
        # Of a dict: the positions in theta of each entry that is not fixed, in the entry's shape,
        # and what else a resumed run must find unchanged.
        self.layout: dict[str, np.ndarray] | None = None
        self.constants: dict[str, Array] = {}
        only = blocks[0] if len(blocks) == 1 else None
        self.gaussian = only.gaussian if isinstance(only, _Normal) else None
        self.log_density = only.log_density if only else self._summed_log_density
        self.gradient = only.gradient if only else self._joined_gradient

    def _summed_log_density(self, x: Array) -> float:
        return sum(block.log_density(x[part]) for block, part in self._parts)

    def _joined_gradient(self, x: Array) -> Array:
        return np.concatenate([block.gradient(x[part]) for block, part in self._parts])

    def draw(self, rng: np.random.Generator) -> Array:
        return np.concatenate([block.draw(rng) for block, _ in self._parts])

    def outline(self) -> Gaussian:
        """The prior if it is Gaussian, else a Gaussian with about its median and quartiles."""
        if self.gaussian:
            return self.gaussian
        low, middle, high = np.hstack([block.quartiles() for block, _ in self._parts])
        return Gaussian(middle, (high - low) / (2 * _QUARTILE))

    def support(self) -> Support | None:
        """None if no parameter has a bound."""
        blocks = [block for block, _ in self._parts]
        low, high = np.hstack([b.low for b in blocks]), np.hstack([b.high for b in blocks])
        if np.isinf(low).all() and np.isinf(high).all():
            return None
        angles = np.isclose(high - low, math.tau, rtol=1e-3) | (high - low == 360)
        support = Support(low, high, angles, np.zeros(low.size), self.outline(), False)
        first, middle, third = support.free(np.hstack([block.quartiles() for block in blocks]))
        return replace(
            support,
            outline=Gaussian(middle, np.maximum(np.abs(third - first) / (2 * _QUARTILE), 1e-12)),
            gaussian=all(map(_is_normal_when_free, blocks)),
        )


def _is_normal_when_free(block: _Block) -> bool:
    if isinstance(block, _General):
        return getattr(getattr(block.frozen, "dist", None), "name", None) == "lognorm"
    return isinstance(block, _Uniform) or block.gaussian.root.ndim == 1
