"""The life cycle of a job. Every change of status is atomic, so any process may make any of them.

    queued → running → succeeded, failed        queued, running → cancelled        running → queued (another attempt)

Every method blocks.
"""

import hashlib
import json
import time
from contextlib import suppress
from pathlib import Path

from service.jobs.files import Files
from service.jobs.record import Failure, Record, Status, Webhook, is_id, new_id, time_of
from service.jobs.scheduler import Verdict
from service.jobs.store import Change, Store, queue_full
from service.operations import metrics
from service.operations.logs import log, request_id, warn
from service.operations.problems import ServiceError
from service.operations.settings import Settings
from service.task import Outcome
from service.task.workspace import Order

ORPHAN_SECONDS = 3600  # longer than it takes to store the largest upload, whose record is written last


class Ledger:
    def __init__(self, store: Store, files: Files, settings: Settings) -> None:
        self.store, self.files, self._settings = store, files, settings

    def check(self) -> None:
        self.store.check()
        self.files.check()

    # What callers do

    def check_room(self) -> None:
        if self.store.count_queued() >= self._settings.max_queued_jobs:
            raise queue_full(self._settings.max_queued_jobs)

    def submit(
        self, owner: str, order: Order, folder: Path, idempotency_key: str | None, webhook_url: str | None = None
    ) -> Record:
        """Make a job of the upload in `folder`. When this returns, both the files and the record are durable."""
        job = Record(id=new_id(), owner=owner, order=order, created_at=time.time(), request_id=request_id.get())
        if webhook_url is not None:
            job = job.but(webhook=Webhook(url=webhook_url))
        if idempotency_key is not None:
            key = hashlib.sha256(f"{owner}:{idempotency_key}".encode()).hexdigest()
            job = job.but(idempotency_key=key, fingerprint=_fingerprint(order, folder, webhook_url))
        try:
            self.files.keep(job.id, [folder / name for name in order.inputs])
            while (stored := self.store.add(job, self._settings.max_queued_jobs)).expired:
                self.erase(stored.id)
        except Exception:
            with suppress(ServiceError):  # the record may have been written though the reply was lost
                self._remove_if_orphaned(job.id)
            raise
        if stored.id == job.id:
            log("job queued", job=job.id, task=order.task)
            return stored
        self.files.remove_all(job.id)
        if stored.fingerprint != job.fingerprint:
            raise ServiceError(
                "idempotency_key_reused",
                f"This Idempotency-Key belongs to job {stored.id}, which had another upload, task, params or "
                "webhook_url. Use a new key for new work.",
            )
        return stored

    def find(self, owner: str, job_id: str) -> Record:
        job = self.store.get(job_id) if is_id(job_id) else None
        if job is None or job.owner != owner or job.expired:
            raise ServiceError("job_not_found", "There is no such job. It may have expired, or have been erased.")
        return job

    def page(
        self, owner: str, cursor: str | None, limit: int, status: Status | None = None
    ) -> tuple[list[Record], str | None]:
        """The owner's jobs, newest first, and the cursor of the next page if there is one."""
        jobs = self.store.page(owner, cursor, limit + 1, status)
        return [job for job in jobs[:limit] if not job.expired], jobs[limit - 1].id if len(jobs) > limit else None

    def cancel(self, job_id: str) -> None:
        self.finish(job_id, self.cancelled)

    def erase(self, job_id: str) -> None:
        self.files.remove_all(job_id)  # first, so that erasing still makes room when the disk is too full for a write
        self.store.remove(job_id)
        with suppress(ServiceError):  # the results of a job that ended in between go at the latest as orphans
            self.files.remove_all(job_id)

    # What a scheduler does

    def change(self, job_id: str, change: Change) -> bool:
        """Returns whether there was such a job and `change` took it."""
        job = self.store.update(job_id, change)
        if job is not None and job.finished:
            metrics.JOBS_FINISHED.labels(job.status).inc()
            log(f"job {job.status}", job=job.id, attempts=job.attempts, code=job.failure and job.failure.code)
            with suppress(ServiceError):  # they go at the latest when the job expires
                self.files.remove(job.id, job.order.inputs)
        elif job is not None and job.status == "queued":
            note_retry(job.id, job.attempts, job.request_id)
        return job is not None

    def finish(self, job_id: str, verdict: Verdict) -> bool:
        """The first ending stands."""
        return self.change(job_id, lambda job: None if job.finished else verdict(job))

    def tidy(self, job_id: str) -> None:
        """Remove the files that the job no longer needs, after an attempt whose verdict was not the last word."""
        job = self.store.get(job_id)
        if job is None or job.status in ("failed", "cancelled"):
            self.files.remove_all(job_id)
        elif job.finished:
            self.files.remove(job_id, job.order.inputs)

    # The verdicts

    def succeeded(self, job: Record, outcome: Outcome) -> Record:
        return self._ended(job, "succeeded").but(progress=1.0, outcome=outcome)

    def failed(self, job: Record, error: ServiceError) -> Record:
        return self._ended(job, "failed").but(failure=Failure(code=error.code, detail=error.detail))

    def cancelled(self, job: Record) -> Record:
        return self._ended(job, "cancelled")

    def retried(self, job: Record) -> Record:
        """The worker died, perhaps of this job: the attempt counts."""
        return job.queued() if job.attempts < self._settings.job_max_attempts else self.given_up(job)

    def released(self, job: Record) -> Record:
        """The runner must let go through no fault of the job: the attempt does not count."""
        return job.queued().but(attempts=job.attempts - 1)

    def given_up(self, job: Record) -> Record:
        detail = f"The worker died in each of {job.attempts} attempts. The recording may need more memory than it has."
        return self.failed(job, ServiceError("too_many_attempts", detail))

    # What is done at intervals

    def expire(self) -> None:
        for job_id in self.store.expired(time.time()):
            self.erase(job_id)

    def remove_orphans(self) -> None:
        """Remove the files of submits that died before they wrote their record."""
        for name in self.files.job_ids():
            if is_id(name) and time_of(name) < time.time() - ORPHAN_SECONDS:
                self._remove_if_orphaned(name)

    def _remove_if_orphaned(self, job_id: str) -> None:
        if self.store.get(job_id) is None:
            self.files.remove_all(job_id)

    def _ended(self, job: Record, status: str) -> Record:
        now = time.time()
        expires_at = now + self._settings.job_ttl_seconds
        webhook = job.webhook and job.webhook.but(due=now)
        return job.but(status=status, stage=None, lease=None, finished_at=now, expires_at=expires_at, webhook=webhook)


def note_retry(job_id: str, attempts: int, submitted_by: str | None) -> None:
    metrics.JOB_RETRIES.inc()
    warn("job queued again", job=job_id, attempts=attempts, request_id=submitted_by)


def _fingerprint(order: Order, folder: Path, webhook_url: str | None) -> str:
    """Equal for the same task, params and file contents, whatever the files' names or the order of the params."""
    asked = [order.task, order.params, order.inputs, *order.also, *([webhook_url] if webhook_url else [])]
    digest = hashlib.sha256(json.dumps(asked, sort_keys=True).encode())
    for name in order.inputs:
        with (folder / name).open("rb") as file:
            digest.update(hashlib.file_digest(file, "sha256").digest())
    return digest.hexdigest()
