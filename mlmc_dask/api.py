"""The entry points: sample, submit and open_run."""

from __future__ import annotations

import inspect
import os
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from .afterwards import Solver
from .checks import as_count, as_positive, suggestion
from .control.settings import Models, as_switch, settings_from
from .outside.parallel import Parallel
from .result import Result
from .run import Run
from .runtime.existing import Existing, current_client, in_dask_task
from .runtime.forks import dask_is_dead
from .runtime.local import Local, usable_cores
from .runtime.queues import DaskBackend
from .scheduling.backend import Backend, InProcess
from .scheduling.balance import as_policy
from .store.reader import as_path, read_part

_MOST_LOCAL_WORKERS = 1024

Counts = float | Sequence[float] | Mapping[Any, float]


def sample(
    levels: Any,
    samples: Counts | None = None,
    *,
    tolerance: Any = None,
    start: Any = None,
    subsampling: Counts | None = None,
    burn_in: Counts | None = None,
    chains: int | None = None,
    proposal: Any = None,
    coupling: str = "swap",
    seed: int | None = None,
    client: Any = None,
    workers: int | None = None,
    store: str | os.PathLike[str] | None = None,
    resume: bool = False,
    progress: bool = True,
    relative_tolerance: Any = None,
    budget: float | None = None,
    costs: Counts | None = None,
    allocation: Callable[..., Any] | None = None,
    error_model: bool | None = None,
    fine_proposal: Any = None,
    combine: Any = None,
    coarse_chains: Counts | None = None,
    thin: Counts | None = None,
    on_error: str = "raise",
    time_limit: float | None = None,
    max_seconds: float | None = None,
    balance: Any = True,
    **unknown: Any,
) -> Result:
    """Estimate the posterior mean of a QoI by multilevel MCMC.

    Where there is a value for each level or pair of levels, a single value serves for all.

    levels: coarse to fine, each a problem or a factory of one; or a mapping from index tuples.
    samples: the least number of samples in each term, over all chains.
    tolerance, relative_tolerance: in place of samples, the largest standard error allowed, for
        all components, for each, or in a dict for some. With both, the larger allowance holds.
    start: one vector, one for each chain, or one for each level if their lengths grow.
        Or a dict by name, or one for each chain. Default: draws from the prior.
    subsampling: coarse steps per proposal, for each pair of levels. Default: measured.
    burn_in: steps that each chain of a level discards. Default: until the chains agree.
    chains: independent chains on the finest level. Default: 4, or more on a large cluster.
    proposal: on level 0. The default tunes itself.
    coupling: "swap", "mlda", or "paper", which is biased at any finite subsampling.
    seed: makes the draws repeatable. Default: a new one, which is recorded.
    client: a Dask client or `Pools`. Default: the current client, else a local cluster;
        inside a Dask task, that task.
    workers: the size of that local cluster; 0 runs in this process, without Dask.
    store: where the Zarr store goes. Default: a temporary folder that lasts as the result does.
    resume: go on from `store` if it exists, also to more samples or a smaller tolerance.
    progress: show it.
    budget: with a tolerance, the most to spend on evaluations, in seconds or in `costs`' unit.
    costs: of one evaluation on each level, in place of measured ones.
    allocation: with a tolerance, a rule from the run's standing to samples for each level.
    error_model: learn the coarse models' errors in burn-in, and correct their likelihoods.
        Default: a run with a tolerance tries that where the levels overlap poorly.
    fine_proposal: moves the parameters that a level adds. The default tunes itself.
    combine: `combine(coarse, fine)` joins the two parts, linearly. Default: one after the other.
    coarse_chains: how many feed each chain in turn, for each pair of levels.
    thin: keep every n-th draw of each coarse level, or none for 0. Default: the subsampling.
    on_error: "raise", or "reject" the proposal at which a model raises.
    time_limit: seconds after which one evaluation counts as an error.
    max_seconds: wall time after which the run stops, ready to be resumed.
    balance: True, False for a fixed even split of the workers, or a policy of your own.
    """
    return _run(locals())._in_foreground()


def submit(levels: Any, samples: Counts | None = None, **options: Any) -> Run:
    """Start `sample` with the same arguments, and return at once."""
    arguments = inspect.signature(sample).bind(levels, samples, **options)
    arguments.apply_defaults()
    return _run(arguments.arguments)._in_background()


def open_run(store: str | os.PathLike[str]) -> Result:
    """The result in a store as of its last checkpoint, also while a run is writing to it."""
    path = as_path(store)
    return Result(read_part(path, "record"), path)


def _run(given: Mapping[str, Any]) -> Run:
    for name in given["unknown"]:
        known = [other for other in given if other != "unknown"]
        raise TypeError(
            f"{name} is no option of sample{suggestion(name, known)}: see help(ml.sample)"
        )
    settings, progress = settings_from(given), as_switch(given["progress"], "progress")
    limit = given["max_seconds"]
    return Run(
        settings,
        _backend(given["client"], given["workers"], settings.models, progress),
        as_policy(given["balance"]),
        lambda resumed: Solver(resumed, _backend, given["client"], given["workers"]),
        store=given["store"],
        resume=as_switch(given["resume"], "resume"),
        progress=progress,
        max_seconds=None if limit is None else as_positive(limit, "max_seconds"),
    )


def _backend(client: Any, workers: Any, models: Models, dashboard: bool) -> Backend:
    if client is not None and workers is not None:
        raise ValueError("workers is the size of a local cluster: give client or workers, not both")
    if client is None and workers is None and (in_dask_task() or dask_is_dead()):
        workers = 0  # the caller has spread its work over processes already
    if workers is None:
        client = current_client() if client is None else client
        width = max(
            lv.ranks * lv.threads if isinstance(lv, Parallel) else 1 for lv in models.levels
        )
        workers = max(1, usable_cores() // width)
    if client is None and as_count(workers, "workers", 0, _MOST_LOCAL_WORKERS) == 0:
        return InProcess()
    backend = Local(int(workers), dashboard) if client is None else _on_cluster(client)
    backend.prepare(models, _add_dashboard_page)
    return backend


def _on_cluster(client: Any) -> DaskBackend:
    from .cluster.pools import Pools  # imports Dask, which a run in this process does without

    return client._backend() if isinstance(client, Pools) else Existing(client)


def _add_dashboard_page(client: Any) -> bool:
    from .views.dashboard.install import add_page

    return add_page(client)
