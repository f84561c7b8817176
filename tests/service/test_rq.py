"""What RQ's own tools see of scale-out, and can do to it."""

import json
import os
import signal
import zlib

import pytest
from click.testing import CliRunner
from rq import Queue, Worker
from rq.cli import main as rq_command
from rq.command import send_shutdown_command, send_stop_job_command
from rq.suspension import resume, suspend

from benchmarks.deployment import until
from service.jobs.rq_worker import RqWorker
from tests.service.calls import needs_redis
from tests.service.ledgers import SETTINGS, bench_for

pytestmark = needs_redis


@pytest.fixture
def bench(empty_redis, tmp_path, monkeypatch):
    with bench_for(empty_redis.url, tmp_path, monkeypatch) as bench:
        yield bench


@pytest.fixture
def queue(empty_redis):
    return Queue("pnlsca", empty_redis.client(), serializer="json")


def test_rq_info_shows_the_workers_and_the_queue(bench, empty_redis):
    bench.run()
    for _ in range(4):
        bench.submit()
    idle, busy = bench.slot("idle"), bench.slot("busy")
    idle.end(idle.take(), bench.failure)
    busy.take()
    shown = CliRunner().invoke(rq_command, ["info", "--url", empty_redis.url, "--raw"]).output
    assert "queue pnlsca 2, 1 executing, 1 finished, 1 failed" in shown
    workers = {line.split()[1]: line for line in shown.splitlines() if line.startswith("worker")}
    assert workers.keys() == {"idle-0", "busy-0"}
    assert "busy pnlsca" in workers["busy-0"] and "idle pnlsca" in workers["idle-0"]


def test_a_ticket_tells_the_progress_and_the_cause_of_a_failure(bench, queue):
    job, slot = bench.submit(), bench.slot()
    slot.renew(attempt := slot.take(), "zones", 0.5)
    assert queue.fetch_job(job).meta.items() >= {"stage": "zones", "progress": 0.5}.items()
    slot.end(attempt, bench.failure)
    assert queue.fetch_job(job).latest_result().exc_string == "not_audio: It is text."
    queue.failed_job_registry.requeue(job)
    assert slot.take() is None
    assert (queue.failed_job_registry.get_job_ids(), bench.job(job).attempts) == ([job], 1)


@pytest.mark.parametrize("by", ["caller", "operator"])
def test_the_stop_command_cancels_a_running_job(bench, queue, by):
    job, slot = bench.submit(), bench.slot()
    attempt = slot.take()
    if by == "caller":
        bench.ledger.cancel(job)
    else:
        send_stop_job_command(queue.connection, job, serializer="json")
    until(lambda: not slot.holds(attempt), "the command to arrive", 30)
    slot.end(attempt, bench.ledger.released)
    assert (bench.job(job).status, bench.job(job).attempts, queue.count) == ("cancelled", 1, 0)
    assert queue.fetch_job(job).is_stopped


def test_a_cancel_whose_command_is_lost_is_noticed_at_the_next_heartbeat(bench, monkeypatch):
    monkeypatch.setattr("service.jobs.rq_queue.send_command", lambda *_, **__: None)
    job, slot = bench.submit(), bench.slot()
    attempt = slot.take()
    bench.ledger.cancel(job)
    assert not slot.renew(attempt, None, 0)


def test_a_waiting_job_that_an_operator_cancels_is_cancelled(bench, queue):
    job, other = bench.submit(), bench.submit()
    queue.fetch_job(job).cancel()
    bench.scheduler.recover(())
    assert (bench.job(job).status, bench.job(other).status) == ("cancelled", "queued")


@pytest.mark.parametrize("lost", ["queue", "tickets and queue"])
def test_jobs_whose_place_redis_lost_are_queued_again_once_and_in_order(bench, queue, lost):
    jobs = [bench.submit() for _ in range(3)]
    queue.connection.delete(queue.key) if lost == "queue" else queue.empty()
    jobs.append(bench.submit())
    for _ in range(2):
        bench.scheduler.recover(())
    assert (queue.get_job_ids(), {bench.job(job).status for job in jobs}) == (jobs, {"queued"})
    slot = bench.slot()
    assert slot.end(slot.take(), bench.success)


def test_a_job_on_its_way_to_a_worker_is_not_queued_twice(bench, queue):
    bench.submit()
    Queue.dequeue_any([queue], None, queue.connection, serializer="json")
    bench.scheduler.recover(())
    assert queue.count == 0


def test_a_running_job_whose_ticket_is_lost_runs_again(bench, queue):
    job, slot = bench.submit(), bench.slot()
    attempt = slot.take()
    queue.connection.delete(f"rq:job:{job}")
    assert not slot.renew(attempt, None, 0) and not slot.end(attempt, bench.ledger.released)
    bench.scheduler.recover(())
    assert slot.end(slot.take(), bench.success) and bench.job(job).status == "succeeded"


