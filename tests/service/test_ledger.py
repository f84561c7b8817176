"""The life cycle of jobs over each store, with the clock in the test's hands."""

import json
import sqlite3
import time
import zlib
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import pytest

from benchmarks.deployment import RedisServer
from service.jobs.files import Folder
from service.jobs.ledger import ORPHAN_SECONDS, Ledger
from service.jobs.record import new_id
from service.jobs.redis_store import RedisStore
from service.jobs.sqlite_store import SqliteStore
from service.operations.problems import ServiceError
from service.operations.settings import Settings, SetupError
from service.task import Outcome
from service.task.workspace import Order, audio_name
from tests.service.calls import backends, needs_redis

ORDER = Order(task="identify", params={}, audio_files=1, calibrated=False)
OUTCOME = Outcome("application/json", [], None, {})
SETTINGS = Settings()


@pytest.fixture(scope="module")
def redis_server(tmp_path_factory):
    server = RedisServer(tmp_path_factory.mktemp("redis"))
    yield server
    server.kill()


@pytest.fixture(params=backends("sqlite", "redis"))
def store(request, tmp_path):
    if request.param == "sqlite":
        store = SqliteStore(tmp_path / "jobs.sqlite3")
    else:
        server = request.getfixturevalue("redis_server")
        server.client().flushall()
        store = RedisStore(server.url)
    with closing(store):
        yield store


def only_redis(test):
    return needs_redis(pytest.mark.parametrize("store", ["redis"], indirect=True)(test))


@pytest.fixture
def ledger(store, tmp_path):
    return Ledger(store, Folder(tmp_path / "files"), SETTINGS)


@pytest.fixture
def submit(ledger, tmp_path):
    def submit(key=None):
        (tmp_path / audio_name(0)).write_bytes(b"audio")
        return ledger.submit("me", ORDER, tmp_path, key).id

    return submit


@pytest.fixture
def advance(monkeypatch):
    def advance(seconds):
        later = time.time() + seconds
        monkeypatch.setattr(time, "time", lambda: later)

    return advance


def take(ledger, holder="first"):
    return ledger.claim(ledger.store.next_queued(1), holder)


def test_one_of_many_claims_succeeds(ledger, submit):
    job = submit()
    with ThreadPoolExecutor(8) as threads:
        assert sum(claim is not None for claim in threads.map(ledger.claim, [job] * 8, "abcdefgh")) == 1


def test_a_lease_that_is_renewed_is_kept(ledger, submit, advance):
    submit()
    attempt = take(ledger)
    for _ in range(3):
        advance(SETTINGS.job_lease_seconds * 0.6)
        ledger.recover(())
        assert ledger.renew(attempt, "zones", 0.5)
    assert (ledger.find("me", attempt.id).stage, ledger.find("me", attempt.id).progress) == ("zones", 0.5)


def test_a_silent_runners_job_goes_to_another_before_newer_jobs(ledger, submit, advance):
    job, _ = submit(), submit()
    stale = take(ledger)
    advance(SETTINGS.job_lease_seconds + 1)
    ledger.recover(())
    fresh = take(ledger, "second")
    assert (fresh.id, fresh.attempts) == (job, 2)
    assert not ledger.fail(stale, ServiceError("time_limit", "from a runner that was given up"))
    assert ledger.succeed(fresh, OUTCOME)


def test_a_job_that_takes_down_its_whole_server_fails_in_the_end(ledger, submit):
    job = submit()
    for _ in range(SETTINGS.job_max_attempts):
        take(ledger)
        ledger.recover({"first"})
    assert ledger.find("me", job).failure.code == "too_many_attempts"


def test_the_audio_goes_when_the_job_ends_and_the_rest_when_it_expires(ledger, submit, advance, tmp_path):
    job, waiting = submit(), submit()
    ledger.succeed(take(ledger), OUTCOME)
    assert list((tmp_path / "files" / job).iterdir()) == []
    advance(SETTINGS.job_ttl_seconds - 60)
    ledger.expire()
    assert ledger.find("me", job).status == "succeeded"
    advance(120)
    with pytest.raises(ServiceError, match="no such job"):
        ledger.find("me", job)
    assert [each.id for each in ledger.page("me", None, 9)[0]] == [waiting]
    ledger.expire()
    assert (ledger.store.get(job), ledger.files.job_ids()) == (None, [waiting])


