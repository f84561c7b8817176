"""The scheduler of one machine: the table is the queue, and a running job's record holds its lease."""

import math
import secrets
import threading
import time
from collections.abc import Collection

from service.jobs.ledger import Ledger
from service.jobs.record import Lease, Record
from service.jobs.scheduler import Verdict
from service.jobs.sqlite_store import SqliteStore
from service.operations.settings import Settings

_POLL_SECONDS = 0.5  # how soon a job that another process queued is seen


class Leases:
    def __init__(self, store: SqliteStore, ledger: Ledger, settings: Settings) -> None:
        self.store, self.ledger, self.seconds = store, ledger, settings.job_lease_seconds
        self.looking = threading.Lock()  # or every idle slot would wake for each job
        self._last_search, self._patient_until = math.inf, 0.0

    def slot(self, holder: str, number: int) -> "_Slot":
        return _Slot(self, holder)

    def recover(self, dead: Collection[str]) -> None:
        def abandoned(job: Record) -> bool:
            patient = time.time() < self._patient_until
            return job.lease is not None and (job.lease.holder in dead if patient else job.lease.is_over(dead))

        # Where the machine slept or the store was down, no runner could renew its lease either.
        if time.time() - self._last_search > self.seconds / 2:
            self._patient_until = time.time() + self.seconds / 2
        for job in filter(abandoned, self.store.running()):
            self.ledger.change(job.id, lambda job: self.ledger.retried(job) if abandoned(job) else None)
        self._last_search = time.time()


class _Slot:
    def __init__(self, leases: Leases, holder: str) -> None:
        self._leases, self._store, self._holder = leases, leases.store, holder

    def take(self) -> Record | None:
        def start(job: Record) -> Record | None:
            if job.status != "queued":
                return None
            now = time.time()
            lease = Lease(holder=self._holder, token=secrets.token_hex(8), until=now + self._leases.seconds)
            return job.but(status="running", lease=lease, attempts=job.attempts + 1, started_at=now)

        if not self._leases.looking.acquire(timeout=_POLL_SECONDS):
            return None
        try:
            job_id = self._store.next_queued(_POLL_SECONDS)
            return self._store.update(job_id, start) if job_id else None
        finally:
            self._leases.looking.release()

    def holds(self, attempt: Record) -> bool:
        job = self._store.get(attempt.id)
        return job is not None and _same_attempt(job, attempt)

    def renew(self, attempt: Record, stage: str | None, progress: float) -> bool:
        def extend(job: Record) -> Record:
            lease = job.lease and job.lease.model_copy(update={"until": time.time() + self._leases.seconds})
            return job.but(lease=lease, stage=stage, progress=progress)

        return self.end(attempt, extend)

    def end(self, attempt: Record, verdict: Verdict) -> bool:
        return self._leases.ledger.change(attempt.id, lambda job: verdict(job) if _same_attempt(job, attempt) else None)

    def close(self) -> None:
        """An idle slot has left no trace in the store."""


def _same_attempt(job: Record, attempt: Record) -> bool:
    return job.lease is not None and attempt.lease is not None and job.lease.token == attempt.lease.token
