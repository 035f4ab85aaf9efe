"""`Pools`: one pool of SLURM or PBS jobs for each level, on one Dask scheduler."""

from __future__ import annotations

import os
import threading
from collections.abc import Mapping, Sequence
from typing import Any

from distributed import Security

from mlmc_dask.cluster.backend import PoolsBackend, secrets_folder
from mlmc_dask.cluster.guard import SYSTEMS
from mlmc_dask.cluster.job import job_name
from mlmc_dask.cluster.options import Pool
from mlmc_dask.cluster.pools_file import read_pools_file
from mlmc_dask.cluster.scheduler import check_scheduler_options, tls_arguments
from mlmc_dask.cluster.template import JobTemplate, Origin

__all__ = ["Pool", "Pools"]


class Pools:
    """SLURM or PBS jobs that follow a run's load. Pass it to `sample` as `client`.

    Nothing starts before the run does, and no job outlives it. One object serves one run at a time.

    Parameters
    ----------
    system : {"slurm", "pbs"}
        The batch system.
    pools : list of Pool
        One for each level, from coarse to fine.
    security : bool or distributed.Security, default True
        True for TLS with temporary credentials, False for plain TCP, or your own credentials.
    scheduler_options : dict, optional
        Arguments of `distributed.Scheduler`, such as `host`, `port` and `dashboard_address`.
    **shared
        Options of `Pool`, for every pool that does not set them itself.

    Raises
    ------
    TypeError, ValueError
        If an option is unknown or cannot be used, or a pool lacks `cores` or `memory`.
    ImportError
        If the extra `jobqueue` is not installed.

    Examples
    --------
    >>> coarse, fine = ml.Pool(cores=4, memory="8GB"), ml.Pool(cores=16, memory="64GB", max_jobs=8)
    >>> pools = ml.Pools("slurm", [coarse, fine], walltime="04:00:00")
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
        self._in_use = threading.Lock()

    @classmethod
    def from_file(cls, path: str | os.PathLike[str]) -> Pools:
        r"""Read pools from a TOML file.

        Parameters
        ----------
        path : path
            The file has the arguments of `Pools` at its top, and a table `[[pool]]` for each level.

        Returns
        -------
        Pools
            As if the constructor had been given the same.

        Raises
        ------
        OSError
            If the file cannot be read.
        ValueError
            If it is not TOML, or an option in it cannot be used.

        Examples
        --------
        >>> with open("cluster.toml", "w") as file:
        ...     print('system = "slurm"', "[[pool]]", "cores = 4", sep="\n", file=file)
        ...     print('memory = "8GB"', file=file)
        >>> ml.Pools.from_file("cluster.toml")
        Pools('slurm', [Pool(cores=4, memory='8GB')])
        """
        try:
            return cls(**read_pools_file(path))
        except (TypeError, ValueError) as error:
            raise ValueError(f"{os.fspath(path)}: {error}") from None

    def job_scripts(self) -> list[str]:
        """Show each level's job script. Nothing is written or submitted.

        Returns
        -------
        list of str
            The scripts. In them, SCHEDULER and RUN stand for the address and the folder's name
            that a run will choose.

        Examples
        --------
        >>> "04:00:00" in pools.job_scripts()[1]
        True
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

    def _backend(self) -> PoolsBackend:
        return PoolsBackend(self._templates, self._security, self._scheduler_options, self._in_use)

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
