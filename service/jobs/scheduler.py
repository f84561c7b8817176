"""What decides who runs a job, and notices when they die. Every method blocks, and may raise `ServiceError`."""

from collections.abc import Callable, Collection
from typing import Protocol

from service.jobs.record import Record

Verdict = Callable[[Record], Record]
"""What becomes of a running job: it is finished, or queued again."""


class Slot(Protocol):
    """A place for one attempt at a time. `attempt` is what `take` returned."""

    def take(self) -> Record | None:
        """Wait about a second for a job, and start an attempt."""

    def holds(self, attempt: Record) -> bool:
        """Whether the attempt should go on. It is asked several times a second."""

    def renew(self, attempt: Record, stage: str | None, progress: float) -> bool:
        """Show that the attempt lives, and how far it is. Returns whether it should go on."""

    def end(self, attempt: Record, verdict: Verdict) -> bool:
        """Returns whether the verdict was applied. After a failure it can be called again."""

    def close(self) -> None: ...


class Scheduler(Protocol):
    def slot(self, holder: str, number: int) -> Slot:
        """One of the slots of the process named `holder`."""

    def recover(self, dead: Collection[str]) -> None:
        """Take back the jobs of holders that have been silent for a lease, or are known to be `dead`."""
