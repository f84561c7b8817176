"""An RQ worker whose work horse is a warm process of the pool.

RQ's `work` needs the main thread of a process to itself, and quits when Redis does. So the runner calls the steps of
that loop, which lets one process hold a worker for each core, serve their metrics, and outlast an outage.
"""

import math
import os
import socket
import time
from contextlib import suppress
from datetime import UTC, datetime
from typing import Any

from rq import worker_registration
from rq.command import parse_payload
from rq.job import JobStatus
from rq.suspension import is_suspended
from rq.worker import BaseWorker, WorkerStatus

from service.jobs.ledger import Ledger, note_retry
from service.jobs.record import Record
from service.jobs.redis_store import TIMEOUT_SECONDS, RedisStore, explained
from service.jobs.scheduler import Verdict
from service.operations.problems import ServiceError
from service.operations.settings import Settings

_WAIT_SECONDS = 1  # for a job or a command; the least that RQ allows, and so the time that a shutdown takes


def note_abandoned(ticket: Any, *_: object) -> None:
    """RQ calls this for the ticket of a worker that fell silent, before it retries or fails it."""
    if ticket.should_retry:
        note_retry(ticket.id, ticket.meta.get("attempts"), ticket.meta.get("request_id"))


class RqWorker(BaseWorker):
    pubsub_thread: Any
    _ticket: Any
    _execution: Any
    _shutting_down = False  # of the class, because RQ's shutdown command signals the whole process

    def __init__(self, name: str, store: RedisStore, ledger: Ledger, settings: Settings) -> None:
        self._store, self._tickets, self._ledger, self._settings = store, store.tickets, ledger, settings
        self._stopped = False
        super().__init__(
            self._tickets,
            name,
            connection=self._tickets.connection,
            job_class=self._tickets.job_class,
            serializer="json",
            exception_handlers=[note_abandoned],
            maintenance_interval=math.ceil(settings.chore_seconds),
            prepare_for_work=False,  # it would need Redis to be up
        )
        self.hostname, self.pid = socket.gethostname(), os.getpid()

    # The slot

    def take(self) -> Record | None:
        with explained():
            if self.pubsub_thread is None:
                self._enlist()
            if self.executions:
                self._abandon()
            if is_suspended(self.connection, self):
                self.set_state(WorkerStatus.SUSPENDED)
                time.sleep(_WAIT_SECONDS)
            elif taken := self.dequeue_job_and_maintain_ttl(_WAIT_SECONDS, max_idle_time=_WAIT_SECONDS):
                return self._start(taken[0])
        return None

    def holds(self, attempt: Record) -> bool:
        return not self._stopped

    def renew(self, attempt: Record, stage: str | None, progress: float) -> bool:
        with explained():
            # A stop command is lost on a worker that is cut off, so the record is read too.
            if self._stopped or not self._is_mine() or (job := self._store.get(attempt.id)) is None or job.finished:
                return False
            self._ticket.meta.update(stage=stage, progress=progress)
            self._ticket.save_meta()
            self.maintain_heartbeats(self._ticket, self._execution)
            if self.should_run_maintenance_tasks:
                self.run_maintenance_tasks()
        return True

    def end(self, attempt: Record, verdict: Verdict) -> bool:
        with explained():
            if not self._is_mine():
                self._let_go()
                return False
            after = verdict(attempt)
            applied = after.finished and self._ledger.finish(attempt.id, verdict)
            job = self._store.get(attempt.id)
            if job is None or job.finished:
                self._report(job)
            else:
                self._hand_back(attempt if self._stopped else after)
            self.set_state(WorkerStatus.IDLE)
            return applied

    def close(self) -> None:
        if self.pubsub_thread is not None:
            self.pubsub_thread.stop(timeout=0)
            with suppress(ServiceError), explained():
                self.register_death()

    def _enlist(self) -> None:
        self._store.check()
        self._store.upgrade()
        if self.birth_date is None:
            self.register_birth()
        self.subscribe()

    def _start(self, ticket: Any) -> Record | None:
        attempts = ticket.meta.get("attempts", 0) + 1
        ticket.meta.update(attempts=attempts, stage=None, progress=0.0)
        ticket.retries_left = max(self._settings.job_max_attempts - attempts, 0)
        ticket.result_ttl = ticket.failure_ttl = math.ceil(self._settings.job_ttl_seconds)
        ticket.save()
        self._ticket, self._stopped = ticket, False
        self._execution = self.prepare_execution(ticket)
        self.prepare_job_execution(ticket, remove_from_intermediate_queue=True)
        # Read last: a cancel that this misses finds the ticket started, and sends a stop command.
        job = self._store.get(ticket.id)
        if job is None or job.finished:
            self._report(job)
            return None
        return job

    def _abandon(self) -> None:
        """An outage cut the start of an attempt short. Its job need not wait for the lease to run out."""
        if self._is_mine() and (job := self._store.get(self._ticket.id)):
            self.end(job, self._ledger.released)
        else:
            self._let_go()

    def _is_mine(self) -> bool:
        now = self._tickets.find(self._ticket.id)
        return now is not None and now.get_status(refresh=False) == JobStatus.STARTED and now.worker_name == self.name

    def _report(self, job: Record | None) -> None:
        """Tell RQ how the job ended. No ending is retried."""
        ticket = self._ticket
        ticket.ended_at, ticket.retries_left = datetime.now(UTC), 0
        if job is None:
            self._tickets.withdraw(ticket.id, erase=True)
            self._let_go()
        elif job.status == "succeeded":
            self.handle_job_success(ticket, self._tickets, self._tickets.started_job_registry, self._execution)
        else:
            self._fail(f"{job.failure.code}: {job.failure.detail}" if job.failure else job.status)

    def _hand_back(self, job: Record) -> None:
        """Have RQ retry the job, which it does unless it was told to stop it."""
        ticket = self._ticket
        ticket.meta["attempts"] = job.attempts
        ticket.ended_at, ticket.retries_left = datetime.now(UTC), max(self._settings.job_max_attempts - job.attempts, 1)
        self._fail("stopped")
        if ticket.get_status(refresh=False) == JobStatus.STOPPED:
            self._ledger.cancel(job.id)
        else:
            note_retry(job.id, job.attempts, job.request_id)

    def _fail(self, cause: str) -> None:
        self.handle_job_failure(self._ticket, self._tickets, exc_string=cause, execution=self._execution)

    def _let_go(self) -> None:
        """The ticket was erased, cancelled, or given to another worker."""
        with self.connection.pipeline(transaction=False) as pipeline:
            for execution in list(self.executions.values()):
                self.cleanup_execution(self._ticket, pipeline, execution)
            if self._tickets.find(self._ticket.id) is None:
                pipeline.delete(self._ticket.key)  # a heartbeat may have written to it since
            pipeline.execute()

    # Where RQ's defaults do not fit

    @property
    def connection_timeout(self) -> int:
        """RQ would raise the time-out of the whole process's connections to seven minutes."""
        return TIMEOUT_SECONDS

    def get_heartbeat_ttl(self, job: Any, working_time: float = 0.0) -> int:
        return self._tickets.lease

    def heartbeat(self, timeout: int | None = None, pipeline: Any = None) -> None:
        with explained():  # also the way out of RQ's wait for Redis, which has no end
            super().heartbeat(self._tickets.lease, pipeline)

    def run_maintenance_tasks(self) -> None:
        # A worker that was cut off for a lease has been struck from the list, and RQ does not put it back.
        with self.connection.pipeline() as pipeline:
            pipeline.hset(self.key, mapping=self.serialize())
            worker_registration.register(self, pipeline)
            self.heartbeat(pipeline=pipeline)
            pipeline.execute()
        self._tickets.excuse_outage()
        self.clean_registries()

    def kill_horse(self, sig: Any = None) -> None:
        self._stopped = True

    def handle_payload(self, message: Any) -> None:
        """An autoscaler shuts down each worker of a process, and a second signal would cut the drain short."""
        if parse_payload(message)["command"] == "shutdown":
            repeated, RqWorker._shutting_down = RqWorker._shutting_down, True
            if repeated:
                return
        super().handle_payload(message)

    def subscribe(self) -> None:
        """As RQ does, but its listener takes up to a minute to stop, and ends for good at a time-out."""
        self.pubsub = self.connection.pubsub()
        self.pubsub.subscribe(**{self.pubsub_channel_name: self.handle_payload})
        self.pubsub_thread = self.pubsub.run_in_thread(
            sleep_time=_WAIT_SECONDS, daemon=True, exception_handler=lambda *_: time.sleep(_WAIT_SECONDS)
        )
