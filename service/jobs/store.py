"""What the life cycle needs of a back end. Every method blocks, and raises `ServiceError` when the store is down."""

from collections.abc import Callable
from typing import Protocol

from service.jobs.record import STORE_VERSION, Record
from service.operations.problems import ServiceError
from service.operations.settings import SetupError

Change = Callable[[Record], Record | None]
"""Gives the new record, or None to leave it. It may be called more than once."""


class Store(Protocol):
    def check(self) -> None:
        """Raise unless the store answers. Raises `SetupError` where a newer release made it."""

    def add(self, record: Record, max_queued: int) -> Record:
        """Store and queue `record`, or return the one that has its idempotency key. Raises `queue_full`."""

    def get(self, job_id: str) -> Record | None: ...

    def update(self, job_id: str, change: Change) -> Record | None:
        """Apply `change` atomically. None where there is no such job or `change` declined."""

    def remove(self, job_id: str) -> None: ...

    def page(self, owner: str, before: str | None, limit: int) -> list[Record]:
        """The owner's jobs, newest first, from the first id below `before`."""

    def next_queued(self, seconds: float) -> str | None:
        """Wait that long for a job that may be free to claim."""

    def count_queued(self) -> int: ...

    def running(self) -> list[Record]: ...

    def expired(self, now: float) -> list[str]: ...

    def repair(self) -> None:
        """Mend whatever a process that died inside `next_queued` can have left."""

    def close(self) -> None: ...


def queue_full(max_queued: int) -> ServiceError:
    return ServiceError("queue_full", f"The queue holds its limit of {max_queued} jobs. Submit again later.")


def check_version(found: int, where: str) -> None:
    if found > STORE_VERSION:
        raise SetupError(
            f"The jobs in {where} were stored by a newer release (format {found}; this one reads up to "
            f"{STORE_VERSION}). Upgrade pnl-sca, or use another store."
        )