def test_the_key_of_an_expired_job_is_free_again(ledger, submit, advance):
    job = submit("key")
    ledger.cancel(job)
    assert (submit("key"), ledger.files.job_ids()) == (job, [job])
    advance(SETTINGS.job_ttl_seconds + 1)
    assert submit("key") != job


def test_only_old_files_without_a_job_are_removed(ledger, submit, advance, tmp_path):
    job, orphan = submit(), new_id()
    for name in (orphan, "not ours"):
        (tmp_path / "files" / name).mkdir()
    ledger.remove_orphans()
    assert orphan in ledger.files.job_ids()
    advance(ORPHAN_SECONDS + 1)
    ledger.remove_orphans()
    assert set(ledger.files.job_ids()) == {job, "not ours"}


def test_a_job_is_not_lost_between_the_queue_and_its_claim(ledger, submit):
    job = submit()
    assert ledger.store.next_queued(1) == job  # and here the runner dies
    ledger.recover(())
    assert take(ledger).id == job


@only_redis
def test_redis_holds_json_and_in_the_end_nothing(ledger, submit, redis_server):
    redis = redis_server.client()
    job = submit("key")
    assert json.loads(zlib.decompress(redis.hget(f"rq:job:{job}", "data"))) == ["pnlsca.job", None, [job], {}]
    assert json.loads(redis.get(f"pnlsca:job:{job}"))["status"] == "queued"
    ledger.succeed(take(ledger), OUTCOME)
    for each in (job, submit()):
        ledger.erase(each)
    assert set(redis.keys()) == {b"pnlsca:version", b"rq:queues"}


@only_redis
def test_redis_of_a_newer_release_is_refused(store, redis_server):
    redis_server.client().set("pnlsca:version", 2)
    with pytest.raises(SetupError, match="newer release"):
        store.check()


def test_a_database_of_a_newer_release_is_refused(tmp_path):
    with closing(sqlite3.connect(tmp_path / "jobs.sqlite3")) as database:
        database.execute("PRAGMA user_version = 2")
    with pytest.raises(SetupError, match="newer release"):
        SqliteStore(tmp_path / "jobs.sqlite3")


def test_a_database_of_format_1_opens_and_unknown_fields_survive(tmp_path):
    """Never edit this record to make the test pass: it is what released services have stored."""
    job = "0664c1f3a9b2d07be41c55a0f3d9e812"
    record = f"""{{"id": "{job}", "owner": "me", "created_at": 1798000000.5, "request_id": "r", "status": "succeeded",
        "order": {{"task": "separate", "params": {{"n_sources": 3}}, "audio_files": 1, "calibrated": false}},
        "idempotency_key": null, "fingerprint": null, "stage": null, "progress": 1.0, "attempts": 1, "lease": null,
        "started_at": 1798000001.0, "finished_at": 1798000002.0, "expires_at": 9e9, "failure": null, "later": 7,
        "outcome": {{"media_type": "audio/wav", "warnings": [{{"code": "c", "message": "m"}}],
                    "restored_share": 0.25, "stage_seconds": {{"audio": 0.5}}}}}}"""
    with closing(sqlite3.connect(tmp_path / "jobs.sqlite3")) as database, database:
        database.execute(
            "CREATE TABLE jobs (id PRIMARY KEY, owner, status, expires_at, idempotency_key UNIQUE, record)"
        )
        database.execute("PRAGMA user_version = 1")
        database.execute("INSERT INTO jobs VALUES (?, 'me', 'succeeded', 9e9, NULL, ?)", (job, record))
    with closing(SqliteStore(tmp_path / "jobs.sqlite3")) as store:
        store.update(job, lambda found: found.but(attempts=2))
        assert store.get(job).model_dump().items() >= (json.loads(record) | {"attempts": 2}).items()
