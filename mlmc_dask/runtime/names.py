"""The Queues and Variables of one run. They share a prefix, by which they are removed."""

from __future__ import annotations

from dataclasses import dataclass

PREFIX = "mlmc-dask-"
STATUS_SUFFIX = "/status"
DEMAND_SUFFIX = "/demand"


@dataclass(frozen=True)
class Names:
    run: str

    @property
    def outbox(self) -> str:
        """The Queue from all slots to the phonebook."""
        return f"{self.run}/outbox"

    @property
    def models(self) -> str:
        return f"{self.run}/models"

    @property
    def status(self) -> str:
        """The Variable with the run's status as JSON, for the dashboard."""
        return self.run + STATUS_SUFFIX

    @property
    def demand(self) -> str:
        """The Variable with the threads wanted and the workers to spare, for adaptive clusters."""
        return self.run + DEMAND_SUFFIX

    @property
    def tasks(self) -> str:
        """How the keys of the slots' tasks begin."""
        return f"chains-{self.run.removeprefix(PREFIX)}"

    def slots_of(self, address: str) -> str:
        """How the names of a worker's slots begin. Each names that slot's Queue too."""
        return f"{self.run}/{address}/"
