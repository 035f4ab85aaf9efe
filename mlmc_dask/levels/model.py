"""A user's level behind one guarded interface, which is all that a chain ever calls."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from time import perf_counter
from typing import Any

import numpy as np

from ..checks import Array, shown
from ..errors import ModelCrash, ModelError
from .kinds import ForwardProblem, InverseProblem, ShapeError
from .labels import Labels, flatten, labels_of
from .learnt.regression import Regression
from .messages import advice_on_habit, model_error, users_traceback
from .outputs import real_number
from .prior import Prior
from .traits import Traits, traits_of

ZERO, _ENDLESS = -math.inf, math.inf
CRASHES_TO_BLAME = 3

Evaluation = tuple[float, Any]
"""A log density, and the solution that the QoI may need."""

Call = Callable[[Array, Any], Any]

Solve = tuple[Array, float, Array | None]
"""A parameter, its log density, and the predictions if the level has any."""


@dataclass(frozen=True, slots=True)
class Predicted:
    """A solution with a copy of its predictions, since a model may reuse its buffer."""

    solution: Any
    predictions: Array


def bare(solution: Any) -> Any:
    return solution.solution if type(solution) is Predicted else solution


def predictions_in(solution: Any) -> Array | None:
    return solution.predictions if type(solution) is Predicted else None


@dataclass
class Meter:
    """What one level's model has done."""

    evaluations: int = 0
    seconds: float = 0.0
    nans: int = 0
    errors: int = 0
    cold_evaluations: int = 0  # a model's first calls may compile code or fill caches
    cold_seconds: float = 0.0
    first_error: str = ""  # the traceback of one that was counted

    def add(self, other: Meter) -> None:
        first_error = self.first_error or other.first_error
        for name, value in vars(other).items():
            setattr(self, name, getattr(self, name) + value)
        self.first_error = first_error

    @property
    def failure(self) -> str:
        """What the model does where it gives no density, as far as its counts show."""
        counts = {"raises an error": self.errors, "gives NaN": self.nans}
        return " or ".join(what for what, count in counts.items() if count) or "has zero density"

    @property
    def evidence(self) -> str:
        """An ending for a message about that failure."""
        return f". The first error was:\n\n{self.first_error}".rstrip() if self.errors else ""

    @property
    def cost(self) -> float:
        """Seconds per evaluation, its share of the QoI included."""
        if self.evaluations > self.cold_evaluations:
            return (self.seconds - self.cold_seconds) / (self.evaluations - self.cold_evaluations)
        return self.seconds / self.evaluations if self.evaluations else 0.0


