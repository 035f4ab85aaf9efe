"""The Queues and Variables of one run. They share a prefix, by which they are removed."""

from __future__ import annotations

from dataclasses import dataclass

PREFIX = "mlmc-dask-"
STATUS_SUFFIX = "/status"
RUNNING, ENDED = "running", "ended"


@dataclass(frozen=True)
class Names:
    run: str

    @property
    def outbox(self) -> str:
        """The Queue from all slots to the phonebook."""
        return f"{self.run}/outbox"

    @property
    def control(self) -> str:
        return f"{self.run}/control"

    @property
    def models(self) -> str:
        return f"{self.run}/models"

    @property
    def status(self) -> str:
        """The Variable with the run's status as JSON, for the dashboard."""
        return self.run + STATUS_SUFFIX

    def slots_of(self, address: str) -> str:
        """How the names of a worker's slots begin. Each names that slot's Queue too."""
        return f"{self.run}/{address}/"
