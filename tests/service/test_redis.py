"""The Redis store when Redis is full, stalls, or loses a reply."""

import signal

import pytest
import redis

from benchmarks.deployment import send, until
from service.jobs.redis_store import FORMAT
from service.operations.problems import ServiceError
from service.operations.settings import SetupError
from tests.service.calls import needs_redis
from tests.service.ledgers import SETTINGS, bench_for

pytestmark = needs_redis


@pytest.fixture
def bench(empty_redis, tmp_path, monkeypatch):
    with bench_for(empty_redis.url, tmp_path, monkeypatch) as bench:
        yield bench


@pytest.fixture
def at_next_exec(monkeypatch):
    """Run something between the next EXEC and its reply, which is then lost."""

    def arm(meanwhile):
        def lose(pipe, connection, command, **options):
            reply = parse(pipe, connection, command, **options)
            if isinstance(reply, list) and command == "_" and pipe.watching:
                monkeypatch.setattr(redis.client.Pipeline, "parse_response", parse)
                meanwhile()
                raise redis.ConnectionError("the reply was lost")
            return reply

        parse = redis.client.Pipeline.parse_response
        monkeypatch.setattr(redis.client.Pipeline, "parse_response", lose)

    return arm


def test_a_full_redis_is_not_ready_and_erasing_and_expiry_still_work(bench, empty_redis):
    ledger, client = bench.ledger, empty_redis.client()
    old, erased, running = bench.run("key"), bench.run(), bench.submit()
    bench.slot().take()
    waiting = bench.submit()
    client.config_set("maxmemory", 1)
    try:
        for call in (ledger.check, bench.submit):
            with pytest.raises(ServiceError, match="out of memory"):
                call()
        assert [job.status for job in ledger.page("me", None, 9)[0]] == ["queued", "running", *["succeeded"] * 2]
        for job in (erased, running, waiting):
            ledger.erase(job)
        bench.advance(SETTINGS.job_ttl_seconds + 1)
        ledger.expire()
        assert (set(client.keys("pnlsca:*")), client.keys("rq:job:*")) == ({b"pnlsca:version", b"pnlsca:upkeep"}, [])
        assert ledger.files.job_ids() == []
    finally:
        client.config_set("maxmemory", 0)
    ledger.check()
    assert bench.run("key") != old


def test_a_submit_gives_up_on_a_redis_that_stalls(empty_redis, tmp_path, monkeypatch):
    with bench_for(f"{empty_redis.url}?socket_timeout=0.2", tmp_path, monkeypatch) as bench:
        tickets, stalls = bench.ledger.store.tickets, []
        until(lambda: tickets.get_redis_server_version(), "Redis")
        monkeypatch.setattr(tickets, "issue", lambda *_: stalls.append(send(empty_redis.popen.pid, signal.SIGSTOP)))
        try:
            with pytest.raises(ServiceError, match="Redis cannot be reached"):
                bench.submit()
        finally:
            send(empty_redis.popen.pid, signal.SIGCONT)
        assert len(stalls) == 1


def test_a_submit_whose_reply_is_lost_is_not_made_again(bench, at_next_exec):
    slot = bench.slot()
    at_next_exec(lambda: slot.end(slot.take(), bench.success))
    with pytest.raises(ServiceError, match="Redis"):
        bench.submit()
    [job], _ = bench.ledger.page("me", None, 9)
    assert (job.status, bench.ledger.store.count_queued()) == ("succeeded", 0)


def test_an_ending_whose_reply_is_lost_stands(bench, at_next_exec):
    job, slot = bench.submit(), bench.slot()
    attempt = slot.take()
    at_next_exec(lambda: None)
    with pytest.raises(ServiceError, match="Redis"):
        slot.end(attempt, bench.success)
    slot.end(attempt, bench.success)
    assert bench.job(job).status == "succeeded"
    assert bench.ledger.store.tickets.finished_job_registry.get_job_ids() == [job]


def test_a_start_whose_reply_is_lost_leaves_no_job_running_without_a_worker(bench, monkeypatch):
    def lose(*args, **more):
        prepare(*args, **more)
        raise redis.ConnectionError("the reply was lost")

    job, slot = bench.submit(), bench.slot()
    prepare = slot.prepare_job_execution
    with monkeypatch.context() as patch, pytest.raises(ServiceError, match="Redis"):
        patch.setattr(slot, "prepare_job_execution", lose)
        slot.take()
    assert slot.end(slot.take(), bench.success)
    assert (bench.job(job).status, bench.job(job).attempts) == ("succeeded", 1)


def test_a_worker_leaves_the_time_out_of_its_process_alone(bench):
    bench.slot()
    assert bench.ledger.store.tickets.connection.get_connection_kwargs()["socket_timeout"] == 5


def test_the_connections_of_sixty_workers_leave_room_for_the_probe(bench):
    pool = bench.ledger.store.tickets.connection.connection_pool
    held = [pool.get_connection() for _ in range(2 * 60)]
    bench.ledger.check()
    assert bench.job(bench.run()).status == "succeeded" and len(set(held)) == 120


@pytest.mark.parametrize(("policy", "warnings"), [("allkeys-lru", 1), ("noeviction", 0)])
def test_a_redis_that_may_evict_is_warned_of_once(bench, empty_redis, caplog, policy, warnings):
    empty_redis.client().config_set("maxmemory-policy", policy)
    try:
        bench.ledger.check()
        bench.ledger.check()
    finally:
        empty_redis.client().config_set("maxmemory-policy", "noeviction")
    assert caplog.text.count("Redis may drop jobs") == warnings


def test_redis_of_a_newer_release_is_refused(bench, empty_redis):
    bench.ledger.check()
    empty_redis.client().set("pnlsca:version", FORMAT + 1)
    for call in (bench.ledger.check, bench.ledger.check_room):
        with pytest.raises(SetupError, match="newer release"):
            call()
