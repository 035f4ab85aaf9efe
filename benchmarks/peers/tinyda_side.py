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


class Paths(tda.GaussianRandomWalk):
    """Hamiltonian paths with mlmc-dask's mass matrix and step. One leapfrog is tinyDA's MALA.

    tinyDA's own class has no mass matrix, and inverts the prior's covariance at every step.
    """

    def __init__(self, root: np.ndarray, step: float, count: int, rng: np.random.Generator) -> None:
        super().__init__(np.eye(1), step)
        self.root, self.count, self.rng = root, count, rng

    def setup_proposal(self, **given: Any) -> None:
        self.posterior = given["posterior"]

    def pull(self, theta: np.ndarray, predictions: np.ndarray) -> np.ndarray:
        weights = self.posterior.likelihood.grad_loglike(predictions)
        slope = self.posterior.model.gradient(theta, weights)
        return (slope + 2 * self.posterior.prior.factor * theta).dot(self.root)

    def make_proposal(self, link: tda.Link) -> np.ndarray:
        if not hasattr(link, "pull"):
            link.pull = self.pull(link.parameters, link.model_output)
        self.step = step = self.scaling * self.rng.uniform(0.7, 1.2)
        first = self.rng.standard_normal(link.parameters.size)
        self.energy, self.momentum = first.dot(first), first + 0.5 * step * link.pull
        theta = link.parameters + step * self.root.dot(self.momentum)
        for _ in range(round((self.count - 1) * self.rng.uniform(0.5, 1.5))):
            self.momentum += step * self.pull(theta, self.posterior.model(theta))
            theta = theta + step * self.root.dot(self.momentum)
        return theta

    def get_acceptance(self, proposed: tda.Link, present: tda.Link) -> float:
        if np.isnan(proposed.posterior):
            return 0.0
        proposed.pull = self.pull(proposed.parameters, proposed.model_output)
        last = self.momentum + 0.5 * self.step * proposed.pull
        gain = proposed.posterior - present.posterior + 0.5 * (self.energy - last.dot(last))
        return np.exp(min(gain, 0.0))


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
    model.gradient(poisson.true_theta(), np.ones(36))  # compiles it
    return model


def poisson(
    cells: list[int],
    subsampling: list[int],
    leapfrogs: int,
    step: float,
    steps: int,
    seed: int,
    prior_std: float,
    noise_std: float,
    **lists: list[Any],
) -> tuple[list[Any], float]:
    """The finest draws of a chain from each of `starts`, and their CPU seconds."""
    rng, solvers = _seeded(seed), [_solver(size) for size in cells]
    given = {name: np.array(values) for name, values in lists.items()}
    data, prior = given["data"], Prior(len(given["root"]), prior_std)
    draws, started = [], time.process_time()
    for start in given["starts"]:
        noise = noise_std**2 * np.eye(data.size)
        levels = [tda.Posterior(prior, Likelihood(data, noise), solver) for solver in solvers]
        walk = Paths(given["root"], step, leapfrogs, rng) if leapfrogs else PortedDILI(given, rng)
        options = {"initial_parameters": start, "store_coarse_chain": False}
        options["adaptive_error_model"] = "state-independent"
        if len(levels) == 2:
            chain = tda.DAChain(*levels, walk, *subsampling, **options)
        else:
            chain = tda.MLDAChain(levels, walk, subsampling, **options)
        chain.sample(steps, progressbar=False)
        links = chain.chain_fine if len(levels) == 2 else chain.chain
        draws.append([link.parameters for link in links[1:]])
    seconds = time.process_time() - started
    return np.array(draws).tolist(), seconds


def serve() -> None:
    replies, sys.stdout = sys.stdout.buffer, sys.stderr
    while sys.stdin.buffer.peek(1):
        name, arguments = pickle.load(sys.stdin.buffer)
        pickle.dump({"trivial": trivial, "poisson": poisson}[name](**arguments), replies)
        replies.flush()


if __name__ == "__main__":
    serve()
