"""The scheduler of scale-out is RQ. This prompts its upkeep, and brings what it decided into the records."""

import math
import time
from collections.abc import Collection
from contextlib import suppress

from rq.executions import Execution
from rq.job import JobStatus

from service.jobs.ledger import Ledger, note_retry
from service.jobs.redis_store import RedisStore, explained
from service.jobs.rq_worker import RqWorker, note_abandoned
from service.operations.settings import Settings


class RqScheduler:
    def __init__(self, store: RedisStore, ledger: Ledger, settings: Settings) -> None:
        self._store, self._ledger, self._settings = store, ledger, settings
        self._tickets, self._redis = store.tickets, store.tickets.connection
        self._started = store.tickets.started_job_registry

    def slot(self, holder: str, number: int) -> RqWorker:
        return RqWorker(f"{holder}-{number}", self._store, self._ledger, self._settings)

    def recover(self, dead: Collection[str]) -> None:
        """RQ's workers do this upkeep too, but a job must not seem to run when none of them is left."""
        self._store.check()
        self._store.upgrade(dead)
        with explained():
            self._shorten_locks()
            self._tickets.excuse_outage()
            if dead:
                self._expire_executions(dead)
            self._started.cleanup(exception_handlers=[note_abandoned])
            self._settle()

    def _shorten_locks(self) -> None:
        """A process that died during RQ's upkeep would hold up everyone else's for 5 or 15 minutes."""
        seconds = math.ceil(self._settings.chore_seconds)
        for key in (self._started.cleanup_lock_key, self._tickets.registry_cleaning_key):
            if self._redis.ttl(key) > seconds:
                self._redis.expire(key, seconds)

    def _expire_executions(self, dead: Collection[str]) -> None:
        for job_id, execution_id in self._started.get_job_and_execution_ids(cleanup=False):
            with suppress(ValueError):  # it has just ended
                execution = Execution.fetch(execution_id, job_id, self._redis)
                if execution.worker_name.rpartition("-")[0] in dead:
                    self._started.add_execution(execution, self._redis, ttl=0, xx=True)

    def _settle(self) -> None:
        """See to the unfinished jobs that RQ neither holds in its queue nor counts as running."""
        unfinished = set(self._store.unfinished())
        astray = unfinished.difference(self._tickets.get_job_ids(), self._started.get_job_ids(cleanup=False))
        for job_id in sorted(astray, reverse=True):  # each goes to the head of the queue, and so the oldest last
            ticket = self._tickets.find(job_id)
            status = ticket and ticket.get_status(refresh=False)
            if status == JobStatus.FAILED:
                self._ledger.finish(job_id, self._ledger.given_up)
            elif status in (JobStatus.STOPPED, JobStatus.CANCELED):  # by an operator
                self._ledger.cancel(job_id)
            # In the other cases, Redis has lost a key: the ticket, the queue, or the list of what runs.
            elif status is None and (job := self._store.reissue(job_id)):
                note_retry(job_id, job.attempts, job.request_id)
            elif status == JobStatus.QUEUED and self._tickets.put_back(ticket):
                note_retry(job_id, ticket.meta.get("attempts"), ticket.meta.get("request_id"))
            elif status == JobStatus.STARTED and time.time() - ticket.last_heartbeat.timestamp() > self._tickets.lease:
                self._redis.zadd(self._started.key, {f"{job_id}:lost": 0})  # the next upkeep takes it for abandoned
