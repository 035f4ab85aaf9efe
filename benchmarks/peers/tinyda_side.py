"""tinyDA's runs, in its own environment. The chains run one after another, without Ray.

Wherever tinyDA accepts an object of the user's that is quicker than its own, it gets one.
"""

from __future__ import annotations

import importlib
import pickle
import sys
import time
from functools import cache
from typing import Any

import numpy as np
import tinyDA as tda

BLOCK = 128


class Prior:
    """N(0, std² I), without SciPy's slow `logpdf`."""

    def __init__(self, dimension: int, std: float) -> None:
        self.cov, self.factor = std**2 * np.eye(dimension), -0.5 / std**2

    def logpdf(self, theta: np.ndarray) -> float:
        return self.factor * theta.dot(theta)


class NoData:
    def loglike(self, _: np.ndarray) -> float:
        return 0.0


class Likelihood(tda.AdaptiveGaussianLogLike):
    """The same numbers as its parent's, without `multi_dot`."""

    def loglike(self, predictions: np.ndarray) -> float:
        misfit = predictions + self.bias - self.data
        return -0.5 * misfit.dot(self.cov_inverse.dot(misfit))


class QuickWalk(tda.GaussianRandomWalk):
    """Its parent factorises the covariance at every step."""

    def __init__(self, step: float, rng: np.random.Generator) -> None:
        super().__init__(np.eye(1), step)
        self.rng = rng

    def make_proposal(self, link: tda.Link) -> np.ndarray:
        return link.parameters + self.scaling * self.rng.standard_normal(link.parameters.size)

    def get_acceptance(self, proposed: tda.Link, present: tda.Link) -> float:
        return np.exp(proposed.posterior - present.posterior)


class PortedDILI(tda.GaussianRandomWalk):
    """mlmc-dask's DILI, with tinyDA's own rule for the step size."""

    def __init__(self, fit: dict[str, np.ndarray], rng: np.random.Generator) -> None:
        super().__init__(np.eye(1), 0.3, adaptive=True, gamma=1.1)
        self.mean, self.root, self.boost, self.rng = fit["mean"], fit["root"], fit["boost"], rng
        self.inverse_root = np.linalg.inv(self.root)
        self.kicks: list[tuple[np.ndarray, np.ndarray, float]] = []

    def make_proposal(self, link: tda.Link) -> np.ndarray:
        if not self.kicks:
            fresh = np.minimum(self.scaling * self.boost, 1.0)
            self.keep, self.at = np.sqrt(1 - fresh**2), None
            white = fresh * self.rng.standard_normal((BLOCK, fresh.size))
            energies = (0.5 * np.einsum("ij,ij->i", white, white)).tolist()
            self.kicks = list(zip(white, white @ self.root.T, energies, strict=True))
        if link.parameters is not self.at:
            here = self.inverse_root.dot(link.parameters - self.mean)
            self.at, self.kept = link.parameters, self.keep * here
            self.centre = self.mean + self.root.dot(self.kept)
            self.drop = 0.5 * (self.kept.dot(self.kept) - here.dot(here))
        white, coloured, energy = self.kicks.pop()
        self.log_ratio = self.drop + energy + self.kept.dot(white)
        return self.centre + coloured

    def get_acceptance(self, proposed: tda.Link, present: tda.Link) -> float:
        return np.exp(proposed.posterior - present.posterior + self.log_ratio)


def _seeded(seed: int) -> np.random.Generator:
    np.random.seed(seed)  # noqa: NPY002  (tinyDA draws from the global stream)
    return np.random.default_rng(seed)


def trivial(dimension: int, steps: int, subsampling: int, own_walk: bool, seed: int) -> float:
    """CPU seconds for so many coarse steps on N(0, I); one level if `subsampling` is 0."""
    rng, step = _seeded(seed), 2.38 / dimension**0.5
    walk = tda.GaussianRandomWalk(np.eye(dimension), step) if own_walk else QuickWalk(step, rng)
    posterior = tda.Posterior(Prior(dimension, 1.0), NoData(), lambda theta: theta)
    start = {"initial_parameters": rng.standard_normal(dimension)}
    started = time.process_time()
    if subsampling:
        chain = tda.DAChain(
            posterior, posterior, walk, subsampling, store_coarse_chain=False, **start
        )
    else:
        chain = tda.Chain(posterior, walk, **start)
    chain.sample(steps // max(subsampling, 1), progressbar=False)
    return time.process_time() - started


@cache
def _solver(cells: int) -> Any:
    poisson = importlib.import_module("models.poisson")
    model = poisson.PoissonModel(cells)
    model(poisson.true_theta())  # compiles it
    return model


def _operator_weighted(fit: dict[str, np.ndarray], prior_std: float) -> tda.Proposal:
    """tinyDA's own likelihood-informed proposal, with steps shaped like those of the fit."""
    shape = fit["root"] * np.minimum(fit["boost"], 1 / 0.3) / prior_std
    weights, axes = np.linalg.eigh(shape @ shape.T)
    # The cap keeps I - scaling * B positive while the scaling adapts.
    operator = axes * np.minimum(weights, 3.0) @ axes.T
    return tda.OperatorWeightedCrankNicolson(operator, 0.05, adaptive=True, gamma=1.1)


def poisson(
    cells: list[int],
    subsampling: list[int],
    error_model: bool,
    ported: bool,
    steps: int,
    seed: int,
    prior_std: float,
    noise_std: float,
    **lists: list[Any],
) -> tuple[list[Any], float, list[int]]:
    """The finest draws of a chain from each of `starts`, their CPU seconds and their solves."""
    rng, solvers = _seeded(seed), [_solver(size) for size in cells]
    given = {name: np.array(values) for name, values in lists.items()}
    data, prior = given["data"], Prior(given["mean"].size, prior_std)
    draws, started = [], time.process_time()
    for start in given["starts"]:
        noise = noise_std**2 * np.eye(data.size)
        levels = [tda.Posterior(prior, Likelihood(data, noise), solver) for solver in solvers]
        walk = PortedDILI(given, rng) if ported else _operator_weighted(given, prior_std)
        options = {"initial_parameters": start, "store_coarse_chain": False}
        options["adaptive_error_model"] = "state-independent" if error_model else None
        if len(levels) == 2:
            chain = tda.DAChain(*levels, walk, *subsampling, **options)
        else:
            chain = tda.MLDAChain(levels, walk, subsampling, **options)
        chain.sample(steps, progressbar=False)
        links = chain.chain_fine if len(levels) == 2 else chain.chain
        draws.append([link.parameters for link in links[1:]])
    seconds = time.process_time() - started
    solves = len(draws) * steps * np.cumprod([1, *subsampling[::-1]])[::-1]
    return np.array(draws).tolist(), seconds, solves.tolist()


def serve() -> None:
    replies, sys.stdout = sys.stdout.buffer, sys.stderr
    while sys.stdin.buffer.peek(1):
        name, arguments = pickle.load(sys.stdin.buffer)
        pickle.dump({"trivial": trivial, "poisson": poisson}[name](**arguments), replies)
        replies.flush()


if __name__ == "__main__":
    serve()