def test_a_dead_workers_job_runs_again_though_the_list_of_running_jobs_is_lost(bench, queue):
    job = bench.submit()
    bench.slot("dead").take()
    queue.connection.delete(queue.started_job_registry.key)
    bench.keep_order_for(SETTINGS.job_lease_seconds / 2)
    assert bench.job(job).status == "running"
    bench.keep_order_for(SETTINGS.job_lease_seconds)
    assert bench.slot().take().attempts == 2


@pytest.mark.slow
def test_suspended_workers_take_no_job(bench, queue):
    job, slot = bench.submit(), bench.slot()
    suspend(queue.connection)
    assert slot.take() is None
    resume(queue.connection)
    assert slot.take().id == job


def test_shutting_down_each_worker_signals_their_process_once(bench, queue, monkeypatch):
    signals, heard, handle = [], [], RqWorker.handle_payload
    monkeypatch.setattr(RqWorker, "_shutting_down", False)
    monkeypatch.setattr(RqWorker, "handle_payload", lambda *args: heard.append(handle(*args)))
    monkeypatch.setattr(os, "kill", lambda _, number: signals.append(number))
    for count, holder in enumerate("ab", 1):
        bench.submit()
        bench.slot(holder).take()
        send_shutdown_command(queue.connection, f"{holder}-0")
        until(lambda count=count: len(heard) == count, "the command to arrive", 30)
    assert signals == [signal.SIGINT]


def test_a_worker_is_listed_for_a_lease_and_again_when_it_is_back(bench, queue):
    bench.submit()
    attempt = (slot := bench.slot()).take()
    assert 0 < queue.connection.ttl(slot.key) <= SETTINGS.job_lease_seconds
    queue.connection.delete(slot.key)
    assert Worker.all(queue.connection) == []
    slot.last_cleaned_at = None
    slot.renew(attempt, None, 0)
    assert [worker.queue_names() for worker in Worker.all(queue.connection)] == [["pnlsca"]]


@pytest.mark.slow
def test_a_job_is_not_lost_between_the_queue_and_its_worker(empty_redis, queue, tmp_path, monkeypatch):
    with bench_for(
        empty_redis.url, tmp_path, monkeypatch, SETTINGS.model_copy(update={"job_lease_seconds": 1})
    ) as bench:
        job = bench.submit()
        Queue.dequeue_any([queue], None, queue.connection, serializer="json")  # and here the worker dies
        attempt = until(bench.slot().take, "the job", 30)
        assert (attempt.id, attempt.attempts) == (job, 1)


def test_a_death_during_upkeep_does_not_hold_up_the_next(bench, queue):
    locks = (queue.started_job_registry.cleanup_lock_key, queue.registry_cleaning_key)
    for lock in locks:
        queue.connection.set(lock, 1, ex=300)
    bench.scheduler.recover(())
    assert all(queue.connection.ttl(lock) <= SETTINGS.chore_seconds for lock in locks)


def test_nothing_that_redis_names_is_imported(bench, queue, tmp_path, monkeypatch):
    (tmp_path / "named_by_redis.py").write_text(f"open({str(tmp_path / 'imported')!r}, 'w').close()")
    monkeypatch.syspath_prepend(tmp_path)
    job = bench.submit()
    names = dict.fromkeys(("failure_callback_name", "success_callback_name"), "named_by_redis.call")
    queue.connection.hset(f"rq:job:{job}", mapping=names)
    bench.slot("dead").take()
    bench.scheduler.recover({"dead"})
    slot = bench.slot()
    assert slot.end(slot.take(), bench.success)
    assert not (tmp_path / "imported").exists()


def test_redis_holds_json_and_in_the_end_nothing_of_a_job(bench, queue):
    redis, done, running, slot = queue.connection, bench.run("key"), bench.submit(), bench.slot()
    attempt, waiting, cancelled = slot.take(), bench.submit(), bench.submit()
    bench.ledger.cancel(cancelled)
    assert json.loads(zlib.decompress(redis.hget(f"rq:job:{waiting}", "data"))) == ["pnlsca.job", None, [waiting], {}]
    assert json.loads(redis.get(f"pnlsca:job:{waiting}"))["status"] == "queued"
    for job in (done, running, waiting, cancelled):
        bench.ledger.erase(job)
    assert not slot.end(attempt, bench.success)
    lasting = {key.decode() for key in redis.scan_iter() if not key.startswith(b"rq:worker")}
    assert lasting == {"pnlsca:version", "pnlsca:upkeep", "rq:queues"}
