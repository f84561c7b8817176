"""A job as callers see it."""

from datetime import UTC, datetime
from typing import cast

from pydantic import Field

from pnlcore.result import Verdict
from service.api.schemas.base import Schema
from service.api.schemas.problem import Notice, Problem
from service.jobs.record import Delivery, Record, Status, Webhook
from service.task import TaskName


class WebhookState(Schema):
    """How the delivery of a job's webhook stands."""

    status: Delivery
    """`pending` until the receiver answers with 2xx, or until the last attempt has failed."""
    attempts: int
    """Times it was posted."""
    last_status: int | None = None
    """The HTTP status of the last attempt, if it got one."""
    last_error: str | None = None
    """Why the last attempt failed, for people."""
    next_attempt_at: datetime | None = None
    """When it is posted again, unless an attempt that is under way succeeds."""

    @classmethod
    def of(cls, hook: Webhook) -> "WebhookState":
        return cls(**hook.model_dump(), next_attempt_at=_time(hook.due))


class Job(Schema):
    """A task that runs in the background. A field that does not apply yet is absent."""

    id: str = Field(examples=["0664c1f3a9b2d07be41c55a0f3d9e812"])
    """Names the job in the other routes."""
    task: TaskName
    """What it does."""
    status: Status
    """`succeeded`, `failed` and `cancelled` are final."""
    progress: float = Field(ge=0, le=1)
    """Share of the work that is done. It starts again at 0 with another attempt."""
    stage: str | None = Field(None, examples=["zones"])
    """What a running job is doing, for people. The names may change."""
    attempts: int
    """Times it was started. More than 1 where a worker died."""
    created_at: datetime
    """When it was submitted."""
    started_at: datetime | None = None
    """When the last attempt began."""
    finished_at: datetime | None = None
    """When it reached a final status."""
    expires_at: datetime | None = None
    """When it will be erased with its result."""
    warnings: list[Notice]
    """The result's warnings in full. Empty until it has succeeded."""
    verdict: Verdict | None = None
    """Once it has succeeded: whether the upload was overloaded. Absent for identify alone."""
    summary: str | None = None
    """The verdict in a sentence or two, for people."""
    restored_share: float | None = None
    """After linearize and separate: the share of the samples that were clipped and were restored."""
    peak: float | None = None
    """After linearize and separate: the largest magnitude in the audio before `gain`. Full scale is 1."""
    gain: float | None = None
    """After linearize and separate: what all channels were multiplied by to fit 16 or 24 bits, or 1."""
    limited_db: float | None = None
    """After linearize and separate: the most that the limiter turned a peak down, or 0."""
    removed_db: float | None = None
    """After separate: by how much the bleed fell, or how far the sound that the sources share is down."""
    also: list[str] | None = None
    """The further tasks that have a result. One that was refused is among the warnings."""
    error: Problem | None = None
    """Why it failed."""
    webhook_url: str | None = None
    """Where the job is posted when it ends."""
    webhook: WebhookState | None = None
    """How that delivery stands."""

    @classmethod
    def of(cls, job: Record) -> "Job":
        return cls(
            id=job.id,
            task=job.order.task,
            status=job.status,
            progress=job.progress,
            stage=job.stage,
            attempts=job.attempts,
            created_at=datetime.fromtimestamp(job.created_at, UTC),
            started_at=_time(job.started_at),
            finished_at=_time(job.finished_at),
            expires_at=_time(job.expires_at),
            warnings=[Notice(**each) for each in job.outcome.warnings] if job.outcome else [],
            verdict=cast(Verdict | None, job.outcome.verdict) if job.outcome else None,
            summary=job.outcome.summary if job.outcome else None,
            restored_share=job.outcome.restored_share if job.outcome else None,
            peak=job.outcome.peak if job.outcome else None,
            gain=job.outcome.gain if job.outcome else None,
            limited_db=job.outcome.limited_db if job.outcome else None,
            removed_db=job.outcome.removed_db if job.outcome else None,
            also=list(job.outcome.also) if job.outcome and job.order.also else None,
            error=Problem.of(job.failure.error(), job.request_id) if job.failure else None,
            webhook_url=job.webhook.url if job.webhook else None,
            webhook=WebhookState.of(job.webhook) if job.webhook else None,
        )

    @classmethod
    def posted(cls, job: Record) -> bytes:
        """The body of its webhook. It leaves out the delivery's own state, and so is the same in each attempt."""
        return cls.of(job).model_dump_json(exclude_none=True, exclude={"webhook"}).encode()


class JobPage(Schema):
    """Some of the caller's jobs."""

    jobs: list[Job]
    """Newest first."""
    next_cursor: str | None = None
    """Send it as `cursor` for the next page. Absent on the last."""


def _time(seconds: float | None) -> datetime | None:
    return None if seconds is None else datetime.fromtimestamp(seconds, UTC)
