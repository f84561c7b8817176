"""The RQ queue. Each job has a ticket in it: an RQ job of the same id, which tells whether it waits or runs."""

import math
import time
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from typing import Any

from rq import Queue, Retry
from rq.command import send_command
from rq.exceptions import InvalidJobOperation, NoSuchJobError
from rq.intermediate_queue import IntermediateQueue
from rq.job import Job, JobStatus
from rq.serializers import JSONSerializer

from service.jobs.record import Record
from service.operations.settings import Settings

QUEUE_NAME = "pnlsca"

_LAST_UPKEEP = "pnlsca:upkeep"
# A script, because a worker may move the ticket between any two of these questions.
_PUT_BACK = """
if redis.call('HGET', KEYS[1], 'status') ~= 'queued' then return 0 end
if redis.call('LPOS', KEYS[2], ARGV[1]) or redis.call('LPOS', KEYS[3], ARGV[1]) then return 0 end
return redis.call('LPUSH', KEYS[2], ARGV[1])
"""


class Ticket(Job):
    """Its `meta` holds the job's `attempts`, `stage` and `progress`. Nothing that it names is imported or called."""

    @property
    def failure_callback(self) -> None:
        return None

    def send_webhooks(self, *_: Any, **__: Any) -> None:
        return None

    def shown_in(self, job: Record) -> Record:
        """An unfinished job as it stands now."""
        job = job.but(attempts=self.meta.get("attempts", job.attempts))
        if self.started_at is None or self.get_status(refresh=False) == JobStatus.QUEUED:
            return job
        stage, progress = self.meta.get("stage"), self.meta.get("progress", 0.0)
        return job.but(status="running", started_at=self.started_at.timestamp(), stage=stage, progress=progress)


class Tickets(Queue):
    def __init__(self, connection: Any, settings: Settings) -> None:
        super().__init__(QUEUE_NAME, connection, job_class=Ticket, serializer=JSONSerializer)
        self._settings = settings
        self.lease = max(2, math.ceil(settings.job_lease_seconds))  # RQ rounds its clock down to whole seconds

    def issue(self, job: Record, pipeline: Any, *, at_front: bool = False) -> None:
        ticket = self.create_job(
            "pnlsca.job",
            args=(job.id,),
            job_id=job.id,
            description=job.order.task,
            meta={"attempts": job.attempts, "request_id": job.request_id},
            timeout=-1,  # the pool keeps the time limit
            retry=Retry(self._settings.job_max_attempts, enqueue_at_front=True),
        )
        self.enqueue_job(ticket, pipeline=pipeline, at_front=at_front)

    def find(self, job_id: str) -> Any:
        """The ticket, or None. `fetch_job` would write, and a full Redis refuses the transaction of `fetch_many`."""
        with suppress(NoSuchJobError):
            return Ticket.fetch(job_id, self.connection, self.serializer)
        return None

    def withdraw(self, job_id: str, *, erase: bool) -> None:
        """Take the ticket out of the queue, or stop its worker. Erasing needs no transaction, and so no free memory."""
        if (ticket := self.find(job_id)) is None:
            return
        status = ticket.get_status(refresh=False)
        with suppress(InvalidJobOperation):  # another process was first
            if erase:
                ticket.delete()
            elif status == JobStatus.QUEUED:
                ticket.cancel()
        if status == JobStatus.STARTED:
            send_command(self.connection, ticket.worker_name, "stop-job", job_id=job_id)

    def put_back(self, ticket: Any) -> bool:
        """Return a waiting ticket to the head of the queue, if the queue has lost it."""
        keys = (ticket.key, self.key, self.intermediate_queue_key)
        return bool(self.connection.eval(_PUT_BACK, len(keys), *keys, ticket.id))

    def excuse_outage(self) -> None:
        """Call it before RQ's upkeep. Where no process could do any for a while, no worker could show that it lives
        either, so each running job gets a new lease."""
        now, last = time.time(), self.connection.get(_LAST_UPKEEP)
        if last is not None and now - float(last) > self.lease / 2:
            started = self.started_job_registry.key
            running: Any = self.connection.zrange(started, 0, -1)
            if running:
                self.connection.zadd(started, dict.fromkeys(running, now + self.lease), xx=True)
        self.connection.set(_LAST_UPKEEP, now)

    @property
    def intermediate_queue(self) -> IntermediateQueue:
        return _Handover(self, timedelta(seconds=self._settings.job_lease_seconds / 3))


class _Handover(IntermediateQueue):
    """Where a ticket lies between the queue and its worker. RQ would wait a minute for one that died just then."""

    def __init__(self, queue: Queue, patience: timedelta) -> None:
        super().__init__(queue.key, queue.connection)
        self._patience = patience

    def should_be_cleaned_up(self, job_id: str) -> bool:
        first_seen = self.get_first_seen(job_id)
        return first_seen is not None and datetime.now(UTC) - first_seen > self._patience

    def remove(self, job_id: str) -> None:
        super().remove(job_id)
        self.connection.delete(self.get_first_seen_key(job_id))
