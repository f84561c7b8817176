"""The life cycle of jobs over each store, with the clock in the test's hands."""

import json
import os
import sqlite3
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import pytest

from service.jobs.ledger import ORPHAN_SECONDS
from service.jobs.record import new_id
from service.jobs.sqlite_store import FORMAT, SqliteStore
from service.operations.problems import ServiceError
from service.operations.settings import SetupError
from tests.service.calls import backends
from tests.service.ledgers import SETTINGS, bench_for


@pytest.fixture(params=backends("sqlite", "redis"))
def bench(request, tmp_path, monkeypatch):
    url = request.getfixturevalue("empty_redis").url if request.param == "redis" else None
    with bench_for(url, tmp_path, monkeypatch) as bench:
        yield bench


@pytest.mark.slow
def test_one_of_many_slots_gets_a_job(bench):
    job = bench.submit()
    with ThreadPoolExecutor(4) as threads:
        taken = threads.map(lambda slot: slot.take(), [bench.slot(name) for name in "abcd"])
        assert [each.id for each in taken if each] == [job]


def test_a_lease_that_is_renewed_is_kept(bench):
    job, slot = bench.submit(), bench.slot()
    attempt = slot.take()
    for _ in range(3):
        bench.keep_order_for(SETTINGS.job_lease_seconds * 0.6)
        assert slot.renew(attempt, "zones", 0.5)
    assert (bench.job(job).status, bench.job(job).stage, bench.job(job).progress) == ("running", "zones", 0.5)


def test_a_silent_runners_job_goes_to_another_before_newer_jobs(bench):
    job, _ = bench.submit(), bench.submit()
    silent, other = bench.slot("first"), bench.slot("second")
    stale = silent.take()
    silent.renew(stale, "zones", 0.5)
    bench.keep_order_for(SETTINGS.job_lease_seconds + 1)
    assert (bench.job(job).status, bench.job(job).progress, bench.job(job).started_at) == ("queued", 0, None)
    fresh = other.take()
    assert (fresh.id, fresh.attempts, fresh.progress) == (job, 2, 0)
    assert not silent.renew(stale, "zones", 0.6)
    assert not silent.end(stale, bench.failure)
    assert other.end(fresh, bench.success)


def test_after_an_outage_a_runner_gets_time_to_show_that_it_lives(bench):
    healthy, dead = bench.submit(), bench.submit()
    attempt = (slot := bench.slot("healthy")).take()
    bench.slot("dead").take()
    bench.scheduler.recover(())
    bench.advance(SETTINGS.job_lease_seconds * 3)
    bench.submit()
    bench.slot("idle").take()  # RQ's workers clean up too
    for _ in range(4):
        bench.keep_order_for(SETTINGS.job_lease_seconds / 3)
        assert slot.renew(attempt, None, 0)
    assert [bench.job(job).status for job in (healthy, dead)] == ["running", "queued"]
    assert bench.job(healthy).attempts == 1


def test_pages_hold_only_the_status_that_is_asked_for(bench, monkeypatch):
    monkeypatch.setattr("service.jobs.redis_store._BATCH", 2)
    made, slot = {"failed": [], "succeeded": [], "cancelled": []}, bench.slot()
    for _ in range(3):
        for status, verdict in (("failed", bench.failure), ("succeeded", bench.success)):
            made[status].append(bench.submit())
            slot.end(slot.take(), verdict)
    made |= {"running": [bench.submit()], "queued": [bench.submit(), bench.submit()]}
    slot.take()
    for status, jobs in made.items():
        first, cursor = bench.ledger.page("me", None, 2, status)
        rest, last = bench.ledger.page("me", cursor, 2, status) if cursor else ([], None)
        assert ([job.id for job in first + rest], last, bool(cursor)) == (jobs[::-1], None, len(jobs) > 2)
    assert bench.ledger.page("another", None, 9, "failed") == ([], None)


def test_a_job_that_takes_down_its_whole_server_fails_in_the_end(bench):
    job = bench.submit()
    for number in range(SETTINGS.job_max_attempts):
        assert bench.slot(f"server{number}").take().id == job
        bench.scheduler.recover({f"server{number}"})
    assert (bench.job(job).failure.code, bench.job(job).attempts) == ("too_many_attempts", SETTINGS.job_max_attempts)
    assert bench.ledger.store.count_queued() == 0


def test_a_job_that_is_let_go_loses_no_attempt(bench):
    job, slot = bench.submit(), bench.slot()
    for _ in range(SETTINGS.job_max_attempts + 2):
        slot.end(slot.take(), bench.ledger.released)
    assert (bench.job(job).status, bench.job(job).attempts) == ("queued", 0)


def test_the_audio_goes_when_the_job_ends_and_the_rest_when_it_expires(bench, tmp_path):
    ledger = bench.ledger
    job, waiting = bench.run(), bench.submit()
    assert list((tmp_path / "files" / job).iterdir()) == []
    bench.advance(SETTINGS.job_ttl_seconds - 60)
    ledger.expire()
    assert bench.job(job).status == "succeeded"
    bench.advance(120)
    with pytest.raises(ServiceError, match="no such job"):
        bench.job(job)
    assert [each.id for each in ledger.page("me", None, 9)[0]] == [waiting]
    ledger.expire()
    assert (ledger.store.get(job), ledger.files.job_ids()) == (None, [waiting])


def test_the_key_of_an_expired_job_is_free_again(bench):
    ledger, submit, advance = bench.ledger, bench.submit, bench.advance
    job = submit("key")
    ledger.cancel(job)
    assert (submit("key"), ledger.files.job_ids()) == (job, [job])
    advance(SETTINGS.job_ttl_seconds + 1)
    assert submit("key") != job


def test_only_old_files_without_a_job_are_removed(bench, tmp_path):
    ledger, submit, advance = bench.ledger, bench.submit, bench.advance
    job, orphan = submit(), new_id()
    for name in (orphan, "not ours"):
        (tmp_path / "files" / name).mkdir()
    ledger.remove_orphans()
    assert orphan in ledger.files.job_ids()
    advance(ORPHAN_SECONDS + 1)
    ledger.remove_orphans()
    assert set(ledger.files.job_ids()) == {job, "not ours"}


def test_a_database_of_a_newer_release_is_refused(tmp_path):
    with closing(sqlite3.connect(tmp_path / "jobs.sqlite3")) as database:
        database.execute(f"PRAGMA user_version = {FORMAT + 1}")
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
        now, then = store.get(job).model_dump(), json.loads(record) | {"attempts": 2}
    for part in ("order", "outcome"):
        assert now.pop(part).items() >= then.pop(part).items()
    assert now.items() >= then.items()


@pytest.mark.parametrize("moment", ["before the folder goes", "before the record goes"])
def test_a_job_that_succeeds_while_it_is_erased_leaves_nothing(bench, tmp_path, monkeypatch, moment):
    job, slot, result = bench.submit(), bench.slot(), tmp_path / "result"
    attempt = slot.take()
    result.write_bytes(b"result")
    owner, name = (os, "rmdir") if "folder" in moment else (bench.ledger.store, "remove")
    step = getattr(owner, name)

    def overtaken(*args, **kwargs):
        if result.exists():
            bench.ledger.files.keep(job, [result])
            assert slot.end(attempt, bench.success)
        return step(*args, **kwargs)

    monkeypatch.setattr(owner, name, overtaken)
    bench.ledger.erase(job)
    assert not result.exists()
    assert (bench.ledger.store.get(job), bench.ledger.files.job_ids()) == (None, [])
