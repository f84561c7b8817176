"""Job records in Redis, handed to workers through an RQ queue: for any number of machines.

A record and its indexes change in one transaction with the queue. The queue carries only ids, as JSON; nothing read
from Redis is unpickled, imported or called. An id may be delivered twice, which is harmless: only one claim succeeds.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any, TypeVar

import redis
from redis.backoff import NoBackoff
from redis.retry import Retry
from rq import Queue
from rq.exceptions import DequeueTimeout
from rq.serializers import JSONSerializer

from service.jobs.record import STORE_VERSION, Record
from service.jobs.store import Change, check_version, queue_full
from service.operations.problems import store_unavailable
from service.operations.settings import SetupError

T = TypeVar("T")

QUEUE_NAME = "pnlsca"
_VERSION, _QUEUED, _RUNNING, _EXPIRY = (f"pnlsca:{name}" for name in ("version", "queued", "running", "expiry"))
_TIMEOUT_SECONDS = 5


def _job_key(job_id: str) -> str:
    return f"pnlsca:job:{job_id}"


def _owner_key(owner: str) -> str:
    return f"pnlsca:owner:{owner}"


def _idempotency_key(record: Record) -> str:
    return f"pnlsca:idempotency:{record.idempotency_key}"


def _parsed(text: bytes | None) -> Record | None:
    return Record.model_validate_json(text) if text else None


class RedisStore:
    def __init__(self, url: str) -> None:
        try:
            self._redis: Any = redis.Redis.from_url(
                url,
                socket_timeout=_TIMEOUT_SECONDS,
                socket_connect_timeout=_TIMEOUT_SECONDS,
                retry=Retry(NoBackoff(), 0),  # a caller gets its 503 at once, and every loop here tries again itself
            )
        except ValueError as error:
            raise SetupError(f"PNLSCA_REDIS_URL: {error}") from None
        self._queue = Queue(QUEUE_NAME, connection=self._redis, serializer=JSONSerializer)
        self._version_checked = False

    def check(self) -> None:
        self._version_checked = False
        with self._connected():
            pass

    def add(self, record: Record, max_queued: int) -> Record:
        def attempt(pipe: Any) -> Record:
            earlier_id = pipe.get(_idempotency_key(record)) if record.idempotency_key else None
            if earlier := earlier_id and _parsed(pipe.get(_job_key(earlier_id.decode()))):
                return earlier
            # Not watched, or every submit would wait on every other: simultaneous ones may overshoot by a few.
            if pipe.scard(_QUEUED) >= max_queued:
                raise queue_full(max_queued)
            pipe.multi()
            if record.idempotency_key:
                pipe.set(_idempotency_key(record), record.id)
            pipe.zadd(_owner_key(record.owner), {record.id: 0})
            self._save(pipe, record, None)
            return record

        return self._transaction(attempt, _idempotency_key(record))

    def get(self, job_id: str) -> Record | None:
        with self._connected() as client:
            return _parsed(client.get(_job_key(job_id)))

    def update(self, job_id: str, change: Change) -> Record | None:
        def attempt(pipe: Any) -> Record | None:
            before = _parsed(pipe.get(_job_key(job_id)))
            after = change(before) if before else None
            if after is not None:
                pipe.multi()
                self._save(pipe, after, before)
            return after

        return self._transaction(attempt, _job_key(job_id))

    def remove(self, job_id: str) -> None:
        def attempt(pipe: Any) -> None:
            record = _parsed(pipe.get(_job_key(job_id)))
            pipe.multi()
            pipe.delete(_job_key(job_id)).srem(_RUNNING, job_id).zrem(_EXPIRY, job_id)
            if record is not None:
                pipe.zrem(_owner_key(record.owner), job_id).delete(_idempotency_key(record))
                if record.status == "queued":
                    self._unqueue(pipe, job_id)

        self._transaction(attempt, _job_key(job_id))

    def page(self, owner: str, before: str | None, limit: int) -> list[Record]:
        with self._connected() as client:
            return self._records(client.zrevrangebylex(_owner_key(owner), f"({before or 'g'}", "-", 0, limit))

    def next_queued(self, seconds: float) -> str | None:
        with self._connected() as client, suppress(DequeueTimeout):
            taken = Queue.dequeue_any([self._queue], max(1, int(seconds)), client, serializer=JSONSerializer)
            return taken[0].id if taken else None
        return None

    def count_queued(self) -> int:
        with self._connected() as client:
            return client.scard(_QUEUED)

    def running(self) -> list[Record]:
        with self._connected() as client:
            return self._records(list(client.smembers(_RUNNING)))

    def expired(self, now: float) -> list[str]:
        with self._connected() as client:
            return [each.decode() for each in client.zrangebyscore(_EXPIRY, "-inf", now)]

    def repair(self) -> None:
        """Queue again each job that a worker took from the queue and did not live to claim."""
        with self._connected() as client:
            reading = client.pipeline().smembers(_QUEUED).lrange(self._queue.key, 0, -1)
            queued, listed, _ = reading.delete(self._queue.intermediate_queue_key).execute()
        for job_id in (each.decode() for each in set(queued) - set(listed)):

            def attempt(pipe: Any, job_id: str = job_id) -> None:
                if pipe.sismember(_QUEUED, job_id):
                    pipe.multi()
                    self._enqueue(pipe, job_id, at_front=True)

            self._transaction(attempt, _job_key(job_id))

    def close(self) -> None:
        self._redis.close()

    def _records(self, ids: list[bytes]) -> list[Record]:
        texts = self._redis.mget([_job_key(each.decode()) for each in ids]) if ids else []
        return [record for text in texts if (record := _parsed(text))]

    def _save(self, pipe: Any, record: Record, before: Record | None) -> None:
        pipe.set(_job_key(record.id), record.model_dump_json())
        if before is not None and before.status == record.status:
            return
        if before is not None and before.status == "queued":
            self._unqueue(pipe, record.id)
        pipe.srem(_RUNNING, record.id)
        if record.status == "queued":
            self._enqueue(pipe, record.id, at_front=before is not None)
        elif record.status == "running":
            pipe.sadd(_RUNNING, record.id)
        else:
            pipe.zadd(_EXPIRY, {record.id: record.expires_at})

    def _enqueue(self, pipe: Any, job_id: str, *, at_front: bool) -> None:
        pipe.sadd(_QUEUED, job_id)
        ticket = self._queue.create_job("pnlsca.job", args=(job_id,), job_id=job_id, timeout=-1)
        self._queue.enqueue_job(ticket, pipeline=pipe, at_front=at_front)

    def _unqueue(self, pipe: Any, job_id: str) -> None:
        pipe.srem(_QUEUED, job_id).delete(self._queue.job_class.key_for(job_id))
        pipe.lrem(self._queue.key, 0, job_id).lrem(self._queue.intermediate_queue_key, 0, job_id)

    def _transaction(self, attempt: Callable[[Any], T], watched: str) -> T:
        with self._connected() as client:
            return client.transaction(attempt, watched, value_from_callable=True)

    @contextmanager
    def _connected(self) -> Iterator[Any]:
        try:
            if not self._version_checked:
                if (version := self._redis.get(_VERSION)) is None:
                    self._redis.set(_VERSION, STORE_VERSION, nx=True)
                check_version(int(version or STORE_VERSION), "Redis")
                self._version_checked = True
            yield self._redis
        except redis.RedisError as error:
            self._version_checked = False
            raise store_unavailable("Redis") from error
