"""What the life cycle needs of a back end. Every method blocks, and raises `ServiceError` when the store is down."""

from collections.abc import Callable
from typing import Protocol

from service.jobs.record import Record, Status
from service.operations.problems import ServiceError
from service.operations.settings import SetupError

Change = Callable[[Record], Record | None]
"""Gives the new record, or None to leave it. It may be called more than once."""


class Store(Protocol):
    def check(self) -> None:
        """Raise unless the store can take a job. Raises `SetupError` where a newer release made it."""

    def add(self, record: Record, max_queued: int) -> Record:
        """Store and queue `record`, or return the one that has its idempotency key. Raises `queue_full`."""

    def get(self, job_id: str) -> Record | None: ...

    def update(self, job_id: str, change: Change) -> Record | None:
        """Apply `change` atomically. None where there is no such job or `change` declined."""

    def remove(self, job_id: str) -> None: ...

    def page(self, owner: str, before: str | None, limit: int, status: Status | None) -> list[Record]:
        """The owner's jobs, newest first, from the first id below `before`. Only those of `status`, if given."""

    def count_queued(self) -> int: ...

    def expired(self, now: float) -> list[str]: ...

    def webhooks_due(self, now: float, limit: int) -> list[str]:
        """The jobs whose webhook is due, the longest overdue first."""

    def close(self) -> None: ...


def queue_full(max_queued: int) -> ServiceError:
    return ServiceError("queue_full", f"The queue holds its limit of {max_queued} jobs. Submit again later.")


def check_version(found: int, known: int, where: str) -> None:
    if found > known:
        raise SetupError(
            f"The jobs in {where} were stored by a newer release (format {found}; this one reads up to "
            f"{known}). Upgrade pnl-sca, or use another store."
        )
