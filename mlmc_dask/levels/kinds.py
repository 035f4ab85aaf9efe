"""The kinds of level that users write: densities, inverse problems and forward problems."""

from __future__ import annotations

import inspect
import math
from collections.abc import Callable, Sequence
from typing import Any, Protocol, runtime_checkable

import numpy as np

from ..checks import Array, as_callable, as_count, shown
from .labels import Labels, labels_of
from .likelihoods.base import Likelihood
from .likelihoods.reading import likelihood_of, read_data
from .naming import Naming, prior_and_naming
from .outputs import FLOAT, ShapeError, real_array
from .overriding import Given, give


@runtime_checkable
class SamplingProblem(Protocol):
    """What a class of your own needs in order to be a level. It need not inherit from this one.

    The one method required is `log_density(theta)`: the log posterior of a 1-D array, up to a
    constant. Optional are `gradient(theta)` of that, an attribute `dimension`, and `qoi(theta)`.
    `qoi` is called only straight after `log_density` at the same theta, so it can use the solution
    that was just computed.

    Examples
    --------
    >>> class Bell:
    ...     def log_density(self, theta):
    ...         return -0.5 * (theta[0] - 3) ** 2
    >>> isinstance(Bell(), ml.SamplingProblem)
    True
    """

    def log_density(self, theta: Array) -> float: ...


class Density:
    """A level given by its log density. It has no prior, so `sample` needs `start`.

    Parameters
    ----------
    log_density : callable
        From a 1-D array `theta` to the log posterior, up to a constant. -inf rules a point out.
    qoi : callable, optional
        From theta to the quantity of interest. By default that is theta itself.
    gradient : callable, optional
        From theta to the gradient of the log density.
    batched : bool, default False
        Whether `log_density` takes a row for each of several points, and returns a value for each.
    parameters : int or list of str, optional
        The number of parameters, or their names.

    Raises
    ------
    TypeError, ValueError
        If a function is not callable, or the names are not distinct.

    Examples
    --------
    >>> level = ml.Density(lambda theta: -0.5 * (theta[0] - 3) ** 2, parameters=["depth"])
    >>> round(ml.sample(level, tolerance=0.05, start=[0.0]).mean.item())
    3
    """

    log_density: Any = Given()
    qoi: Any = Given()
    gradient: Any = Given()

    def __init__(
        self,
        log_density: Callable[[Array], Any],
        qoi: Callable[[Array], Any] | None = None,
        *,
        gradient: Callable[[Array], Any] | None = None,
        batched: bool = False,
        parameters: int | Sequence[str] | None = None,
    ) -> None:
        give(
            self,
            log_density=as_callable(log_density, "log_density"),
            qoi=_optional(qoi, "qoi"),
            gradient=_optional(gradient, "gradient"),
        )
        self.batched = bool(batched)
        self.parameters: list[str] | None = None
        self.dimension: int | None = None
        if isinstance(parameters, int | np.integer):
            self.dimension = as_count(parameters, "parameters")
        elif parameters is not None:
            self.parameters = _names(parameters, None)
            self.dimension = len(self.parameters)


