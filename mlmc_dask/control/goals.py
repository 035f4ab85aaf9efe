"""How far each family must run to give the samples, or the accuracy, that was asked for."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from ..checks import Array, as_array
from ..estimators.allocation import Standing, allocate
from ..estimators.telescope import Estimate, Term, estimate
from ..estimators.trust import growth_for_trust
from ..store.record import Record
from .plan import Plan
from .settings import Settings

_STEP_OVERHEAD = (3e-6, 2e-5)  # the sampler's own seconds, on level 0 and above
_LEAST_TOP_UP = 16
_FIRST_ROUND = 128
_LEAST_GROWTH = 1.05
_UNMIXED_ROUNDS = 6
_DOUBTING_ROUNDS = 8
_UNMIXED_GROWTH = 1.5
_FRUITLESS_GROWTH = 256
_WIDE_QOI = 32

Width = Callable[[int], int]


class Goals:
    def __init__(self, settings: Settings, record: Record, plan: Plan) -> None:
        self.settings, self.record, self.plan = settings, record, plan
        self.final: Estimate | None = None  # on which the run ended, if that is fit to report

    def step_costs(self) -> list[float]:
        if self.settings.costs is not None:
            return self.settings.costs
        meters = self.record.meters
        return [meter.cost + _STEP_OVERHEAD[level > 0] for level, meter in enumerate(meters)]

    def sample_costs(self) -> list[float]:
        """Of one more sample of each term, with all the evaluations behind it."""
        rules, steps = self.record.rules, self.step_costs()
        if rules.corners is not None:
            return [sum(steps[corner] for corner, _ in corners) for corners in rules.corners]
        costs = steps[:1]
        for cost, rate in zip(steps[1:], rules.subsampling, strict=True):
            costs.append(cost + rate * costs[-1])
        return costs

    def spent(self) -> float:
        return float(np.dot([m.evaluations for m in self.record.meters], self.step_costs()))

    def affordable_steps(self, level: int, chains: int) -> float:
        """For each chain in a round of tuning, which may take a share of what is left."""
        if self.settings.budget is None:
            return math.inf
        share = (self.settings.budget - self.spent()) / (self.settings.levels + 1)
        return share / (chains * self.sample_costs()[level])

    def next_targets(self, width: Width) -> dict[int, int]:
        """Steps for each root chain of each family that is needed."""
        settings, record = self.settings, self.record
        if settings.samples is not None:
            return self._targets(np.array(settings.samples), width)[0]
        record.settings["costs"] = self.step_costs()
        if not self.plan.families:
            first = np.zeros(settings.levels)
            for level in range(0 if record.rules.corners else len(first) - 1, len(first)):
                first[level] = max(1, min(_FIRST_ROUND, self.affordable_steps(level, 1)))
            return self._targets(first, width)[0]
        rough = settings.allocation is None and (record.rules.qoi_size or 0) > _WIDE_QOI
        now = estimate(record.collectors, record.rules, rough=rough)
        if rough and self._looks_done(now):
            now, rough = estimate(record.collectors, record.rules), False
        wanted = self._wanted(now, width)
        if wanted is None:
            self.final = None if rough else now
            return {}
        return self._targets(self._affordable(wanted, width), width)[0]

    def _tolerance(self, now: Estimate) -> Array:
        absolute, relative = self.settings.tolerance, self.settings.relative_tolerance
        tolerance = np.zeros(now.mean.size)
        if absolute is not None:
            tolerance = tolerance + absolute.ravel()
        if relative is not None:
            tolerance = np.fmax(tolerance, relative.ravel() * np.abs(now.mean))
        return tolerance

    def _looks_done(self, now: Estimate) -> bool:
        met = (now.stderr <= self._tolerance(now)).all()
        return bool(met) and not any(term.unmixed for term in now.terms)

    def _targets(self, wanted: Array, width: Width) -> tuple[dict[int, int], Array]:
        """The targets that give at least the wanted samples, and the samples that they give."""
        rules, families = self.record.rules, self.plan.families
        finest = len(wanted) - 1
        nested, mlda = rules.corners is None, rules.coupling == "mlda"
        if mlda:
            behind = np.cumprod([1.0, *rules.subsampling[::-1]])[::-1]
            wanted = np.r_[np.zeros(finest), (wanted / behind).max()]
        targets, samples = {}, np.zeros(len(wanted))
        for level in range(finest, -1, -1):
            if nested and level < finest:
                samples[level] = samples[level + 1] * rules.subsampling[level]
                if mlda:
                    continue
            steps = math.ceil((wanted[level] - samples[level]) / width(level))
            if steps > 0 and nested and level < finest:
                steps = max(steps, _LEAST_TOP_UP)
            steps = max(steps, families[level].target if level in families else 0)
            if steps > 0:
                targets[level] = steps
                samples[level] += steps * width(level)
        return targets, samples

    def _wanted(self, now: Estimate, width: Width) -> Array | None:
        settings, plan, tolerance = self.settings, self.plan, self._tolerance(now)
        samples = np.array([term.samples for term in now.terms], dtype=float)
        unmixed = np.array([term.unmixed for term in now.terms])
        with np.errstate(divide="ignore", invalid="ignore"):
            excess = float(np.where(now.stderr <= tolerance, 0, now.stderr / tolerance).max())
        if not excess and not unmixed.any():
            factors = growth_for_trust(now, tolerance)
            plan.doubting_rounds += 1
            doubted = (factors > 1).any() and plan.doubting_rounds <= _DOUBTING_ROUNDS
            return factors * samples if doubted else None

        if not 0 < excess < math.inf:
            plan.unmixed_rounds += 1
            if plan.unmixed_rounds > _UNMIXED_ROUNDS:
                return self._give_up("the chains would not mix")
            growth = 2 if excess else _UNMIXED_GROWTH
            return np.where(unmixed, growth, 1 + (not unmixed.any())) * samples
        cost = float(samples @ self.sample_costs())
        if any(cost > _FRUITLESS_GROWTH * c and excess > e / 2 for c, e in plan.history):
            return self._give_up("more samples no longer reduce the error")
        plan.history.append((cost, excess))

        standing = Standing(
            samples,
            np.array(self.sample_costs()),
            np.array([term.variance for term in now.terms]),
            np.array([term.autocorrelation_time for term in now.terms]),
            now.stderr,
            tolerance,
        )
        if settings.allocation is not None:
            wanted = as_array(settings.allocation(standing), "the result of allocation")
            if wanted.shape != samples.shape:
                raise ValueError(
                    f"allocation returned shape {wanted.shape}: it must give a number of samples "
                    f"for each of the {samples.size} levels"
                )
            return (
                wanted
                if (wanted > samples).any()
                else self._give_up("allocation asked for no more")
            )
        # Terms that must grow anyway in order to mix bring coarse samples with them.
        least = np.array([_growth_to_mix(term) for term in now.terms]) * samples
        wanted = allocate(
            standing, now.skewness, lambda ask: self._targets(np.fmax(ask, least), width)[1]
        )
        wanted = np.fmax(wanted, least)
        grown = self._targets(wanted, width)[1]
        return wanted if (grown > _LEAST_GROWTH * samples).any() else _LEAST_GROWTH * grown

    def _affordable(self, wanted: Array, width: Width) -> Array:
        if self.settings.budget is None:
            return wanted
        present, costs = self._targets(0 * wanted, width)[0], self.sample_costs()
        left = self.settings.budget - self.spent()
        for share in 0.95 ** np.arange(200):
            targets = self._targets(share * wanted, width)[0]
            extra = sum((n - present.get(k, 0)) * width(k) * costs[k] for k, n in targets.items())
            extra += sum(self._founding_cost(k, width) for k in targets if k not in present)
            if 0 < extra <= left and (share == 1 or extra > 0.02 * self.settings.budget):
                return share * wanted
        self._give_up(f"the budget of {self.settings.budget:g} is spent")
        return 0 * wanted

    def _founding_cost(self, level: int, width: Width) -> float:
        """Of a new family's burn-in, with that of the chains below it."""
        burn_in, costs = self.settings.burn_in or [0] * (level + 1), self.sample_costs()
        lowest = 0 if self.record.rules.corners is None else level
        return sum(width(k) * (burn_in[k] + 1) * costs[k] for k in range(lowest, level + 1))

    def _give_up(self, reason: str) -> Array | None:
        self.record.shortfalls.append(f"The tolerance was not reached: {reason}.")
        return None


def _growth_to_mix(term: Term) -> float:
    """What R-hat has above 1 falls about as one over the samples."""
    if not term.unmixed:
        return 0.0
    lack = (term.r_hat - 1) / (term.r_hat_limit - 1)
    return min(1.25 * lack, 2 * _UNMIXED_GROWTH) if lack > 1.2 else _UNMIXED_GROWTH
