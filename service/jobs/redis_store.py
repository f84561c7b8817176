"""Job records in Redis: what RQ does not know of a job. That is its owner, its order, its key and how it ended.

A record is written when the job is submitted and when it ends, and then for each attempt of its webhook. Until it
ends, its ticket tells how it stands.
"""

import math
import sys
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager, suppress
from itertools import islice
from typing import Any, TypeVar

import redis
from redis.backoff import NoBackoff
from redis.retry import Retry

from service.jobs.record import Record, Status
from service.jobs.rq_queue import Tickets
from service.jobs.store import Change, check_version, queue_full
from service.operations.logs import warn
from service.operations.problems import ServiceError, store_unavailable
from service.operations.settings import Settings, SetupError

T = TypeVar("T")

# 2 handed the queue to RQ. 3 added webhooks and the task inspect, and 4 calibrate and align. Their keys are those of 2.
FORMAT = 4
TIMEOUT_SECONDS = 5

_VERSION = "pnlsca:version"
_EXPIRY = "pnlsca:expiry"  # every job by its time of expiry, which is infinite until it has finished
_WEBHOOKS = "pnlsca:webhooks"  # the jobs that have one to deliver, by when it is due
_UNFINISHED_IN_FORMAT_1 = ("pnlsca:queued", "pnlsca:running")
_CONFLICTS = 20  # a record is seldom written, so this many lost races mean that something else is wrong
_BATCH = 500  # records read at once in a search
# A Redis at `maxmemory` refuses every command of a transaction, but lets a script delete.
_REMOVE = """
if redis.call('GET', KEYS[4]) == ARGV[1] then redis.call('DEL', KEYS[4]) end
redis.call('ZREM', KEYS[5], ARGV[1])
redis.call('ZREM', KEYS[3], ARGV[1])
redis.call('ZREM', KEYS[2], ARGV[1])
redis.call('DEL', KEYS[1])
"""


def _job_key(job_id: str) -> str:
    return f"pnlsca:job:{job_id}"


def _owner_key(owner: str) -> str:
    return f"pnlsca:owner:{owner}"


def _idempotency_key(record: Record) -> str:
    return f"pnlsca:idempotency:{record.idempotency_key}"


@contextmanager
def explained() -> Iterator[None]:
    try:
        yield
    except redis.exceptions.OutOfMemoryError as error:
        detail = "Redis is out of memory. Erase finished jobs or wait for them to expire, and then try again."
        raise ServiceError("store_unavailable", detail) from error
    except redis.RedisError as error:
        raise store_unavailable("Redis") from error


