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
    """Sample a posterior by multilevel MCMC, and estimate the mean of a quantity of interest (QoI).

    Most runs need only `levels` and `tolerance`. The run chooses everything else, and records
    its choices in `result.settings`. Where an argument has a value for each level, or for each
    pair of neighbouring levels, a single value serves for all of them.

    Parameters
    ----------
    levels : level, list or dict
        Your problem at one or more resolutions, from coarse to fine. Each is a problem, such as
        an `InverseProblem`, or a function of no arguments that builds one. A dict whose keys are
        tuples of indices makes a multi-index run.
    samples : int or list of int, optional
        The least number of samples on each level, over all chains. Give this or a tolerance.
    tolerance : float, array or dict, optional
        The largest standard error allowed for the mean of the QoI. Give one number, one for each
        component, or a dict for the components that matter.
    relative_tolerance : float, array or dict, optional
        The same as a share of the mean. If both are given, the larger allowance holds.
    seed : int, optional
        Fixes the random numbers. By default a new seed is drawn and recorded. A run with a
        tolerance repeats exactly only if `costs` is given too.
    start : array, dict or list, optional
        Where the chains begin: one vector or dict for all chains, one for each chain, or one
        vector for each level if finer levels have more parameters. By default they begin at draws
        from the prior. A `Density` has no prior, so it needs this.
    store : path, optional
        The folder in which the run is saved as it goes, such as "run.zarr". By default it is a
        temporary folder that lasts as long as the result.
    resume : bool, default False
        Go on from `store` if it exists, also to more samples or a smaller tolerance.
    workers : int, optional
        The number of worker processes on this machine, by default one for each usable core.
        With 0, everything runs in this process, without Dask.
    client : distributed.Client or Pools, optional
        The cluster to run on, in place of `workers`. By default it is the current Dask client, if
        there is one. Inside a Dask task, the run stays in that task.
    progress : bool, default True
        Whether to show the run's progress.
    budget : float, optional
        With a tolerance, the most to spend on evaluations of the models, in seconds or in the
        unit of `costs`.
    max_seconds : float, optional
        The wall time after which the run stops, ready to be resumed.
    on_error : {"raise", "reject"}, default "raise"
        Whether an exception in a model ends the run, or only rejects that proposal.
    time_limit : float, optional
        The seconds after which one evaluation is killed and counts as an error.

    Other Parameters
    ----------------
    chains : int, optional
        The number of independent chains on the finest level: 4, or more on a large cluster.
    coarse_chains : int or list of int, optional
        For each pair of levels, how many coarse chains take turns to feed one fine chain.
    subsampling : int or list of int, optional
        For each pair of levels, the steps that a coarse chain takes between two offers to the
        fine chain. By default it follows from how fast the coarse chain forgets its past.
    burn_in : int or list of int, optional
        For each level, the first steps that each chain discards. By default, burn-in lasts until
        the chains agree. With both `samples` and `burn_in`, the run does not search for modes.
    thin : int or list of int, optional
        For each coarse level, store only every n-th draw, or none for 0. By default it equals
        `subsampling`. The estimate uses every step all the same.
    proposal : proposal or callable, optional
        How the chains on the coarsest level move, such as `PCN()` or your own function
        `propose(theta, rng)`. The default picks a method and tunes it.
    fine_proposal : proposal or list, optional
        For each pair of levels, how the parameters move that the finer level adds. The default
        tunes itself.
    combine : callable or list, optional
        A linear map `combine(coarse, fine)` that joins the coarse parameters and the added ones.
        By default the added ones are appended.
    coupling : {"swap", "mlda", "paper"}, default "swap"
        Where a coarse chain goes on from after its offer. The first two are exact, and "paper" is
        biased at any finite subsampling.
    error_model : bool, optional
        Whether to learn how far the coarse models are off, and to correct them for it. By default,
        a run with a tolerance tries that where it may pay.
    costs : list of float, optional
        The cost of one evaluation on each level, in any unit. By default it is measured.
    allocation : callable, optional
        With a tolerance, your own rule `allocation(standing)`, which returns the total number of
        samples wanted on each level.
    balance : bool or policy, default True
        Whether workers move between levels as the load asks. For your own policy, see `Load`.

    Returns
    -------
    Result
        The estimate with its error bars, the draws, and diagnostics. After Ctrl-C or
        `max_seconds`, it holds what was sampled until then.

    Raises
    ------
    ValueError, TypeError
        If an argument cannot be used.
    ModelError
        If a model raises, hangs or kills its worker, or returns something of the wrong form.
    StoreError
        If the store cannot be written, or exists already and `resume` is False.
    ClusterError
        If no workers can be had, or the scheduler is lost.

    Warns
    -----
    SamplingWarning
        If the result needs care, for example because the chains have not mixed.

    Examples
    --------
    The slope of a line through three measurements:

    >>> x, y = np.array([1.0, 2.0, 3.0]), [2.1, 3.9, 6.0]
    >>> prior = {"slope": stats.norm(0, 10)}
    >>> problem = ml.InverseProblem(lambda p: p["slope"] * x, prior, y, noise_std=0.1)
    >>> result = ml.sample(problem, tolerance=0.002)
    >>> round(result.mean.item(), 1), result.stderr.item() <= 0.002
    (2.0, True)
    """
    return _run(locals())._in_foreground()


def submit(levels: Any, samples: Counts | None = None, **options: Any) -> Run:
    """Start a run in the background, and return at once.

    The run goes on in a thread of this process. If the program ends first, the run is stopped
    and saved.

    Parameters
    ----------
    levels, samples
        As for `sample`.
    **options
        Any other argument of `sample`.

    Returns
    -------
    Run
        A handle with which to watch the run, stop it, or wait for its result.

    Raises
    ------
    ValueError, TypeError
        If an argument cannot be used. Faults that are found later are raised by `Run.result`.
    StoreError
        If the store cannot be created or resumed.

    Examples
    --------
    >>> level = ml.Density(lambda theta: -0.5 * (theta[0] - 3) ** 2)
    >>> run = ml.submit(level, tolerance=0.05, start=[0.0])
    >>> round(run.result().mean.item())
    3
    """
    arguments = inspect.signature(sample).bind(levels, samples, **options)
    arguments.apply_defaults()
    return _run(arguments.arguments)._in_background()


def open_run(store: str | os.PathLike[str]) -> Result:
    """Read the result that a store holds, as of its last checkpoint.

    This needs neither the model nor a cluster, and works while a run is writing to the store.

    Parameters
    ----------
    store : path
        The folder that was given to `sample` as `store`, or to `Result.save`.

    Returns
    -------
    Result
        Its `status` says whether the run has ended.

    Raises
    ------
    StoreError
        If there is no store at that path, or it cannot be read.

    Examples
    --------
    >>> level = ml.Density(lambda theta: -0.5 * (theta[0] - 3) ** 2)
    >>> result = ml.sample(level, tolerance=0.05, start=[0.0], store="run.zarr")
    >>> ml.open_run("run.zarr").status
    'finished'
    """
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
