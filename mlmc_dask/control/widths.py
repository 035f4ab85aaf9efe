"""How many chains a run gets on each level, where the user does not say."""

from __future__ import annotations

import math

from ..checks import Array
from .pace import least_job_seconds
from .plan import RunState

_SMALL_CLUSTER = 8
_MOST_COARSE_CHAINS = 16
_OFFERS_AT_ONCE = 4  # on the finest level. More would only wait for the chain's own steps.
_USUAL_TIME = 100  # of autocorrelation on level 0, before a pilot has measured it


def choose_chains(run: RunState, capacity: int, fan_out: bool = True) -> None:
    """Small clusters all get the same chains, and so the same draws.

    Without `fan_out`, no chain has several feeders for the cluster's sake.
    """
    settings, choices = run.settings, run.choices
    pairs, coupling = settings.levels - 1, settings.models.moves.coupling
    fed = run.estimator.below(choices.finest) is not None
    wanted = 1.5 * capacity if capacity > _SMALL_CLUSTER else 0
    start, chains = settings.start, settings.chains
    if chains is None and start and len(start) > 1 and not by_level(start):
        chains = len(start)
    widths = settings.coarse_chains or [1] * pairs
    if settings.coarse_chains is None and fed and coupling.feeders_run_ahead:
        if settings.burn_in is not None and settings.subsampling is not None:
            # As many as at most double the coarse steps that burn-in takes anyway.
            steps = zip(settings.burn_in, settings.burn_in[1:], settings.subsampling, strict=False)
            widths = [power_of_two(fine * rate / max(coarse, 100)) for coarse, fine, rate in steps]
            widths = [min(w, _MOST_COARSE_CHAINS if k == 0 else 2) for k, w in enumerate(widths)]
            widths[3:] = [1] * len(widths[3:])
            widths[0] = widths[0] if fan_out else 1
            if fan_out and chains is None and widths[-1] == 1 and _pairs_pay(run, widths, wanted):
                widths[-1] = 2
        elif fan_out:
            most = 8 if settings.chains is None else _MOST_COARSE_CHAINS
            width = min(most, power_of_two(1.99 * wanted / (settings.chains or 4)))
            at_the_top = min(width, _OFFERS_AT_ONCE)
            widths[0] = width // at_the_top
            widths[-1] *= at_the_top
    choices.coarse_chains = widths
    choices.chains = chains or _chains_to_fill(wanted, widths)


def _chains_to_fill(workers: float, widths: list[int]) -> int:
    # Coarse chains wait while a finer one steps, so the more there are, the less each is worth.
    workers_per_chain = math.prod(widths) / (1 + math.log2(math.prod(widths)) / 4)
    return max(4, math.ceil(workers / workers_per_chain))


def _pairs_pay(run: RunState, widths: list[int], workers: float) -> bool:
    """Whether fewer finest chains with two feeders each need no more burn-in on the level below.

    They are longer, and since each solves both offers at once, they keep more workers busy.
    """
    settings, (below, finest) = run.settings, run.plan.traits[-2:]
    assert settings.burn_in is not None and settings.subsampling is not None
    grows = below.dimension != finest.dimension or by_level(settings.start or [])
    if grows or finest.batched or not settings.models.moves.coupling.needs_rejected_qoi:
        return False
    own, offered = settings.burn_in[-2], (settings.burn_in[-1] + 1) * settings.subsampling[-1]
    single, paired = (_chains_to_fill(workers, [*widths[:-1], width]) for width in (1, 2))
    return paired < single and paired * (2 * own + offered) <= single * (own + offered)


def depends_on_cost(run: RunState, capacity: int) -> bool:
    """Whether the choice should be looked at again once level 0 has been timed."""
    settings, choices = run.settings, run.choices
    free = settings.chains is settings.coarse_chains is settings.costs is None
    return free and capacity > _SMALL_CLUSTER and max(choices.coarse_chains, default=1) > 1


def fanning_out_pays(run: RunState, capacity: int) -> bool:
    """Coarse chains run side by side only as jobs of their own, one for each proposal."""
    coarse, fine = (max(meter.cost, 1e-9) for meter in run.record.meters[:2])
    usual = run.settings.models.moves.coupling.subsampling(_USUAL_TIME, coarse, fine)
    rates = run.settings.subsampling or [max(1, round(usual))]
    return rates[0] * coarse > least_job_seconds(capacity) / 2


def by_level(start: list[Array]) -> bool:
    """Equally long rows are for the chains: finer levels begin where the coarser ones arrive."""
    return len({row.size for row in start}) > 1


def power_of_two(value: float) -> int:
    return 1 << max(0, int(value).bit_length() - 1)
