"""Learning how the coarse models err, and correcting their likelihoods for it."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from ... import thresholds
from ...checks import Array
from ...levels.error_model import ErrorModel, learn_error_model
from ...levels.gaussian import Gaussian
from ..correction_size import relative_variance, scouted_demand
from ..costs import affordable_steps, step_costs
from ..pilot import Pilot
from ..plan import Advancing, RunState, Stage
from ..survey import FIRST_SURVEY, Survey, end_scouting, survey
from .find_modes import FindModes
from .find_regions import FindRegions
from .fit import FitProposal

_MOST_POINTS = 512
_POINTS_FOR_A_PLANE = 4  # for each parameter
_FEW_PARAMETERS = 12  # for which the scouts' draws tell the correlations


@dataclass
class LearnErrors(Stage):
    phase = "comparing the levels"

    scouts: Pilot
    points: int = FIRST_SURVEY  # to survey next
    repeats: int = 4  # that are left, for as long as the correction moves the coarse posterior
    # By real level in use, all surveys so far. The last `near` are of the present scouts.
    thetas: list[Array] = field(default_factory=list)
    predictions: list[Array] = field(default_factory=list)
    near: int = 0
    needed: float | None = None  # fine samples, as the last survey suggested
    cheap_points: int = 0  # of a last survey, which leaves out the finest level

    @classmethod
    def planned(cls, run: RunState) -> list[Stage]:
        wanted = run.settings.error_model and len(run.real_levels) > 1
        return [cls(Pilot(run.choices.coarsest, scouting=True))] if wanted else []

    def advance(self, run: RunState) -> Advancing:
        if self.scouts.advance(run):
            return [self]
        levels = run.real_levels
        if self.cheap_points:
            found = yield from survey(run, self.cheap_points, levels=levels[:-1], skip=self.near)
            self._adopt(run, self._models(run, found))
            return self._go_on(run, [])
        found = yield from survey(run, self.points, levels=levels, skip=self.near)
        if found is None:
            return self._go_on(run, [])
        self._add(found.points, list(found.predictions))
        models, again = self._models(run), list[Stage]()
        # A correction that moves the coarse posterior was learnt in the wrong place.
        if all(self._leaves_in_place(run, *one) for one in enumerate(models)):
            self.points = self._more_points(run, models)
            self.cheap_points = 0 if self.points else self._cheap_points(run, models)
            if self.points or self.cheap_points:
                return [self]
        elif self.repeats:
            scouts, count = Pilot(run.choices.coarsest, scouting=True), self._usual_points(run)
            again = [LearnErrors(scouts, count, self.repeats - 1, self.thetas, self.predictions)]
        self._adopt(run, models)
        return self._go_on(run, again)

    def _go_on(self, run: RunState, again: list[Stage]) -> list[Stage]:
        end_scouting(run)
        return [*after_a_correction(run), *again]

    def _adopt(self, run: RunState, models: list[ErrorModel]) -> None:
        choices, by_level = run.choices, dict(zip(run.real_levels[:-1], models, strict=True))
        noises = {level: model.noise for level, model in by_level.items()}
        noises |= {0: models[0].noise} if run.learning else {}
        choices.error_model = [noises.get(level) for level in range(choices.finest)]
        choices.error_trends = {k: one.trend for k, one in by_level.items() if one.trend}

    def _add(self, thetas: list[Array], predictions: list[Array]) -> None:
        self.near += len(thetas[0])
        if self.thetas:
            thetas = list(map(np.vstack, zip(self.thetas, thetas, strict=True)))
            predictions = list(map(np.vstack, zip(self.predictions, predictions, strict=True)))
        self.thetas, self.predictions = thetas, predictions

    def _models(self, run: RunState, cheap: Survey | None = None) -> list[ErrorModel]:
        """In a `cheap` survey, the last coarse level with its correction stands for the finest."""
        count, models, true = len(self.thetas[0]), list[ErrorModel](), self.predictions[-1]
        for at, level in reversed(list(enumerate(run.real_levels[:-1]))):
            traits, thetas, errors = (
                run.plan.traits[level],
                self.thetas[at],
                true - self.predictions[at],
            )
            if cheap is not None and models:
                last = run.plan.traits[run.real_levels[-2]].noise
                assert last is not None
                stand_in = cheap.predictions[-1] + models[-1].errors_at(cheap.points[-1], last)
                thetas = np.vstack([thetas, cheap.points[at]])
                errors = np.vstack([errors, stand_in - cheap.predictions[at]])
            assert traits.noise is not None
            noise = Gaussian(traits.noise.mean, traits.noise.at(true[-1]).root)
            near = np.arange(len(thetas)) >= count - self.near
            model = learn_error_model(noise, thetas, errors, _frame(thetas[near]), near)
            models.insert(
                0, model if traits.plain_noise else model.all_in_the_trend(noise, thetas[0])
            )
        return models

    def _leaves_in_place(self, run: RunState, at: int, new: ErrorModel) -> bool:
        level, thetas = run.real_levels[at], self.thetas[at][-self.near :]
        old = run.choices.corrected(level) or run.plan.traits[level].noise
        assert old is not None
        before, after = (
            0.0 if trend is None else trend(thetas).mean(axis=0)
            for trend in (run.choices.error_trends.get(level), new.trend)
        )
        return bool(
            np.linalg.norm(new.noise.whiten(old.mean - before + after)) < thresholds.SMALL_SHIFT
        )

    def _usual_points(self, run: RunState) -> int:
        """Enough for the covariance of the errors, or for a trend that leaves little of them."""
        data, size = self.predictions[0].shape[1], self.thetas[0].shape[1]
        return min(max(2 * min(data, 2 * size), 24), 100)

    def _more_points(self, run: RunState, models: list[ErrorModel]) -> int:
        """The survey doubles for as long as that saves more fine solves than it takes."""
        if self.near < self._usual_points(run) / 1.2 and self.points < self._usual_points(run) / 2:
            return self._usual_points(run) - self.near
        before, count = self.needed, len(self.thetas[0])
        self.needed = scouted_demand(run) * self._variance_left(run, models[-1])
        gaining = before is None or self.needed < thresholds.PROGRESS * before
        room = min(_MOST_POINTS - count, affordable_steps(run, run.choices.finest, 1))
        worth = self.needed > 4 * count + thresholds.LEAST_EFFECTIVE_DRAWS
        return count if gaining and worth and count <= room and run.settings.samples is None else 0

    def _cheap_points(self, run: RunState, models: list[ErrorModel]) -> int:
        """A trend in many parameters takes more points than the finest level can be asked for."""
        if len(models) < 2 or run.settings.samples is not None:
            return 0
        count, size = self.thetas[0].shape
        costs = np.take(step_costs(run), run.real_levels)
        draws = run.record.collectors[run.choices.coarsest].end_states_of(run.choices.coarsest)
        most = min(draws[..., 0].size - self.near, _POINTS_FOR_A_PLANE * size, _MOST_POINTS)
        affordable = affordable_steps(run, run.real_levels[-2], 1)
        points = int(min(most, affordable, count * costs[-1] / costs[:-1].sum()))
        left = self._variance_left(run, models[0])
        return points if points > count and scouted_demand(run) * left > points else 0

    def _variance_left(self, run: RunState, model: ErrorModel) -> float:
        noise, true = run.plan.traits[-1].noise, self.predictions[-1][-self.near :]
        assert noise is not None
        noise = noise.at(true[-1])
        logs = [
            noise.log_density(row) - noise.log_density(row - miss)
            for row, miss in zip(true, model.misses, strict=True)
        ]
        return relative_variance(np.array(logs))


def after_a_correction(run: RunState) -> list[Stage]:
    """What must be done again once the coarsest level's posterior has changed."""
    if run.learning:
        return [FindRegions(again=True)]
    return [FindModes(again=True), FitProposal()] if run.plan.modes else [FitProposal()]


def _frame(draws: Array) -> Gaussian:
    size, spread = draws.shape[1], np.ptp(draws, axis=0) > 0
    widths = np.where(spread, draws.std(axis=0), 1.0)
    if size > _FEW_PARAMETERS or len(draws) < 4 * size or not spread.all():
        return Gaussian(draws.mean(axis=0), widths)
    correlations = np.atleast_2d(np.corrcoef(draws.T)) + 1e-8 * np.eye(size)
    return Gaussian(draws.mean(axis=0), widths[:, None] * np.linalg.cholesky(correlations))
