"""`Pools`: one pool of SLURM or PBS jobs for each level, on one Dask scheduler."""

from __future__ import annotations

import math
import os
import threading
from collections.abc import Mapping, Sequence, Set
from typing import Any

from distributed import Client, Security

from mlmc_dask.cluster.batch import SYSTEMS
from mlmc_dask.cluster.job import job_name, job_of
from mlmc_dask.cluster.options import Pool
from mlmc_dask.cluster.pools_file import read_pools_file
from mlmc_dask.cluster.scheduler import check_scheduler_options, tls_arguments
from mlmc_dask.cluster.session import Session, secrets_folder
from mlmc_dask.cluster.template import JobTemplate, Origin
from mlmc_dask.errors import ClusterError
from mlmc_dask.runtime.provider import Provider

__all__ = ["Pool", "Pools"]


class Pools(Provider):
    """Batch jobs that follow a run's load: `ml.sample(levels, ..., client=ml.Pools(...))`.

    Nothing starts before the run does, and no job outlives it. One object serves one run at a time.

    Parameters
    ----------
    system:
        "slurm" or "pbs".
    pools:
        One `Pool` for each level, from coarse to fine.
    security:
        True for TLS with temporary credentials, False for plain TCP, or a `distributed.Security`.
    scheduler_options:
        Arguments of `distributed.Scheduler`, such as `host`, `port` and `dashboard_address`.
    **shared:
        Options of `Pool`, for every pool that does not set them itself.
    """

    def __init__(
        self,
        system: str,
        pools: Sequence[Pool],
        *,
        security: bool | Security = True,
        scheduler_options: Mapping[str, Any] | None = None,
        **shared: Any,
    ) -> None:
        if not isinstance(system, str) or system.lower() not in SYSTEMS:
            raise ValueError(f'system={system!r} must be "slurm" or "pbs"')
        if not isinstance(pools, list | tuple) or not all(isinstance(p, Pool) for p in pools):
            raise TypeError(
                f"pools={pools!r} must be a list with one Pool for each level, such as "
                '[Pool(cores=4, memory="8GB"), Pool(cores=16, memory="64GB")]'
            )
        if not pools:
            raise ValueError("pools is empty: give one Pool for each level")
        if not isinstance(security, bool | Security):
            raise TypeError(f"security={security!r} must be True, False or a distributed.Security")
        self._system, self._security = system.lower(), security
        defaults = Pool(**shared)._options
        self._pools: list[Pool] = []
        self._templates: list[JobTemplate] = []
        for level, pool in enumerate(pools):
            try:
                self._pools.append(Pool(**{**defaults, **pool._options}))
                self._templates.append(JobTemplate(self._system, level, self._pools[-1]._options))
            except (TypeError, ValueError) as error:
                raise type(error)(f"the pool of level {level}: {error}") from None
        self._scheduler_options = self._merge_scheduler_options(scheduler_options)
        self._session: Session | None = None
        self._owner: threading.Thread | None = None
        self._turned_away: set[threading.Thread] = set()
        self._lock = threading.Lock()

    @classmethod
    def from_file(cls, path: str | os.PathLike[str]) -> Pools:
        """Read a TOML file: the arguments of `Pools` on top, then a `[[pool]]` for each level."""
        try:
            return cls(**read_pools_file(path))
        except (TypeError, ValueError) as error:
            raise ValueError(f"{os.fspath(path)}: {error}") from None

    def job_scripts(self) -> list[str]:
        """Each level's job script. Nothing is written or submitted.

        SCHEDULER and RUN stand for the address and the folder name that a run will choose.
        """
        origin = Origin()
        tls = tls_arguments(self._security, secrets_folder(self._templates[0], "RUN"), write=False)
        address = "tls://SCHEDULER" if tls else "tcp://SCHEDULER"
        scripts = []
        for template in self._templates:
            name = job_name(template.level, 1)
            log = template.log_directory / "RUN" / f"{name}.log"
            scripts.append(template.script(name, address, log, tls, origin))
        return scripts

    def __repr__(self) -> str:
        return f"Pools({self._system!r}, {self._pools!r})"

    def start(self, levels: int) -> Client:
        with self._lock:
            if self._session is not None:
                if self._owner is not threading.current_thread():
                    self._turned_away.add(threading.current_thread())
                raise ClusterError("These Pools are serving another run: make one for each run.")
            if levels != len(self._templates):
                raise ValueError(
                    f"client has {len(self._templates)} pools but there are {levels} levels: "
                    "give one Pool for each level"
                )
            self._owner = threading.current_thread()
            self._turned_away.discard(self._owner)
            self._session = session = Session(self._system, self._templates)
        try:
            return session.open(self._security, self._scheduler_options)
        except BaseException:
            self.close()
            raise

    def capacity(self) -> int:
        return sum(template.max_jobs * template.evaluations for template in self._templates)

    def home_level(self, worker: str) -> int | None:
        job = job_of(worker)
        return job[0] if job and job[0] < len(self._templates) else None

    def can_serve(self, worker: str, level: int) -> bool:
        home = self.home_level(worker)
        return home is None or self._templates[home].covers(self._templates[level])

    def seconds_left(self, worker: str) -> float:
        job = job_of(worker)
        if job is None or job[0] >= len(self._templates):
            return math.inf  # one that the user connected
        return self._session.seconds_left(*job) if self._session else 0.0

    def update(self, wanted: Sequence[int], busy: Set[str], job_seconds: Sequence[float]) -> None:
        if self._session is not None:
            self._session.update(wanted, busy, job_seconds)

    def waiting_for(self) -> str:
        return self._session.waiting_for() if self._session else "the pools to be started"

    def close(self) -> None:
        with self._lock:
            # A run that was refused cleans up too, and must not end the run that is being served.
            if threading.current_thread() in self._turned_away:
                return
            session, self._session = self._session, None
        if session is not None:
            session.close()

    def _merge_scheduler_options(self, given: Mapping[str, Any] | None) -> dict[str, Any]:
        first = self._templates[0]
        key, configured = first.setting("scheduler_options")
        options = check_scheduler_options({} if given is None else given, "scheduler_options")
        defaults = check_scheduler_options(configured or {}, key)
        if "interface" in first.options and "host" not in defaults:
            defaults.setdefault("interface", first.options["interface"])
        if "host" in options or "interface" in options:  # Dask refuses to be given both
            defaults = {k: v for k, v in defaults.items() if k not in ("host", "interface")}
        return {**defaults, **options}
