"""A density with a known integral that resembles a posterior, as one end of a bridge.

A poor likeness widens the error bar, and biases nothing.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy.linalg import block_diag

from ..checks import Array
from ..levels.gaussian import Gaussian
from ..mcmc.mixture import Mixture
from .diagnostics import effective_size

_LEAST_DRAWS = 12  # distinct ones, for a component to be fitted anew
_LEAST_SHARE = 0.02


def log_reference(mixture: Mixture, points: Array) -> Array:
    """With the constant that proposals do without."""
    return mixture.log_density(points) - 0.5 * points.shape[-1] * np.log(np.pi)


def fit_reference(
    first: Sequence[Mixture], prior: Gaussian | None, draws: Sequence[Array]
) -> Mixture:
    """From draws by (chain, draw, parameter) of one level after another, the last being its own.

    A level's draws are too few to shape many parameters, so each starts from the fit to the one
    before, or from the `first` ones. Fits to half the draws are judged on the other half.
    """
    earlier = list(first)
    for own in draws:
        size, quarters = own.shape[2], np.array_split(own, 4, axis=1)
        train, test = (np.concatenate(quarters[k::2], axis=1).reshape(-1, size) for k in (0, 1))
        worth = float(np.median(effective_size(own)))
        spread = np.maximum(train.std(axis=0), 1e-12 * np.abs(train).max(axis=0) + 1e-150)
        plain = [Gaussian(train.mean(axis=0), spread)]
        plain += [] if prior is None else [prior.marginal(slice(size))]
        guesses = [Mixture.of(np.ones(1), [one], 1, False) for one in plain]
        for fit in earlier:
            if fit.means.shape[1] == size:
                guesses.append(fit)
            elif fit.means.shape[1] < size:
                guesses += [_extended(fit, one) for one in plain]
        fits = [_adapted(guess, train, worth / 2) for guess in guesses]
        with np.errstate(all="ignore"):
            at = int(np.nanargmax([one.log_density(test).mean() for one in [*guesses, *fits]]))
        best = guesses[at % len(guesses)]
        earlier = [best if at < len(guesses) else _adapted(best, own.reshape(-1, size), worth)]
    return earlier[0]


def _extended(mixture: Mixture, whole: Gaussian) -> Mixture:
    """With the parameters that it lacks taken from `whole`."""
    rest = whole.marginal(slice(mixture.means.shape[1], None))
    means = np.array([np.r_[mean, rest.mean] for mean in mixture.means])
    roots = np.array([block_diag(root, rest.dense_root) for root in mixture.roots])
    return Mixture(mixture.weights, means, roots)


def _adapted(guess: Mixture, draws: Array, worth: float) -> Mixture:
    owners, parts = guess.log_parts(draws).argmax(axis=1), []
    shares = np.bincount(owners, minlength=len(guess.weights)) / len(draws)
    for at, part in enumerate(map(Gaussian, guess.means, guess.roots)):
        own = draws[owners == at]
        enough = len(np.unique(own.sum(axis=1))) >= _LEAST_DRAWS
        parts.append(_shrunk(part, own, worth * shares[at]) if enough else part)
    return Mixture.of(shares + _LEAST_SHARE, parts, 1, False)


def _shrunk(guess: Gaussian, draws: Array, worth: float) -> Gaussian:
    """Axes from some draws and their lengths from the others (Lam, 2016), in the guess's frame.

    Axes that stand out only by chance then get one length, however many parameters there are.
    """
    from scipy.optimize import isotonic_regression

    white = guess.whiten(draws)
    mean = white.mean(axis=0)
    some, others = np.split(white - mean, [2 * len(white) // 3])
    axes = np.linalg.eigh(some.T @ some)[1]
    lengths = np.sqrt(isotonic_regression(((others @ axes) ** 2).mean(axis=0)).x)
    lengths = np.maximum(lengths, 1e-12 * lengths[-1])
    by_chance = mean.size / worth / max(((mean @ axes / lengths) ** 2).sum(), 1e-300)
    shift = max(0.0, 1 - by_chance) * mean  # after James and Stein
    return Gaussian(guess.mean + guess.root @ shift, guess.root @ (axes * lengths))
