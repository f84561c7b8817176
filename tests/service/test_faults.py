"""Jobs, webhooks and streams when workers, servers and Redis die."""

import signal

import pytest
import rq
from rq.command import send_stop_job_command

from benchmarks.deployment import PATIENCE, Deployment, client, is_alive, send, until
from benchmarks.receiver import HANG, SECRET, Receiver
from tests.service.calls import backends, needs_redis, post, problem, reach, submit
from tests.service.live.streaming import END, SECONDS_LIVE, connect, last_word, refusal

pytestmark = pytest.mark.slow
one_backend = pytest.mark.parametrize("deployment", ["sqlite"], indirect=True)


@pytest.fixture(scope="module")
def receiver():
    with Receiver() as receiver:
        yield receiver


@pytest.fixture(scope="module", params=backends("sqlite", "redis"))
def deployment(request, tmp_path_factory, receiver):
    settings = {"workers": 2, "log_level": "debug", "job_max_attempts": 2, "drain_seconds": 1}
    settings |= {"webhook_hosts": receiver.host, "webhook_secret": SECRET, "webhook_timeout_seconds": 2}
    settings |= {"max_live_streams": 2}
    with Deployment(tmp_path_factory.mktemp("faults"), request.param, **settings) as running:
        yield running


@pytest.fixture
def http(deployment):
    with client(deployment.api.url) as http:
        yield http


@pytest.fixture
def expected(http, mix):
    return post(http, "identify", mix).content


def named(request_id):
    return {"X-Request-ID": request_id}


def test_a_job_outlives_its_worker(deployment, http, mix, expected):
    [runner] = deployment.runners
    crashes = 'pnlsca_worker_restarts_total{lane="jobs",reason="crashed"}'
    before = runner.metric(crashes)
    with runner.frozen("jobs"):
        job = submit(http, mix, headers=named("once"))
        send(runner.worker_of("once"), signal.SIGKILL)
    assert reach(http, job)["attempts"] == 2
    assert http.get(f"{job}/result").content == expected
    assert runner.metric(crashes) == before + 1


def test_a_job_whose_worker_always_dies_fails_in_the_end(deployment, http, mix):
    [runner] = deployment.runners
    with runner.frozen("jobs"):
        job = submit(http, mix, headers=named("always"))
        for attempt in (1, 2):
            send(runner.worker_of("always", attempt), signal.SIGKILL)
        failed = reach(http, job, "failed")
    assert (failed["attempts"], failed["error"]["code"]) == (2, "too_many_attempts")
    problem(http.get(f"{job}/result"), 422, "too_many_attempts")


def test_jobs_and_webhooks_outlive_every_process_and_no_worker_does(deployment, http, mix, expected, receiver):
    [runner] = deployment.runners
    receiver.reset(HANG)
    done = submit(http, mix, webhook_url=receiver.url)
    reach(http, done)
    until(lambda: receiver.calls, "a delivery to be under way")
    processes = {deployment.api, runner}
    with runner.frozen("jobs"):
        jobs = [submit(http, mix, headers=named(f"kill-{i}"), webhook_url=receiver.url) for i in range(4)]
        runner.worker_of("kill-1")  # so a receiver that hangs holds up no job
        family = [each.pid for process in processes for each in process.family()]
        cancelled = http.post(f"{jobs.pop()}/cancel").json()
        for process in processes:
            process.kill()
    until(lambda: not any(map(is_alive, family)), "the workers to end")
    [cut_off, *_] = receiver.reset(204)
    for process in processes:
        process.start()
    deployment.api.wait_ready()
    assert [reach(http, job)["attempts"] for job in jobs] == [2, 2, 1]
    assert [http.get(f"{job}/result").content for job in (done, *jobs)] == [expected] * 4
    until(lambda: not [path for path in deployment.files() if "scratch" in path.parts], "the temporary files to go")
    ended = [done, *jobs, f"/v1/jobs/{cancelled['id']}"]
    until(lambda: all(http.get(job).json()["webhook"]["status"] == "delivered" for job in ended), "the webhooks")
    heard = {call.id: call.job() for call in receiver.calls}
    assert sorted(heard.values(), key=lambda job: job["id"]) == [
        {name: value for name, value in http.get(job).json().items() if name != "webhook"} for job in ended
    ]
    assert heard[cut_off.id] == cut_off.job()
    assert not [process for process in processes if "token" in process.log.read_text()]