class Model:
    """Copies what goes in and out, meters the calls, and turns failures into one error."""

    def __init__(self, problem: Any, level: Any, reject_errors: bool = False) -> None:
        self.problem = problem
        self.level = level
        self.reject_errors = reject_errors
        self.meter = Meter()
        self.batched = bool(getattr(problem, "batched", False))
        self.inverse = problem if isinstance(problem, InverseProblem) else None
        self.likelihood = self.inverse.likelihood if self.inverse else None
        self.prior: Prior | None = getattr(problem, "known_prior", None)
        if isinstance(problem, InverseProblem | ForwardProblem):
            self.prior = problem.prior
        # For starts and step sizes. A level with a density of its own may have this alone.
        self.guide: Prior | None = getattr(problem, "prior_as_guide", None) or self.prior
        self._qoi = self.inverse.quantity if self.inverse else getattr(problem, "qoi", None)
        self.qoi_needs_solve = self._qoi is not None and (
            self.inverse is None or self.inverse.quantity_takes_solution
        )
        self._solves_in_qoi = isinstance(problem, ForwardProblem)
        self.qoi_size: int | None = None
        self.clock = 0.0  # when its last call ended, which spares the loops a look at the time
        self._cold_calls, self._warm_density = 2, False  # one solve and one QoI
        self.watch: Callable[[Any, Array], None] | None = None
        self.keeps_predictions = False  # with each solution, for the draws
        self.accepted_predictions: Array | None = None  # of the last solution whose QoI was taken
        self.trend: Regression | None = None  # of the error model, added to the predictions
        self.solves: list[Solve] = []  # those that took at least `worth_keeping` seconds
        self.worth_keeping, self._seconds = math.inf, 0.0
        self._predicted: tuple[Array | None, Any] = (None, None)  # the last theta, for its gradient
        self._log_density: Any = getattr(problem, "log_density", None)  # slow to look up
        self._solve = self._solve_row if self.batched else self._solve_density
        if self.inverse:
            self._solve = self._solve_inverse

    def evaluate(self, theta: Array) -> Evaluation:
        if self._warm_density and self.watch is None:
            # What `_guarded` would do, in two calls fewer, which are a tenth of a cheap step.
            meter, log_density, started = self.meter, self._log_density, perf_counter()
            meter.evaluations += 1
            try:
                value = log_density(theta.copy())
                evaluation = float(value) if isinstance(value, float) else real_number(value), None
            except (Exception, SystemExit) as error:
                evaluation = self._after(error, self._solve, theta, 0.0)
            finally:
                self.clock = ended = perf_counter()
                meter.seconds += (seconds := ended - started)
        else:
            log_prior = 0.0
            if self.prior is not None:
                log_prior = self.prior.log_density(theta)
                if self._solves_in_qoi or not log_prior > ZERO:
                    return log_prior, None
            self.meter.evaluations += 1
            evaluation, seconds = self._guarded(self._solve, theta, log_prior), self._seconds
        if seconds >= self.worth_keeping:
            self._keep(theta, evaluation)
        if evaluation is not None and evaluation[0] < _ENDLESS:
            return evaluation
        return self._refused(evaluation, theta)

    def evaluate_many(self, thetas: Sequence[Array]) -> list[Evaluation]:
        """One call of a batched model for all the parameters inside the prior's support."""
        log_priors = [self.prior.log_density(t) if self.prior else 0.0 for t in thetas]
        inside = [i for i, log_prior in enumerate(log_priors) if log_prior > ZERO]
        evaluations: list[Evaluation] = [(ZERO, None)] * len(thetas)
        if not inside:
            return evaluations
        rows = np.array([thetas[i] for i in inside])
        try:
            solved = self._guarded(self._solve_rows, rows, [log_priors[i] for i in inside])
        except ModelError:
            for theta in thetas:  # raises again, naming the row, if one alone is at fault
                self.evaluate(theta)
            raise
        if solved is None:
            self.meter.errors -= 1
            return [self.evaluate(theta) for theta in thetas]
        self.meter.evaluations += len(inside)
        for i, one in zip(inside, solved, strict=True):
            if self._seconds >= self.worth_keeping * len(inside):
                self._keep(thetas[i], one)
            evaluations[i] = one if one[0] < math.inf else self._refused(one, thetas[i])
        return evaluations

    def predictions(self, theta: Array, solution: Any) -> Array | None:
        """As the likelihood sees them."""
        values = self.problem.predictions(bare(solution))
        return values if self.trend is None or values is None else values + self.trend(theta)

    def qoi(self, theta: Array, solution: Any) -> Array | None:
        """The flat QoI, or None if the proposal has to be rejected after all."""
        if self.keeps_predictions:
            self.accepted_predictions = predictions_in(solution)
        if self._qoi is None:
            if self.qoi_size is None or self.qoi_size == theta.size:
                return theta
            return np.concatenate([theta, np.zeros(self.qoi_size - theta.size)])
        self.meter.evaluations += self._solves_in_qoi
        values = self._guarded(self._flat_qoi, theta, solution)
        if values is None or math.isfinite(values.dot(values)) or np.isfinite(values).all():
            return values
        self.meter.nans += 1
        return None

    def labelled_qoi(self, theta: Array, solution: Any) -> tuple[Array | None, Labels | None]:
        """The QoI and its labels, which are None if the QoI is the parameter."""
        if self._qoi is None:
            return self.qoi(theta, solution), None
        self.meter.evaluations += self._solves_in_qoi
        values, labels = self._guarded(self._labelled_qoi, theta, solution) or (None, None)
        if values is not None and not np.isfinite(values).all():
            self.meter.nans += 1
            return None, None
        return values, labels

    def gradient(self, theta: Array, solution: Any) -> Array | None:
        """Of the log density, at a parameter just evaluated. None if it is not finite."""
        values = self._guarded(self._gradient, theta, solution)
        if values is None or math.isfinite(values.dot(values)) or np.isfinite(values).all():
            return values
        self.meter.nans += 1
        return None

    @contextmanager
    def unmetered(self) -> Iterator[None]:
        meter, cold_calls, self.meter = self.meter, self._cold_calls, Meter()
        try:
            yield
        finally:
            self.meter, self._cold_calls = meter, cold_calls
            self._warm_density &= not cold_calls

    def traits(self) -> Traits:
        return traits_of(self.problem, self.prior, self._qoi is not None)

    def _guarded(self, call: Call, theta: Array, argument: Any) -> Any:
        """Run user code; None stands for an error that counts as a rejection.

        A chain is whole whenever this frame or `evaluate` is on the stack, so an interrupt may be
        raised there.
        """
        started = perf_counter()
        try:
            if self.watch is not None:
                self.watch(self.level, theta)
                started = perf_counter()
            return call(theta, argument)
        except (Exception, SystemExit) as error:
            return self._after(error, call, theta, argument)
        finally:
            self.clock = perf_counter()
            self._seconds = seconds = self.clock - started
            self.meter.seconds += seconds
            if self._cold_calls:
                self._cold_calls -= 1
                self.meter.cold_seconds += seconds
                self.meter.cold_evaluations = self.meter.evaluations
                plain = self.prior is None and self._solve == self._solve_density
                self._warm_density = plain and not self._cold_calls

    def _after(self, error: BaseException, call: Call, theta: Array, argument: Any) -> Any:
        """A crash may be the machine's fault, so the call is made again before it is blamed."""
        for _ in range(CRASHES_TO_BLAME - 1):
            if isinstance(error, ModelCrash):
                try:
                    return call(theta, argument)
                except (Exception, SystemExit) as again:
                    error = again
        if self.reject_errors and not (isinstance(error, ShapeError) or advice_on_habit(error)):
            self.meter.errors += 1
            self.meter.first_error = self.meter.first_error or users_traceback(error)
            return None
        raise model_error(self.level, theta, error) from error

    def _keep(self, theta: Array, evaluation: Evaluation | None) -> None:
        log_density, solution = evaluation or (ZERO, None)
        predictions = None
        if self.inverse is not None:
            predictions = np.full(self.inverse.likelihood.outline.mean.size, np.nan)
            if log_density > ZERO:
                predictions[:] = self.problem.predictions(bare(solution))
        self.solves.append((theta, log_density if log_density > ZERO else ZERO, predictions))

    def _refused(self, evaluation: Evaluation | None, theta: Array) -> Evaluation:
        if evaluation is not None:
            if evaluation[0] == math.inf:
                error = ShapeError("the log density is +inf, where a chain would stay for ever")
                raise model_error(self.level, theta, error)
            self.meter.nans += 1
        return ZERO, None

    def _solve_density(self, theta: Array, _: float) -> Evaluation:
        value = self._log_density(theta.copy())
        return (float(value) if isinstance(value, float) else real_number(value)), None

    def _solve_row(self, theta: Array, log_prior: float) -> Evaluation:
        return self._solve_rows(theta[None], [log_prior])[0]

    def _solve_inverse(self, theta: Array, log_prior: float) -> Evaluation:
        return self._posterior(theta, self.problem.solve(theta), log_prior)

    def _posterior(self, theta: Array, solution: Any, log_prior: float) -> Evaluation:
        assert self.likelihood is not None
        values = self.predictions(theta, solution)
        if values is None:
            return ZERO, None
        log_density = log_prior + self.likelihood.log_density(values)
        self._predicted = theta, values
        return log_density, Predicted(
            solution, values.copy()
        ) if self.keeps_predictions else solution

    def _solve_rows(self, rows: Array, log_priors: list[float]) -> list[Evaluation]:
        inverse = self.inverse
        outputs = inverse.solve_rows(rows) if inverse else self._log_density(rows.copy())
        if not hasattr(outputs, "__len__") or len(outputs) != len(rows):
            raise ShapeError(
                f"a batched model must return one result for each of its {len(rows)} rows, "
                f"not {shown(outputs)}"
            )
        if self.inverse:
            outputs = outputs.copy() if isinstance(outputs, np.ndarray) else outputs
            return list(map(self._posterior, rows, outputs, log_priors))
        return [(float(v) if isinstance(v, float) else real_number(v), None) for v in outputs]

    def _raw_qoi(self, theta: Array, solution: Any) -> Any:
        assert self._qoi is not None
        if self.inverse is not None and self.inverse.quantity_takes_solution:
            return self._qoi(theta.copy(), bare(solution))
        return self._qoi(theta.copy())

    def _flat_qoi(self, theta: Array, solution: Any) -> Array:
        values = flatten(self._raw_qoi(theta, solution))
        if self.qoi_size is not None and values.size != self.qoi_size:
            if values.size == 1 and math.isnan(values[0]):
                return values
            raise ShapeError(
                f"qoi returned {values.size} values, but {self.qoi_size} before: "
                "it must have one shape, on every level and for every parameter"
            )
        return values

    def _labelled_qoi(self, theta: Array, solution: Any) -> tuple[Array, Labels]:
        value, like = self._raw_qoi(theta, solution), getattr(self.problem, "qoi_like", None)
        values, labels = flatten(value), labels_of(value if like is None else like)
        if values.size != labels.size or not values.size:
            raise ShapeError(f"qoi returned {values.size} values for the shape {labels.shape}")
        return values, labels

    def _gradient(self, theta: Array, solution: Any) -> Array:
        if self.inverse is None:
            values = flatten(self.problem.gradient(theta.copy()), "gradient")
        else:
            assert self.likelihood is not None
            solved, predicted = self._predicted
            weights = self.likelihood.gradient(
                predicted if solved is theta else self.predictions(theta, solution)  # type: ignore[arg-type]
            )
            values = flatten(
                self.problem.adjoint(theta.copy(), self.inverse.for_all_data(weights)), "gradient"
            )
            if self.trend is not None and values.size == theta.size:
                values = values + self.trend.gradient(theta, weights)
        if values.size != theta.size:
            raise ShapeError(f"gradient returned {values.size} values for {theta.size} parameters")
        return values + self.prior.gradient(theta) if self.prior else values