class InverseProblem:
    """A level given by a simulator, a prior on its parameters, and noisy data.

    A subclass may override `qoi`, or `log_density`, which then is the whole log posterior.

    Parameters
    ----------
    forward : callable
        From the parameters to predictions shaped like `data`, or to None where the likelihood is
        zero. It gets a dict if `prior` is one, and otherwise a 1-D array `theta`.
    prior : distribution, list or dict
        Frozen SciPy distributions. In a dict, a number fixes a value, and a `GaussianField` stands
        for an unknown function.
    data : array
        The measurements. The labels of a pandas or xarray object reach the plots.
    noise_std : float, array, distribution or list, optional
        The standard deviation of the errors: one number, or one for each datum, row or column.
        If it is unknown, give a prior, or a list with one for each column of `data`.
    qoi : callable, optional
        The quantity of interest, as `qoi(theta)` or `qoi(theta, solution)`. By default it is theta.
    noise_cov : array, optional
        The covariance matrix of Gaussian errors, in place of `noise_std`.
    observe : callable, optional
        From a solution to the predictions. With it, `forward` may return any object.
    gradient : callable, optional
        `gradient(theta, weights)` is the gradient of `weights @ predictions`, as from an adjoint.
    batched : bool, default False
        Whether `forward` takes a row for each of several points, and returns a solution for each.
    parameters : list of str, optional
        The parameters' names, for a prior that is not a dict.
    qoi_like : xarray.DataArray, optional
        An example of the QoI, which lends it labels.
    likelihood : likelihood or callable, optional
        `StudentT`, `LogNormal`, `Poisson`, `AR1`, or a function of `(data, predictions, scale)`
        that gives each datum's log density. By default the errors are Gaussian.
    missing : {"raise", "skip"}, default "raise"
        What to do about NaN in `data`. Masked values are always skipped.

    Raises
    ------
    TypeError, ValueError
        If the prior cannot be sampled, or the data, the noise and the likelihood do not agree.

    Examples
    --------
    >>> times, data = np.array([1.0, 2.0, 3.0]), [0.61, 0.36, 0.23]
    >>> def forward(p):
    ...     return np.exp(-p["rate"] * times)
    >>> problem = ml.InverseProblem(forward, {"rate": stats.uniform(0, 2)}, data, noise_std=0.02)
    >>> round(ml.sample(problem, tolerance=0.002).mean.item(), 1)
    0.5
    """

    forward: Any = Given()
    observe: Any = Given()
    naming = Naming()
    _data_labels: Labels | None = None
    _order_unchecked = True  # only the first labelled output is, since that takes a while

    def __init__(
        self,
        forward: Callable[[Array], Any],
        prior: Any,
        data: Any,
        noise_std: Any = None,
        qoi: Callable[..., Any] | None = None,
        *,
        noise_cov: Any = None,
        observe: Callable[[Any], Any] | None = None,
        gradient: Callable[[Array, Array], Any] | None = None,
        batched: bool = False,
        parameters: Sequence[str] | None = None,
        qoi_like: Any = None,
        likelihood: Any = None,
        missing: str = "raise",
    ) -> None:
        give(self, forward=as_callable(forward, "forward"), observe=_optional(observe, "observe"))
        self.prior, self.naming = prior_and_naming(prior, parameters)
        self.adjoint = self.naming.gradient_of_theta(_optional(gradient, "gradient"))
        self.batched = bool(batched)
        self.dimension = self.prior.dimension
        self.parameters = self.naming.parameters
        if parameters is not None:
            self.parameters = _names(parameters, self.dimension)
        self.qoi_like = qoi_like
        self.quantity = self.naming.of_theta(_optional(qoi, "qoi"))
        self.quantity_takes_solution = qoi is not None and required_arguments(qoi) >= 2
        measured, self.observed = read_data(data, missing)
        self._kept = self.observed.positions if self.observed.values.size < measured.size else None
        self._data_shape = tuple(n for n in measured.shape if n != 1)
        self._flat_shape = (measured.size,)
        self.likelihood: Likelihood = likelihood_of(
            measured, self.observed, noise_std, noise_cov, likelihood
        )
        self._data_labels = labels_of(data) if _is_labelled(data) else None
        self._refuse_reordered(noise_std, "noise_std")
        self._refuse_reordered(noise_cov, "noise_cov")
        self._last: tuple[Array, Any] | None = None

    def predictions(self, solution: Any) -> Array | None:
        """What a solution predicts for the data that are there. None means zero likelihood."""
        if solution is not None and self.observe is not None:
            solution = self.observe(solution)
        if solution is None:
            return None
        plain = type(solution) is np.ndarray
        if plain and solution.dtype == FLOAT:
            values = solution
        elif plain and solution.dtype.kind == "f":
            values = solution.astype(float)
        else:
            if self._order_unchecked and not plain:
                self._refuse_reordered(solution, "the result of forward")
                self._order_unchecked = False
            values = real_array(solution, "forward" if self.observe is None else "observe")
        if values.shape == self._flat_shape:
            return values if self._kept is None else values[self._kept]
        if values.squeeze().shape != self._data_shape:
            if values.size == 1 and math.isnan(values.item()):  # as a solver says that it failed
                return np.full(self.observed.values.size, np.nan)
            short = values.size < self._flat_shape[0]
            raise ShapeError(
                f"forward gives predictions of shape {values.shape}, but data has shape "
                f"{self._data_shape or (1,)}: return one prediction for each measurement"
                + (", or None where the solver fails or stops early" if short else "")
            )
        return values.ravel() if self._kept is None else values.ravel()[self._kept]

    def for_all_data(self, weights: Array) -> Array:
        """With nought for those that are missing."""
        return (
            weights if self._kept is None else np.nan_to_num(self.observed.table(weights).ravel())
        )

    def _refuse_reordered(self, values: Any, name: str) -> None:
        if (
            self._data_labels
            and _is_labelled(values)
            and labels_of(values).reorders(self._data_labels)
        ):
            raise ShapeError(
                f"{name} has the labels or dimensions of data in another order, and values are "
                "matched by position: put them in the order of data"
            )

    def solve(self, theta: Array) -> Any:
        if self.batched:
            return self.solve_rows(theta[None])[0]
        return self.forward(self.naming.argument(theta))

    def solve_rows(self, thetas: Array) -> Any:
        return self.forward(self.naming.argument(thetas))

    def log_density(self, theta: Any) -> float:
        theta = self.naming.vector(theta)
        log_prior = self.prior.log_density(theta)
        if log_prior == -math.inf:
            return log_prior
        self._last = (theta, self.solve(theta))
        values = self.predictions(self._last[1])
        return -math.inf if values is None else log_prior + self.likelihood.log_density(values)

    def qoi(self, theta: Any) -> Any:
        theta = self.naming.vector(theta)
        if self.quantity is None:
            return theta
        if not self.quantity_takes_solution:
            return self.quantity(theta)
        return self.quantity(theta, self._solution(theta))

    def _solution(self, theta: Array) -> Any:
        if self._last is None or not np.array_equal(self._last[0], theta):
            self._last = (theta.copy(), self.solve(theta))
        return self._last[1]

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_last": None}  # a solution may be large or unpicklable


