"""Looking for the modes of the coarsest level in use, and starting the chains in them."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ...checks import Array
from ...levels.model import ZERO
from ...levels.questions import Asking, Question, ask, redirected
from ...levels.traits import Traits
from ...mcmc.mixture_fit import from_modes
from ...mcmc.random_stream import SEARCH, generator
from ...mcmc.search.climb import Method, Mode
from ...mcmc.search.gauss_newton import gauss_newton, jacobian_fits
from ...mcmc.search.multistart import Search, scattered, spread_out
from ...mcmc.search.newton import Newton
from ..costs import affordable_steps
from ..plan import Advancing, RunState, Stage

_MOST_FOR_NEWTON = 100  # parameters, since a Hessian takes half their square in evaluations
_FEW_FOR_DIFFERENCES = 4
_SCREENED = 160
_WAVE = 6
_OWN_STARTS = 8
_LEADS = 8
_EVALUATIONS = (2000, 150)  # that a search may take: so many, and so many for each parameter
_MORE_FOR_SEVERAL_MODES = 6


@dataclass
class FindModes(Stage):
    phase = "looking for modes"

    again: bool = False  # the level has only been corrected, so it is enough to follow its modes

    @classmethod
    def planned(cls, run: RunState) -> list[Stage]:
        return [cls()] if run.self_tuning and not run.learning else []

    def advance(self, run: RunState) -> Advancing:
        plan, choices, level = run.plan, run.choices, run.choices.coarsest
        assert plan.starts is not None
        traits, rng = run.coarsest_traits, generator(choices.seed, (SEARCH, plan.streams))
        affordable = affordable_steps(run, level, 1) / 2
        size = choices.dimensions[level]
        if affordable < 2 * _SCREENED + size**2 or not (
            jacobian_fits(traits) or size <= _MOST_FOR_NEWTON
        ):
            return []
        starts, rows = np.unique(plan.starts, axis=0, return_inverse=True)
        own = np.vstack([starts[:_OWN_STARTS], *self._earlier_finds(run)])
        draws: Array = np.empty((0, size))
        values: Array = np.empty(0)
        if traits.prior is not None and not self.again:
            question = Question(level, prior_draws=_SCREENED, seed=int(rng.integers(2**62)))
            draws = np.array((yield [question])[0].prior_draws)
            values = (yield from redirected(ask(level, draws, False), exploring=True)).log_densities
            if traits.support is not None:
                traits = replace(traits, support=traits.support.centred_on(draws[values.argmax()]))
        support = traits.support
        if support is not None:
            own, draws = support.free(own), support.free(draws)
            values = values + support.log_jacobian(draws)
            traits = replace(traits, prior=traits.prior and support.outline)

        searching = _Searching(traits, rng, affordable).run(own, draws, values, self.again)
        search, of_own, tried = yield from redirected(searching, level, support, exploring=True)
        if not search.modes:
            choices.mixture, plan.modes = None, []
            return []
        bounded = support.bounded if support else np.copy
        modes = search.weighty()
        points = [bounded(mode.start) for mode in modes]
        replies = yield [Question(level, at[None], True, False, exploring=True) for at in points]
        for mode, reply in zip(modes, replies, strict=True):
            mode.qoi = reply.qoi

        usable = [
            at for at, one in zip(points, replies, strict=True) if one.log_densities[0] > ZERO
        ]
        if usable:
            # The user's own starts stay, unless they would trap a chain.
            given = run.record.asked["start"] is not None and not choices.skipped
            moved = np.resize(usable, plan.starts.shape)
            for chain, row in enumerate(rows.ravel()):
                if given and (row >= _OWN_STARTS or of_own[row] in modes):
                    moved[chain] = plan.starts[chain]
            plan.starts = moved
        if not self.again:
            tops = [mode.start for mode in search.modes[:_LEADS]]
            plan.leads = bounded(
                np.vstack([*tops, tried[spread_out(tried, min(2 + 2 * size, _LEADS))]])
            )
            _own_up_to_more_modes(run, search)
        plan.modes, choices.mixture, choices.support = modes, from_modes(modes), support
        return []

    def _earlier_finds(self, run: RunState) -> list[Array]:
        if not self.again:
            return [] if run.plan.leads is None else [run.plan.leads]
        support = run.choices.support
        return [support.bounded(mode.start) if support else mode.start for mode in run.plan.modes]


@dataclass
class _Searching:
    traits: Traits
    rng: np.random.Generator
    affordable: float

    def run(
        self, own: Array, draws: Array, values: Array, own_only: bool
    ) -> Asking[tuple[Search, list[Mode | None], Array]]:
        """The search, what became of the `own` starts, and the other places that it looked at."""
        size = own.shape[1]
        at_own = (yield from ask(0, own, False)).log_densities
        points, heights = np.vstack([own, draws]), np.r_[at_own, values]
        first = points[heights.argmax()]
        search = Search((yield from self._method(first)))
        if heights.max() == ZERO:
            return search, [], draws
        yield from search.climb_from(first[None], heights.max(keepdims=True))
        inside = np.flatnonzero(at_own > ZERO)
        yield from search.climb_from(own[inside], at_own[inside])
        of_own = dict(zip(inside.tolist(), search.outcomes[1:], strict=True))
        if search.modes and not own_only:
            if self.traits.prior is None:
                draws = scattered(search.modes[0], _SCREENED, self.rng)
                values = (yield from ask(0, draws, False)).log_densities
            order = search.most_promising(draws, values)
            allowed = min(_EVALUATIONS[0] + _EVALUATIONS[1] * size, self.affordable)
            for at in range(0, len(order), _WAVE):
                more = _MORE_FOR_SEVERAL_MODES if len(search.modes) > 1 else 1
                if at and (
                    search.thorough or search.evaluations > min(more * allowed, self.affordable)
                ):
                    break
                wave = order[at : at + _WAVE]
                yield from search.climb_from(draws[wave], values[wave])
        if search.modes:
            yield from search.weigh(self.rng)
        return search, [of_own.get(row) for row in range(len(own))], draws

    def _method(self, theta: Array) -> Asking[Method]:
        prior, noise = self.traits.prior, self.traits.noise
        if prior is not None and noise is not None and jacobian_fits(self.traits):
            return (yield from gauss_newton(prior, noise, theta, self.rng))
        with_gradient = self.traits.has_gradient and theta.size > _FEW_FOR_DIFFERENCES
        return Newton(np.ones(theta.size) if prior is None else prior.std, with_gradient)


def _own_up_to_more_modes(run: RunState, search: Search) -> None:
    """Modes that one climb each has found stand for others that none has (Good, 1953)."""
    heavy = [m for m in search.modes if m.trusted and m.log_mass > search.modes[0].log_mass - 3]
    once = sum(search.outcomes.count(mode) == 1 for mode in heavy)
    if once > 3 and once > len(heavy) / 3 and run.choices.coarsest == run.choices.finest:
        run.record.caveats.append(
            f"The posterior has many modes: the search found {len(heavy)} heavy ones, {once} of "
            "them only once, so it has probably missed others. The result leaves those out. "
            "Narrow the prior, or remove symmetries such as parameters that can trade places."
        )