class RedisStore:
    def __init__(self, url: str, settings: Settings) -> None:
        try:
            self._redis: Any = redis.Redis.from_url(
                url,
                socket_timeout=TIMEOUT_SECONDS,
                socket_connect_timeout=TIMEOUT_SECONDS,
                retry=Retry(NoBackoff(), 0),  # a caller gets its 503 at once, and every loop here tries again itself
                max_connections=sys.maxsize,  # the threads bound them; the default of 100 is spent on 50 workers
            )
        except ValueError as error:
            raise SetupError(f"PNLSCA_REDIS_URL: {error}") from None
        self.tickets = Tickets(self._redis, settings)
        self._format_checked = self._policy_checked = False

    def check(self) -> None:
        with self._connected() as client:
            # A write, even one that changes nothing, is refused by a Redis that is full, read-only or failing to save.
            client.set(_VERSION, FORMAT, nx=self._format() == FORMAT)
            if not self._policy_checked:
                _warn_if_evicting(client)
                self._policy_checked = True

    def add(self, record: Record, max_queued: int) -> Record:
        def attempt(pipe: Any) -> Record:
            earlier_id = pipe.get(_idempotency_key(record)) if record.idempotency_key else None
            if earlier := self.get(earlier_id.decode() if earlier_id else record.id):
                return earlier
            # Not watched, or every submit would wait on every other: simultaneous ones may overshoot by a few.
            if self.tickets.count >= max_queued:
                raise queue_full(max_queued)
            pipe.multi()
            if record.idempotency_key:
                pipe.set(_idempotency_key(record), record.id)
            pipe.zadd(_owner_key(record.owner), {record.id: 0})
            _save(pipe, record)
            self.tickets.issue(record, pipe)
            return record

        return self._transaction(attempt, _idempotency_key(record))

    def get(self, job_id: str) -> Record | None:
        with self._connected() as client:
            return self._current(client.get(_job_key(job_id)))

    def update(self, job_id: str, change: Change) -> Record | None:
        def attempt(pipe: Any) -> Record | None:
            before = self._current(pipe.get(_job_key(job_id)))
            after = change(before) if before else None
            if after is not None:
                pipe.multi()
                _save(pipe, after)
            return after

        after = self._transaction(attempt, _job_key(job_id))
        if after is not None and after.status == "cancelled":
            with explained():
                self.tickets.withdraw(job_id, erase=False)
        return after

    def remove(self, job_id: str) -> None:
        with self._connected() as client:
            record = self.get(job_id)
            if record is None:
                client.zrem(_EXPIRY, job_id)
            else:
                keys = (_job_key(job_id), _EXPIRY, _owner_key(record.owner), _idempotency_key(record), _WEBHOOKS)
                client.eval(_REMOVE, len(keys), *keys, job_id)
            self.tickets.withdraw(job_id, erase=True)  # last, or the job would seem to have lost it

    def page(self, owner: str, before: str | None, limit: int, status: Status | None) -> list[Record]:
        # Looking for these words spares most records the parser. A job that runs is still stored as queued.
        words = f'"status":"{"queued" if status == "running" else status}"'.encode() if status else b""
        with self._connected():
            texts = self._texts_of(owner, before or "g", _BATCH if status else limit)
            jobs = (self._current(text) for text in texts if words in text)
            return list(islice((job for job in jobs if job and status in (None, job.status)), limit))

    def count_queued(self) -> int:
        with self._connected():
            return self.tickets.count

    def expired(self, now: float) -> list[str]:
        return self._expiring(-math.inf, now)

    def webhooks_due(self, now: float, limit: int) -> list[str]:
        with self._connected() as client:
            due = [each.decode() for each in client.zrangebyscore(_WEBHOOKS, -math.inf, now, 0, limit)]
            if lost := [job_id for job_id in due if not client.exists(_job_key(job_id))]:
                client.zrem(_WEBHOOKS, *lost)  # or they would stay ahead of all others
            return due

    def unfinished(self) -> list[str]:
        return self._expiring(math.inf, math.inf)

    def upgrade(self, dead: Collection[str] = ()) -> None:
        """Hand the unfinished jobs of format 1 to RQ, in their order. A running one first gets its lease's time."""
        with self._connected() as client:
            for job_id in sorted(client.sunion(_UNFINISHED_IN_FORMAT_1), reverse=True):
                self.reissue(job_id.decode(), dead)

    def reissue(self, job_id: str, dead: Collection[str] = ()) -> Record | None:
        """Put an unfinished job that lacks a ticket at the head of the queue. Returns it, if this was needed."""

        def attempt(pipe: Any) -> Record | None:
            text, ticket = pipe.get(_job_key(job_id)), self.tickets.find(job_id)
            job = Record.model_validate_json(text) if text else None
            if job is not None and job.lease is not None and not job.lease.is_over(dead):
                return None  # a worker of format 1 runs it
            pipe.multi()
            for key in _UNFINISHED_IN_FORMAT_1:
                pipe.srem(key, job_id)
            if job is not None and not job.finished:
                _save(pipe, job.queued())
                if ticket is None or ticket.retries_left is None:  # the tickets of format 1 have no retries
                    self.tickets.remove(job_id, pipe)
                    pipe.lrem(self.tickets.intermediate_queue_key, 0, job_id)
                    self.tickets.issue(job, pipe, at_front=True)
                    return job
            return None

        return self._transaction(attempt, _job_key(job_id))

    def close(self) -> None:
        self._redis.close()

    def _texts_of(self, owner: str, before: str, batch: int) -> Iterator[bytes]:
        while ids := [
            each.decode() for each in self._redis.zrevrangebylex(_owner_key(owner), f"({before}", "-", 0, batch)
        ]:
            yield from filter(None, self._redis.mget(map(_job_key, ids)))
            before = ids[-1]

    def _expiring(self, first: float, last: float) -> list[str]:
        with self._connected() as client:
            return [each.decode() for each in client.zrangebyscore(_EXPIRY, first, last)]

    def _current(self, text: bytes | None) -> Record | None:
        job = Record.model_validate_json(text) if text else None
        ticket = None if job is None or job.finished else self.tickets.find(job.id)
        return ticket.shown_in(job) if ticket else job

    def _transaction(self, attempt: Callable[[Any], T], watched: str) -> T:
        """Not redis-py's own, which takes a lost reply for a conflict and so repeats what may have been done."""
        with self._connected() as client:
            for _ in range(_CONFLICTS):
                try:
                    with client.pipeline() as pipe:
                        pipe.watch(watched)
                        value = attempt(pipe)
                        pipe.execute()
                        return value
                except redis.WatchError as error:
                    if isinstance(error.__context__, redis.ConnectionError | redis.TimeoutError):
                        raise
            raise store_unavailable("Redis")

    def _format(self) -> int:
        self._format_checked = False
        check_version(found := int(self._redis.get(_VERSION) or 0), FORMAT, "Redis")
        self._format_checked = True
        return found

    @contextmanager
    def _connected(self) -> Iterator[Any]:
        with explained():
            try:
                if not self._format_checked:
                    self._format()
                yield self._redis
            except redis.RedisError:
                self._format_checked = False  # what answers next may be another Redis
                raise


def _save(pipe: Any, record: Record) -> None:
    pipe.set(_job_key(record.id), record.model_dump_json())
    pipe.zadd(_EXPIRY, {record.id: record.expires_at or math.inf})
    if record.webhook_due is not None:
        pipe.zadd(_WEBHOOKS, {record.id: record.webhook_due})
    elif record.webhook is not None:
        pipe.zrem(_WEBHOOKS, record.id)


def _warn_if_evicting(client: Any) -> None:
    with suppress(redis.ResponseError):  # some hosts withhold INFO
        if (policy := client.info("memory").get("maxmemory_policy", "noeviction")) != "noeviction":
            warn("Redis may drop jobs when it is full", policy=policy, note="set maxmemory-policy to noeviction")
