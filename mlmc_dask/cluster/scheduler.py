"""The Dask scheduler that a run's jobs connect to, and its credentials."""

from __future__ import annotations

import contextlib
import inspect
import logging
import os
import socket
from collections.abc import Collection, Mapping
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import dask
from distributed import Client, Scheduler, Security, SpecCluster
from distributed.core import Status
from distributed.utils import format_dashboard_link

from mlmc_dask.cluster.pulses import Pulses
from mlmc_dask.errors import ClusterError

_NO_TIME_LIMITS = {
    # A model that holds the GIL sends no heartbeats. `Pulses` asks its nanny instead.
    "distributed.scheduler.worker-ttl": None,
    # Jobs may wait in the queue for days.
    "distributed.scheduler.idle-timeout": None,
    "distributed.scheduler.no-workers-timeout": None,
}


class PoolScheduler(SpecCluster):
    """A scheduler in a thread of this process, with no workers of its own."""

    def __init__(self, options: Mapping[str, Any], security: Security) -> None:
        options = {k: v for k, v in options.items() if v is not None}
        if "interface" not in options and "host" not in options:
            options["host"] = _own_address()
        options.setdefault("protocol", "tls" if security.require_encryption else "tcp")
        options.setdefault("dashboard_address", "127.0.0.1:8787")
        options.setdefault("dashboard", find_spec("bokeh") is not None)
        try:
            # Passing None for these to Scheduler would mean "as configured".
            with dask.config.set(_NO_TIME_LIMITS):
                super().__init__(
                    scheduler={"cls": Scheduler, "options": {**options, "security": security}},
                    security=security,
                    silence_logs=logging.ERROR,
                    name="mlmc-dask",
                )
        except RuntimeError as error:
            self._loop_runner.stop()
            raise ClusterError(
                f"The scheduler did not start with scheduler_options={options}: "
                f"{error.__cause__ or error}"
            ) from error
        self.pulses = Pulses(self.scheduler)
        self.sync(self.pulses.start)

    @property
    def dashboard_link(self) -> str:
        # Dask's link has the scheduler's host, where a dashboard on loopback does not listen.
        server = self.scheduler.http_server
        if server.address in ("0.0.0.0", "::"):
            return super().dashboard_link
        return format_dashboard_link(server.address, server.port)

    @property
    def address_for_workers(self) -> str:
        return self.scheduler.contact_address or self.scheduler.address

    def connect(self) -> Client:
        return Client(self, security=self.security, set_as_default=False)

    def worker_names(self) -> set[str]:
        if self.scheduler.status != Status.running:
            raise ClusterError("The Dask scheduler has shut down.")
        # Copying a dict's keys is atomic, so this needs no turn on the scheduler's event loop.
        return {str(name) for name in list(self.scheduler.aliases)}

    def dismiss(self, names: Collection[str]) -> None:
        """Close workers in such a way that Dask does not blame the tasks on them."""

        async def remove() -> None:
            for address in [self.scheduler.aliases.get(name) for name in names]:
                if address in self.scheduler.workers:
                    await self.scheduler.remove_worker(
                        address, expected=True, stimulus_id="retire-mlmc-dask-job"
                    )

        if names:
            with contextlib.suppress(TimeoutError):  # cancelling the job ends them anyway
                self.sync(remove, callback_timeout=30)


def check_scheduler_options(options: Any, label: str) -> dict[str, Any]:
    if not isinstance(options, Mapping):
        raise TypeError(f"{label}={options!r} must be a dict, such as {{'port': 8786}}")
    known = set(inspect.signature(Scheduler).parameters) - {"kwargs", "security"}
    spelled = {str(name).replace("-", "_"): value for name, value in options.items()}
    for name in spelled.keys() - known:
        raise TypeError(f"{label} has {name!r}, which is not one of {', '.join(sorted(known))}")
    return spelled


def make_security(security: bool | Security) -> Security:
    if isinstance(security, Security):
        return security
    if not security:
        return Security(require_encryption=False)
    try:
        return Security.temporary()
    except ImportError as error:
        raise ImportError(
            'TLS needs cryptography, from the extra "jobqueue": pip install "mlmc-dask[jobqueue]"'
        ) from error


def tls_arguments(security: bool | Security, folder: Path, *, write: bool) -> list[str]:
    """A worker's arguments for TLS. Credentials that are held in memory go to files in `folder`."""
    if isinstance(security, bool):  # not made yet: only the file names are asked for
        items = dict.fromkeys(("ca_file", "cert", "key"), "\n") if security else {}
    else:
        items = security.get_tls_config_for_role("worker") if security.require_encryption else {}
    arguments = []
    for kind in ("ca_file", "cert", "key"):
        if not (value := items.get(kind)):
            continue
        path = folder / f"{kind}.pem" if "\n" in value else Path(value).absolute()
        if "\n" in value and write:
            with open(os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600), "w") as file:
                file.write(value)
        arguments += [f"--tls-{kind.replace('_', '-')}", str(path)]
    return arguments


def _own_address() -> str:
    """One address rather than all interfaces: a login node often faces the internet too."""
    try:
        return socket.gethostbyname(socket.gethostname())
    except OSError as error:
        raise ClusterError(
            f"This machine's name, {socket.gethostname()}, does not resolve ({error}). Name the "
            'network that the compute nodes share, as in Pools(..., interface="ib0").'
        ) from error
