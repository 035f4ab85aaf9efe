"""A cluster that the user made, and keeps."""

from __future__ import annotations

import sys
from typing import TYPE_CHECKING, Any

from ..checks import shown
from .queues import DaskBackend

if TYPE_CHECKING:
    from distributed import Client


class Existing(DaskBackend):
    def __init__(self, client: Any) -> None:
        """From a client, or from a cluster object or an address to connect one to."""
        from distributed import Client

        if not isinstance(client, Client | str) and not hasattr(client, "scheduler_address"):
            raise TypeError(f"client must be a Dask Client or ml.Pools(...), not {shown(client)}")
        if isinstance(client, Client) and (client.status != "running" or client.asynchronous):
            raise ValueError("client is closed or asynchronous: pass a running, blocking Client")
        super().__init__()
        self._given = client
        self._capacity = 0

    def connect(self, levels: int) -> Client:
        from distributed import Client

        given = self._given
        self._client = given if isinstance(given, Client) else Client(given, set_as_default=False)
        self._capacity = sum(self._client.nthreads().values())
        return self._client

    def capacity(self) -> int:
        return self._capacity

    def waiting_for(self) -> str:
        assert self._client is not None
        address = self._client.scheduler.address if self._client.scheduler else "the scheduler"
        return f"workers to connect to {address}, have a thread free and load the models"

    def disconnect(self) -> None:
        if self._client is not None and self._client is not self._given:
            self._client.close()
        self._client = None


def current_client() -> Client | None:
    if "distributed" not in sys.modules:
        return None
    from distributed import Client

    try:
        client = Client.current()
    except ValueError:
        return None
    return client if client.status == "running" else None
