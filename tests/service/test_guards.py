"""Limits, overload, crashes and shutdown, on a server that is set up to meet them soon."""

import signal
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import psutil
import pytest

from benchmarks.deployment import PATIENCE, Deployment, client, is_alive, send, until
from tests.service.calls import begin_request, encode, form, post, problem, reach, status_of, submit

pytestmark = pytest.mark.slow

MAX_BYTES = 2_000_000
WAITING = 'pnlsca_queue_depth{lane="direct"}'


@pytest.fixture(scope="module")
def tight(tmp_path_factory):
    limits = {"max_upload_bytes": MAX_BYTES, "max_samples": 1_000_000, "max_waiting_requests": 1}
    settings = {"workers": 1, "log_level": "debug", "drain_seconds": PATIENCE, "worker_memory_bytes": 1 << 30}
    with Deployment(tmp_path_factory.mktemp("tight"), **settings, **limits) as running:
        yield running


@pytest.fixture
def http(tight):
    with client(tight.api.url) as http:
        yield http


@pytest.fixture
def later(http, mix):
    """Starts an identify request under an id, and returns the future of its reply."""
    with ThreadPoolExecutor() as threads:
        yield lambda name: threads.submit(post, http, "identify", mix, headers={"X-Request-ID": name})


def test_an_upload_of_unknown_length_is_refused_at_the_limit(tight):
    body = form(bytes(MAX_BYTES))
    chunk = b"%x\r\n%s\r\n" % (len(body), body)  # and no last chunk: the reply must not wait for the end
    with begin_request(tight.api.url, "identify", {"Transfer-Encoding": "chunked"}, chunk) as connection:
        assert status_of(connection) == 413
    assert not tight.files()


def test_a_small_file_that_decodes_past_the_limit_is_refused(http):
    bomb = encode(np.zeros((4_000_000, 2), np.int16), 48000, "FLAC")
    assert len(bomb) < 100_000
    problem(post(http, "identify", bomb), 413, "audio_too_long")


def test_a_busy_service_queues_a_few_refuses_more_and_stays_alive(tight, http, mix, later):
    with tight.api.frozen("direct"):
        replies = [later("running"), later("waiting")]
        until(lambda: tight.api.metric(WAITING) == 1, "a request to wait")
        problem(post(http, "identify", mix), 429, "queue_full")
        assert [http.get("/healthz").status_code, http.get("/readyz").status_code] == [200, 200]
    assert [reply.result().status_code for reply in replies] == [200, 200]


def test_a_crash_fails_only_its_own_request(tight, later):
    with tight.api.frozen("direct"):
        first = later("crashing")
        worker = tight.api.worker_of("crashing")
        second = later("behind")
        until(lambda: tight.api.metric(WAITING) == 1, "a request to wait")
        send(worker, signal.SIGKILL)
    problem(first.result(), 503, "worker_crashed")
    assert second.result().status_code == 200


def test_the_death_of_an_idle_worker_fails_nothing(tight, http, mix):
    [worker] = until(lambda: tight.api.workers("direct"), "a worker")
    send(worker, signal.SIGKILL)
    until(lambda: set(tight.api.workers("direct")) - {worker}, "another worker")
    assert post(http, "identify", mix).status_code == 200


def test_work_is_dropped_when_the_caller_hangs_up(tight, http, mix):
    headers = {"Content-Length": len(form(mix)), "X-Request-ID": "impatient"}
    with tight.api.frozen("direct"):
        with begin_request(tight.api.url, "identify", headers, form(mix)):
            worker = tight.api.worker_of("impatient")
        until(lambda: not is_alive(worker), "the worker to be killed")
    with begin_request(tight.api.url, "jobs", headers, form(mix)[:1000]):
        until(lambda: [line for line in tight.api.events("request") if line["status"] == 499], "the log")
    until(lambda: [line["status"] for line in tight.api.events("request")].count(499) == 2, "the log")
    assert not tight.files()
    assert post(http, "identify", mix).status_code == 200


@pytest.mark.skipif(not psutil.LINUX, reason="only Linux can limit another process")
def test_a_full_disk_is_told_and_corrupts_nothing(tight, http, mix):
    def limit_files(pid, size):
        psutil.Process(pid).rlimit(psutil.RLIMIT_FSIZE, (size, psutil.RLIM_INFINITY))

    earlier = submit(http, mix)
    reach(http, earlier)
    for pid, route in ((tight.api.popen.pid, "jobs"), (tight.api.workers("direct")[0], "separate")):
        limit_files(pid, len(mix) // 2)
        try:
            problem(post(http, route, mix), 503, "storage_full")
        finally:
            limit_files(pid, psutil.RLIM_INFINITY)
    assert len(http.get("/v1/jobs").json()["jobs"]) == 1
    assert http.get(f"{earlier}/result").content == post(http, "identify", mix).content
    http.delete(earlier)
    assert not tight.files()


def test_sigterm_lets_running_work_finish(tight, http, mix, later):
    """The last test of this server."""
    with tight.api.frozen("direct"), tight.api.frozen("jobs"):
        reply, job = later("request"), submit(http, mix, headers={"X-Request-ID": "job"})
        tight.api.worker_of("request")
        tight.api.worker_of("job")
        with http.stream("GET", f"{job}/events") as events:
            for process in tight.api.family():  # as a service manager does
                process.terminate()
            assert b'"running"' in events.read()
    assert reply.result().status_code == 200
    assert tight.api.popen.wait(PATIENCE) == 0
    assert job.rpartition("/")[2] in [line["job"] for line in tight.api.events("job succeeded")]
    assert not list((tight.folder / "data/scratch").iterdir())
