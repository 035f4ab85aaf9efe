"""Several operations on a run's Queues in one call to the scheduler.

A call costs both ends more than all else that they do for a job. So a slot hands in its outcome and
waits for its next job in one call, and the client sends and takes many messages in each of its own.
"""

from __future__ import annotations

import contextlib
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from .names import Names

if TYPE_CHECKING:
    from distributed import Client

Put = tuple[str, bytes | None]
"""The name of a Queue, and a message for it."""


async def exchange(
    client: Client, names: Names, puts: Sequence[Put], take: str | None = None, seconds: float = 0
) -> Sequence[bytes | None] | None:
    """Put messages, then wait for any on the Queue `take`. None if the run is no more.

    Do not cancel it: the scheduler would go on waiting, and the next message would be lost.
    """
    scheduler: Any = client.scheduler
    return await scheduler.mlmc_dask_exchange(
        outbox=names.outbox, puts=puts, take=take, seconds=seconds
    )


def install(scheduler: Any) -> None:
    """The handler has no state. It stays, to answer slots that outlast their run."""
    queues, handlers = scheduler.extensions["queues"].queues, scheduler.handlers

    async def mlmc_dask_exchange(
        outbox: str, puts: Sequence[Put], take: str | None, seconds: float
    ) -> list[bytes | None] | None:
        for name, message in puts:
            if outbox in queues:
                if name not in queues:  # its slot has yet to start
                    handlers["queue_create"](name=name)
                await handlers["queue_put"](name=name, data=message)
        if outbox not in queues or (take is not None and take not in queues):
            return None
        records = []
        if take is not None:
            with contextlib.suppress(TimeoutError):
                records.append(await handlers["queue_get"](name=take, timeout=seconds))
            if take == outbox and take in queues:  # a slot does one job at a time
                records += await handlers["queue_get"](name=take, batch=True)
        return [record["value"] for record in records]

    handlers["mlmc_dask_exchange"] = mlmc_dask_exchange