class ForwardProblem:
    """A level with no data: the run estimates the mean of `qoi` over the prior, without chains.

    Parameters
    ----------
    qoi : callable
        From the parameters to the quantity of interest.
    prior : distribution, list or dict
        As for `InverseProblem`. A coarser level with fewer parameters gets the leading ones.
    parameters : list of str, optional
        The parameters' names, for a prior that is not a dict.

    Raises
    ------
    TypeError, ValueError
        If `qoi` is not callable, or the prior cannot be sampled.

    Examples
    --------
    >>> square = ml.ForwardProblem(lambda theta: theta[0] ** 2, stats.norm(0, 1))
    >>> round(ml.sample(square, tolerance=0.05).mean.item())
    1
    """

    qoi: Any = Given()
    naming = Naming()

    def __init__(
        self,
        qoi: Callable[[Array], Any],
        prior: Any,
        *,
        parameters: Sequence[str] | None = None,
    ) -> None:
        give(self, qoi=as_callable(qoi, "qoi"))
        self.prior, self.naming = prior_and_naming(prior, parameters)
        self.dimension = self.prior.dimension
        self.parameters = self.naming.parameters
        if parameters is not None:
            self.parameters = _names(parameters, self.dimension)

    def log_density(self, theta: Any) -> float:
        return self.prior.log_density(self.naming.vector(theta))


def _is_labelled(value: Any) -> bool:
    return hasattr(value, "axes") or hasattr(value, "coords")


def _optional(function: Any, name: str) -> Callable[..., Any] | None:
    return None if function is None else as_callable(function, name)


def required_arguments(function: Callable[..., Any]) -> int:
    try:
        parameters = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):  # some built-ins have no signature
        return 1
    return sum(p.default is p.empty and p.kind < p.VAR_POSITIONAL for p in parameters)


def _names(parameters: Any, dimension: int | None) -> list[str]:
    names = [parameters] if isinstance(parameters, str) else [str(name) for name in parameters]
    if len(set(names)) != len(names) or len(names) != (dimension or len(names)) or not names:
        raise ValueError(
            f"parameters must give one distinct name for each of the {dimension or len(names)} "
            f"parameters, not {shown(names)}"
        )
    return names
