"""A job as it is stored. Later releases must read this: add fields with defaults, and change none."""

import re
import secrets
import time
from collections.abc import Collection
from typing import Literal

from pydantic import BaseModel

from service.operations.problems import ServiceError
from service.task import Outcome
from service.task.workspace import Order

ID_PATTERN = "^[0-9a-f]{32}$"
Status = Literal["queued", "running", "succeeded", "failed", "cancelled"]
Delivery = Literal["pending", "delivered", "failed"]

_TIME_DIGITS = 14


def new_id() -> str:
    """The time in microseconds, so that ids sort by age, and 72 random bits."""
    return f"{time.time_ns() // 1000:0{_TIME_DIGITS}x}{secrets.token_hex(9)}"


def is_id(text: str) -> bool:
    return re.fullmatch(ID_PATTERN, text) is not None


def time_of(job_id: str) -> float:
    return int(job_id[:_TIME_DIGITS], 16) / 1e6


class Failure(BaseModel, frozen=True):
    code: str
    detail: str

    def error(self) -> ServiceError:
        return ServiceError(self.code, self.detail)


class Lease(BaseModel, frozen=True):
    holder: str
    """The name of the process that runs the job."""
    token: str
    """New for each attempt, so that a runner which was given up for dead can no longer change the job."""
    until: float

    def is_over(self, dead: Collection[str]) -> bool:
        return self.holder in dead or self.until < time.time()


class Webhook(BaseModel, frozen=True, extra="allow"):
    url: str
    status: Delivery = "pending"
    attempts: int = 0
    due: float | None = None
    """When the next attempt may start. None until the job has ended, and once there will be no more."""
    last_status: int | None = None
    last_error: str | None = None

    def but(self, **changes: object) -> "Webhook":
        return self.model_copy(update=changes)


class Record(BaseModel, frozen=True, extra="allow"):
    """Times are Unix seconds. Fields that a newer release added are kept as they are."""

    id: str
    owner: str
    order: Order
    created_at: float
    request_id: str | None = None
    idempotency_key: str | None = None
    """A hash of the owner and the caller's key."""
    fingerprint: str | None = None
    """A hash of the upload, where there is an idempotency key."""
    status: Status = "queued"
    stage: str | None = None
    progress: float = 0.0
    attempts: int = 0
    lease: Lease | None = None
    started_at: float | None = None
    finished_at: float | None = None
    expires_at: float | None = None
    outcome: Outcome | None = None
    failure: Failure | None = None
    webhook: Webhook | None = None

    @property
    def finished(self) -> bool:
        return self.status not in ("queued", "running")

    @property
    def expired(self) -> bool:
        return self.expires_at is not None and self.expires_at <= time.time()

    @property
    def webhook_due(self) -> float | None:
        return None if self.webhook is None else self.webhook.due

    def queued(self) -> "Record":
        return self.but(status="queued", stage=None, progress=0.0, lease=None, started_at=None)

    def but(self, **changes: object) -> "Record":
        return self.model_copy(update=changes)
