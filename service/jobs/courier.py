"""Delivers the webhooks that are due. Any process may, and none that runs a job waits for it.

A webhook falls due in the same write that ends its job, and stays due until its answer is stored. So it arrives at
least once, whenever a process dies.
"""

import asyncio
import logging
import random
import time
from collections.abc import Callable
from functools import partial

from service.jobs.record import Record, Webhook
from service.jobs.store import Store
from service.jobs.webhooks import Answer, Sender
from service.operations import metrics
from service.operations.logs import log, request_id
from service.operations.problems import ServiceError
from service.operations.settings import Settings, SetupError

PAUSES = (3, 10, 30, 120, 600, 1800, 3600, 7200, 14400, 28800)
"""Seconds before each further attempt: 16 hours in all, which is within a job's usual life."""

_AT_ONCE = 64
_POLL_SECONDS = 0.2
_GONE = 410  # the standard's way for a receiver to ask for no more
_CLAIM = 1.5  # times the time-out: for so long, an attempt keeps other processes from making one


class Courier:
    def __init__(self, store: Store, settings: Settings, describe: Callable[[Record], bytes]) -> None:
        self._store, self._settings, self._describe = store, settings, describe
        self._sender = Sender(settings)
        self._under_way: dict[str, asyncio.Task[None]] = {}

    async def run(self) -> None:
        """Until cancelled."""
        async with asyncio.TaskGroup() as group:
            while True:
                for job_id in await self._due():
                    if job_id not in self._under_way and len(self._under_way) < _AT_ONCE:
                        self._under_way[job_id] = group.create_task(self.deliver(job_id))
                await asyncio.sleep(_POLL_SECONDS)

    async def deliver(self, job_id: str) -> None:
        """Make one attempt, unless another process has."""
        try:
            job = await asyncio.to_thread(self._store.update, job_id, self._claimed)
            if job is not None and job.webhook is not None:
                request_id.set(job.request_id)
                answer = await self._sender.send(job.webhook.url, f"msg_{job.id}", self._describe(job))
                if noted := await asyncio.to_thread(self._store.update, job_id, partial(_answered, answer)):
                    _tell(noted)
        except Exception as error:
            _note_failure(error)
        finally:
            self._under_way.pop(job_id, None)

    async def _due(self) -> list[str]:
        try:
            return await asyncio.to_thread(self._store.webhooks_due, time.time(), _AT_ONCE)
        except Exception as error:
            _note_failure(error)
            return []

    def _claimed(self, job: Record) -> Record | None:
        now, hook = time.time(), job.webhook
        if hook is None or hook.due is None or hook.due > now:
            return None
        until = now + _CLAIM * self._settings.webhook_timeout_seconds
        return job.but(webhook=hook.but(attempts=hook.attempts + 1, due=until))


def _answered(answer: Answer, job: Record) -> Record | None:
    if job.webhook is None or job.webhook.status == "delivered":
        return None
    is_over = answer.error is None or answer.status == _GONE
    due = None if is_over else _next_attempt(job.webhook, job.expires_at, answer.retry_after)
    status = "delivered" if answer.error is None else "failed" if due is None else "pending"
    return job.but(webhook=job.webhook.but(status=status, due=due, last_status=answer.status, last_error=answer.error))


def _next_attempt(hook: Webhook, expires_at: float | None, asked: float) -> float | None:
    if hook.attempts > len(PAUSES):
        return None
    # Spread, or a receiver that comes back would get all that it missed at once.
    due = time.time() + max(PAUSES[hook.attempts - 1] * random.uniform(0.8, 1.2), min(asked, PAUSES[-1]))
    return due if expires_at is None or due < expires_at else None


def _tell(job: Record) -> None:
    """Without the URL, which may hold a token."""
    assert job.webhook is not None
    result = "retried" if job.webhook.status == "pending" else job.webhook.status
    metrics.WEBHOOKS.labels(result).inc()
    level = logging.INFO if result == "delivered" else logging.WARNING
    log(f"webhook {result}", level, job=job.id, attempts=job.webhook.attempts, cause=job.webhook.last_error)


def _note_failure(error: Exception) -> None:
    expected = isinstance(error, ServiceError | SetupError)  # the janitor reports an outage, once
    log("webhooks wait", logging.DEBUG if expected else logging.ERROR, error=error)
