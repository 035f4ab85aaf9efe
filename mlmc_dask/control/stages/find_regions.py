"""The first step in learning a level: where the posterior of the level above it is."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ... import thresholds
from ...checks import Array
from ...levels.model import ZERO
from ...levels.questions import Asking, Question, redirected
from ...levels.traits import Traits
from ...mcmc.random_stream import LEARNING, generator
from ...mcmc.search.multistart import spread_out
from ..costs import affordable_steps
from ..plan import Advancing, RunState, Stage
from ..surrogate.errands import must_learn_qoi
from ..surrogate.known import take_known
from ..surrogate.regions import Region
from ..surrogate.search import FrugalSearch, screened
from ..surrogate.solves import Solves
from .learn_level import LearnLevel, give_up

_OWN_STARTS = 8
_LEADS = 6
_SPARE_DRAWS = 128
_SPREAD_LIKE_THE_PRIOR = 0.5  # of its widths


@dataclass
class FindRegions(Stage):
    phase = "looking for modes"

    again: bool = False  # the level above has only been corrected, so its modes are followed

    @classmethod
    def planned(cls, run: RunState) -> list[Stage]:
        return [cls()] if run.learning else []

    def advance(self, run: RunState) -> Advancing:
        plan, choices, size = run.plan, run.choices, run.choices.dimensions[0]
        assert plan.starts is not None
        traits, rng = run.coarsest_traits, generator(choices.seed, (LEARNING, plan.streams))
        solves = Solves.none(size, 0 if traits.noise is None else traits.noise.mean.size)
        affordable = affordable_steps(run, 1, 1)
        if size > thresholds.MOST_LEARNT_PARAMETERS:
            return give_up(run, solves, f"{size} parameters are too many to learn from few solves")
        if affordable < 2 * screened(size) + 4 * size:
            return give_up(run, solves, "the budget is too small to learn it")
        own = np.unique(plan.starts, axis=0)[:_OWN_STARTS]
        draws = spare = own[:0]
        if self.again:
            own = np.array([mode.start for mode in plan.modes])
            own = choices.support.bounded(own) if choices.support else own
        else:
            start, probe = plan.probes[1]
            outputs = np.empty((1, 0)) if probe.predictions is None else probe.predictions[:1]
            solves.add(start[None], probe.log_densities[:1], outputs, designed=False)
            yield from take_known(run, solves)
            if traits.prior is not None:
                draws, spare = yield from _draws(traits, solves, rng)
                own = own if run.record.asked["start"] is not None else own[:0]
            if len(solves) > 1:
                own = np.vstack([solves.thetas[solves.log_densities.argmax()], own])
            yield from solves.answering(1, _evaluating(np.vstack([own, draws])))
            if traits.support is not None:
                best = solves.thetas[solves.log_densities.argmax()]
                traits = replace(traits, support=traits.support.centred_on(best))
        support = traits.support
        if support is not None:
            own, draws, spare = map(support.free, (own, draws, spare))
            traits = replace(traits, prior=traits.prior and support.outline)

        searching = FrugalSearch(traits, rng, affordable).run(own, draws, spare, self.again)
        modes = yield from solves.answering(1, redirected(searching, support=support))
        if not modes:
            return give_up(run, solves, "no mode of the level above it was found")
        if len(modes) > thresholds.MOST_LEARNT_MODES:
            return give_up(run, solves, f"the level above it has {len(modes)} modes or more")
        with_qoi = traits.has_qoi
        if with_qoi:
            best = solves.thetas[solves.log_densities.argmax()]
            reply = (yield [Question(0, best[None], errand=must_learn_qoi)])[0]
            with_qoi = bool(reply.findings["answer"])
        if not self.again:
            leads = np.vstack([modes[0].start, draws[spread_out(draws, _LEADS)]])
            plan.leads = support.bounded(leads) if support else leads
        choices.support, choices.emulator = support, None
        return [LearnLevel(solves, [Region.around(mode, rng) for mode in modes], with_qoi)]


def _evaluating(points: Array) -> Asking[None]:
    yield [Question(0, points)]


def _draws(traits: Traits, solves: Solves, rng: np.random.Generator) -> Asking[tuple[Array, Array]]:
    """Places to begin the search at, and more in reserve. Known solves may serve for the first."""
    assert traits.prior is not None
    count = screened(traits.prior.mean.size)
    question = Question(0, prior_draws=count + _SPARE_DRAWS, seed=int(rng.integers(2**62)))
    draws, spare = np.split(np.array((yield [question])[0].prior_draws), [count])
    known = solves.thetas[solves.log_densities > ZERO]
    if len(known) >= count:
        known = known[spread_out(known, count)]
        if (traits.prior.whiten(known).std(axis=0) > _SPREAD_LIKE_THE_PRIOR).all():
            return known, spare
    return draws, spare
