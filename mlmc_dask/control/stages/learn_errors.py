"""Learning how the coarse models err, and correcting their likelihoods for it."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from ... import thresholds
from ...checks import Array
from ...levels.error_model import ErrorModel, learn_error_model
from ...levels.gaussian import Gaussian
from ..correction_size import relative_variance, scouted_demand
from ..costs import affordable_steps
from ..pilot import Pilot
from ..plan import Advancing, RunState, Stage
from ..survey import FIRST_SURVEY, end_scouting, survey
from .find_modes import FindModes
from .find_regions import FindRegions
from .fit import FitProposal

_MOST_POINTS = 512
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

    @classmethod
    def planned(cls, run: RunState) -> list[Stage]:
        wanted = run.settings.error_model and len(run.real_levels) > 1
        return [cls(Pilot(run.choices.coarsest, scouting=True))] if wanted else []

    def advance(self, run: RunState) -> Advancing:
        if self.scouts.advance(run):
            return [self]
        choices, following = run.choices, after_a_correction(run)
        found = yield from survey(run, self.points, levels=run.real_levels, skip=self.near)
        if found is not None:
            self._add(found.points, list(found.predictions))
            coarse, models = run.real_levels[:-1], self._models(run)
            # A correction that moves the coarse posterior was learnt in the wrong place.
            in_place = all(self._leaves_in_place(run, *one) for one in enumerate(models))
            if in_place and (more := self._more_points(run, models)):
                self.points = more
                return [self]
            if not in_place and self.repeats:
                scouts, count = Pilot(choices.coarsest, scouting=True), self._usual_points(run)
                following.append(
                    LearnErrors(scouts, count, self.repeats - 1, self.thetas, self.predictions)
                )
            noises = {level: model.noise for level, model in zip(coarse, models, strict=True)}
            noises |= {0: noises[coarse[0]]} if run.learning else {}
            choices.error_model = [noises.get(level) for level in range(choices.finest)]
            choices.error_trends = {
                level: model.trend
                for level, model in zip(coarse, models, strict=True)
                if model.trend is not None
            }
        end_scouting(run)
        return following

    def _add(self, thetas: list[Array], predictions: list[Array]) -> None:
        self.near += len(thetas[0])
        if self.thetas:
            thetas = list(map(np.vstack, zip(self.thetas, thetas, strict=True)))
            predictions = list(map(np.vstack, zip(self.predictions, predictions, strict=True)))
        self.thetas, self.predictions = thetas, predictions

    def _models(self, run: RunState) -> list[ErrorModel]:
        count, models = len(self.thetas[0]), []
        near = np.arange(count) >= count - self.near
        for level, thetas, own in zip(
            run.real_levels[:-1], self.thetas, self.predictions, strict=False
        ):
            traits, errors = run.plan.traits[level], self.predictions[-1] - own
            assert traits.noise is not None
            noise = Gaussian(traits.noise.mean, traits.noise.at(self.predictions[-1][-1]).root)
            model = learn_error_model(noise, thetas, errors, _frame(thetas[near]), near)
            models.append(model if traits.plain_noise else model.all_in_the_trend(noise, thetas[0]))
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
        noise, true = run.plan.traits[-1].noise, self.predictions[-1][-self.near :]
        assert noise is not None
        noise = noise.at(true[-1])
        logs = [
            noise.log_density(row) - noise.log_density(row - miss)
            for row, miss in zip(true, models[-1].misses, strict=True)
        ]
        before, count = self.needed, len(self.thetas[0])
        self.needed = scouted_demand(run) * relative_variance(np.array(logs))
        gaining = before is None or self.needed < thresholds.PROGRESS * before
        room = min(_MOST_POINTS - count, affordable_steps(run, run.choices.finest, 1))
        worth = self.needed > 4 * count + thresholds.LEAST_EFFECTIVE_DRAWS
        return count if gaining and worth and count <= room and run.settings.samples is None else 0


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