@one_backend
def test_a_webhook_to_a_port_that_is_not_listed_is_refused(http, mix):
    with Receiver() as other:
        assert "PNLSCA_WEBHOOK_HOSTS" in problem(
            post(http, "jobs", mix, webhook_url=other.url), 422, "webhook_not_allowed"
        )


@one_backend
def test_streams_are_limited_and_each_has_a_worker_of_its_own(deployment):
    api = deployment.api
    with connect(api.url) as first:
        [worker] = api.workers("live")
        with connect(api.url) as second:
            assert "limit of 2" in refusal(api.url, 429, "too_many_streams")
            send(worker, signal.SIGKILL)
            assert last_word(first, 1011)["code"] == "worker_crashed"
            with connect(api.url):
                second.send(bytes(640))
                second.send(END)
                assert last_word(second, 1000) == {"type": "end", "frames": 320}
    until(lambda: not api.workers("live"), "the workers to end with their streams")


def test_a_shutdown_queues_a_job_again_and_returns_the_sound_that_a_stream_holds(deployment, http, mix, expected):
    [runner], seconds = deployment.runners, deployment.api.metric(SECONDS_LIVE)
    with runner.frozen("jobs"), connect(deployment.api.url) as stream:
        stream.send(bytes(2 * 16_000))
        until(lambda: deployment.api.metric(SECONDS_LIVE) > seconds + 0.99, "the sound to arrive")
        job = submit(http, mix, headers=named("drain"))
        runner.worker_of("drain")
        family = [each.pid for each in runner.family()]
        runner.popen.terminate()
        if runner is deployment.api:
            assert last_word(stream, 1012).items() >= {"code": "shutting_down", "frames": 16_000}.items()
        assert runner.popen.wait(PATIENCE) == 0
        until(lambda: not any(map(is_alive, family)), "the workers to end")
    runner.start()
    runner.wait_ready()
    assert reach(http, job)["attempts"] == 1
    assert http.get(f"{job}/result").content == expected


@needs_redis
@pytest.mark.parametrize("deployment", ["redis"], indirect=True)
def test_redis_down_means_503_and_recovery_without_a_restart(deployment, http, mix, expected):
    [runner] = deployment.runners
    with runner.frozen("jobs"):
        job = submit(http, mix, headers=named("outage"))
        runner.worker_of("outage")
        deployment.redis.kill()
    for reply in (post(http, "jobs", mix), http.get(job), http.get("/v1/jobs"), http.get("/readyz")):
        problem(reply, 503, "store_unavailable")
    assert [http.get("/healthz").status_code, http.get("/metrics").status_code] == [200, 200]
    assert post(http, "identify", mix).content == expected
    deployment.redis.start()
    deployment.api.wait_ready()
    for each in (job, submit(http, mix)):
        reach(http, each)
        assert http.get(f"{each}/result").content == expected
    listed = [worker.pid for worker in rq.Worker.all(deployment.redis.client())]
    assert listed.count(runner.popen.pid) == 2  # a runner that was killed earlier is listed until its lease ends
    with runner.frozen("jobs"):  # RQ's commands reach the workers again
        job = submit(http, mix, headers=named("stopped"))
        worker = runner.worker_of("stopped")
        until(lambda: len(deployment.redis.client().pubsub_channels()) == 2, "the workers to listen")
        send_stop_job_command(deployment.redis.client(), job.rpartition("/")[2], serializer="json")
        reach(http, job, "cancelled")
        assert not is_alive(worker)
