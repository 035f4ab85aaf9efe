"""Priors from frozen SciPy distributions, with fast paths for the common ones."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Set
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import ndtr

from ..checks import Array, as_array, is_sequence, shown
from . import refusals
from .formulas import Written, WrittenDensity, written, written_out
from .gaussian import Gaussian, covariance_root, transform
from .refusals import HOW, is_a
from .support import Support

SCORES = np.linspace(-4, 4, 25)  # normal ones, at which a store keeps a prior's quantiles
_SHARES = (0.25, 0.5, 0.75)
_MOST_WRITTEN_NORMALS = 8  # for more, a Gaussian's own density is quicker
_QUARTILE = 0.6744897501960817  # of the standard normal


class _Normal:
    def __init__(self, gaussian: Gaussian) -> None:
        self.gaussian = gaussian
        self.size = gaussian.mean.size
        self.low, self.high = np.full(self.size, -np.inf), np.full(self.size, np.inf)
        self.log_density = gaussian.log_density
        self.gradient = gaussian.gradient

    def written(self) -> Written | None:
        mean, root = self.gaussian.mean, self.gaussian.root
        if root.ndim > 1 or self.size > _MOST_WRITTEN_NORMALS:
            return None
        return written("norm", self.low, self.high, [mean, root], self.gaussian.log_scale)

    def draw(self, rng: np.random.Generator) -> Array:
        return self.gaussian.mean + transform(self.gaussian.root, rng.standard_normal(self.size))

    def quartiles(self) -> Array:
        return self.gaussian.mean + np.outer([-_QUARTILE, 0, _QUARTILE], self.gaussian.std)

    def marginals(self) -> Array:
        return self.gaussian.mean + np.outer(SCORES, self.gaussian.std)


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

    def written(self) -> Written | None:
        return written("uniform", self.low, self.high, [0.0, 1.0], self._inside)

    def draw(self, rng: np.random.Generator) -> Array:
        return rng.uniform(self.low, self.high)

    def quartiles(self) -> Array:
        return self.low + np.outer(_SHARES, self.high - self.low)

    def marginals(self) -> Array:
        return self.low + np.outer(ndtr(SCORES), self.high - self.low)


class _General:
    def __init__(self, frozen: Any) -> None:
        self.frozen = frozen
        self.size = _drawn(frozen, np.random.default_rng(0)).size
        self._independent = callable(getattr(frozen, "support", None))
        ends = frozen.support() if self._independent else (-np.inf, np.inf)
        self.low, self.high = (np.broadcast_to(np.ravel(end), self.size) * 1.0 for end in ends)
        self._shape = np.shape(ends[0]) if np.ndim(ends[0]) > 1 else (self.size,)

    def written(self) -> Written | None:
        return written_out(self.frozen, self.low, self.high)

    def log_density(self, x: Array) -> float:
        with np.errstate(all="ignore"):
            value = float(np.sum(self.frozen.logpdf(x.reshape(self._shape))))
        return value if math.isfinite(value) else -math.inf

    def gradient(self, x: Array) -> Array:
        """By differences, over a small share of the way to nought or to the nearest bound."""
        room = np.minimum(np.abs(x) + 1e-12, np.minimum(x - self.low, self.high - x))
        ends = x + np.outer([1, -1], np.maximum(1e-6 * room, np.abs(np.spacing(x))))
        with np.errstate(invalid="ignore"):
            if self._independent:  # so one call serves
                change = np.subtract(*self.frozen.logpdf(ends.reshape(2, *self._shape))).ravel()
            else:
                moved = (np.where(axis, ends, x) for axis in np.eye(x.size, dtype=bool))
                change = np.array([self.log_density(a) - self.log_density(b) for a, b in moved])
        return change / (ends[0] - ends[1])

    def draw(self, rng: np.random.Generator) -> Array:
        return _drawn(self.frozen, rng)

    def quartiles(self) -> Array:
        return self._quartiles

    @cached_property
    def _quartiles(self) -> Array:
        inverse = getattr(self.frozen, "ppf", None) or getattr(self.frozen, "icdf", None)
        if inverse is not None:
            return np.array([np.ravel(inverse(share)) for share in _SHARES])
        rng = np.random.default_rng(0)
        return np.quantile([self.draw(rng) for _ in range(64)], _SHARES, axis=0)

    def marginals(self) -> Array:
        return self._marginals

    @cached_property
    def _marginals(self) -> Array:
        inverse = getattr(self.frozen, "ppf", None) or getattr(self.frozen, "icdf", None)
        if inverse is not None:
            shares = ndtr(SCORES).reshape(-1, *[1] * len(self._shape))
            with contextlib.suppress(Exception), np.errstate(all="ignore"):  # far in a tail
                return np.reshape(inverse(shares), (SCORES.size, self.size))
        rng = np.random.default_rng(0)
        return np.quantile([self.draw(rng) for _ in range(1000)], ndtr(SCORES), axis=0)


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
    if is_a(frozen, "gaussian_kde"):
        return np.ravel(frozen.resample(1, seed=rng))
    if hasattr(frozen, "rvs"):
        return np.ravel(frozen.rvs(random_state=rng)).astype(float)
    return np.ravel(frozen.sample(rng=rng)).astype(float)


_Block = _Normal | _Uniform | _General


def _block(frozen: Any) -> _Block:
    if isinstance(frozen, Gaussian):
        return _Normal(frozen)
    if is_a(frozen, "rv_histogram"):  # it has no arguments, so nobody thinks of freezing it
        frozen = frozen()
    refusals.refuse_other_objects(frozen)
    with np.errstate(all="ignore"):
        block = _accepted(frozen)
        refusals.refuse_out_of_range(frozen, block.quartiles())
    return block


def _accepted(frozen: Any) -> _Block:
    if type(frozen).__name__ == "multivariate_normal_frozen":
        root = covariance_root(frozen.cov, "the prior's covariance")
        return _Normal(Gaussian(as_array(frozen.mean, "the prior's mean"), root))
    family = getattr(getattr(frozen, "dist", None), "name", None)
    if callable(getattr(frozen, "support", None)):
        low, high = (np.ravel(end).astype(float) for end in frozen.support())
        refusals.refuse_invalid_arguments(frozen, low, high)
        if family == "norm":
            mean, std = (np.ravel(v).astype(float) for v in (frozen.mean(), frozen.std()))
            return _Normal(Gaussian(mean, std))
        if family == "uniform":
            return _Uniform(low, high)
    if not type(frozen).__module__.startswith("scipy."):
        _try_out(frozen)
    elif not hasattr(frozen, "support") and not is_a(frozen, "gaussian_kde"):
        refusals.refuse_constrained(frozen, _drawn(frozen, np.random.default_rng(0)))
    return _VonMises(frozen) if family == "vonmises" else _General(frozen)


def _try_out(own: Any) -> None:
    try:
        point = _drawn(own, np.random.default_rng(0))
        height = float(np.sum(own.logpdf(point)))
    except (TypeError, ValueError, AttributeError) as error:
        raise TypeError(
            f"prior {shown(own)} must have rvs(random_state=rng), which returns one draw, and "
            f"logpdf(x) of that draw as a 1-D array ({error})"
        ) from error
    if not math.isfinite(height):
        raise ValueError(
            f"prior {shown(own)} has the log density {height} at {shown(point.tolist())}, "
            "one of its own draws: make logpdf and rvs agree"
        )


def members(given: Any) -> list[Any]:
    """The distributions of a list, one after the other, also if it holds lists."""
    if not is_sequence(given) or hasattr(given, "logpdf"):
        return [given]
    if isinstance(given, Set):
        raise TypeError("prior is a set, which has no order: give a list or a dict")
    return [member for item in given for member in members(item)]


def shape_of(frozen: Any) -> tuple[int, ...]:
    """Of one draw from a distribution, which is refused if it cannot be a prior."""
    size = _block(frozen).size
    if callable(getattr(frozen, "support", None)) and np.size(frozen.support()[0]) == size:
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
        items = members(frozen)
        if not items:
            raise ValueError(f"prior is empty: give a frozen distribution, {HOW}")
        distinct = {key: _block(item) for key, item in {id(i): i for i in items}.items()}
        blocks: list[_Block] = []
        for block in (distinct[id(item)] for item in items):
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
        forms = {block: block.written() for block in set(blocks)}
        self._written = WrittenDensity(
            [(form, part) for block, part in self._parts if (form := forms[block])], self.dimension
        )
        self._unwritten = [(block, part) for block, part in self._parts if not forms[block]]
        quick = only if isinstance(only, _Normal | _Uniform) else None
        self.log_density = quick.log_density if quick else self._log_density
        self.gradient = quick.gradient if quick else self._gradient

    def _log_density(self, x: Array) -> float:
        total, rest = self._written.log_density(x), self._unwritten
        if total is None:
            total, rest = 0.0, self._parts
        for block, part in rest:
            total += block.log_density(x[part])
        return total

    def _gradient(self, x: Array) -> Array:
        gradient, rest = self._written.gradient(x), self._unwritten
        if gradient is None:
            gradient, rest = np.empty(self.dimension), self._parts
        for block, part in rest:
            gradient[part] = block.gradient(x[part])
        return gradient

    def draw(self, rng: np.random.Generator) -> Array:
        return np.concatenate([block.draw(rng) for block, _ in self._parts])

    def outline(self) -> Gaussian:
        """The prior if it is Gaussian, else a Gaussian with about its median and quartiles."""
        if self.gaussian:
            return self.gaussian
        low, middle, high = np.hstack([block.quartiles() for block, _ in self._parts])
        return Gaussian(middle, (high - low) / (2 * _QUARTILE))

    def marginals(self) -> Array:
        """Each parameter's quantiles, with a row for each of the `SCORES`."""
        return np.hstack([block.marginals() for block, _ in self._parts])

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
