"""Jobs when workers, servers and Redis die."""

import signal

import pytest
import rq
from rq.command import send_stop_job_command

from benchmarks.deployment import PATIENCE, Deployment, client, is_alive, send, until
from tests.service.calls import backends, needs_redis, post, problem, reach, submit


@pytest.fixture(scope="module", params=backends("sqlite", "redis"))
def deployment(request, tmp_path_factory):
    settings = {"workers": 2, "log_level": "debug", "job_max_attempts": 2, "drain_seconds": 1}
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


def test_jobs_outlive_every_process_and_no_worker_outlives_its_server(deployment, http, mix, expected):
    [runner] = deployment.runners
    done = submit(http, mix)
    reach(http, done)
    processes = {deployment.api, runner}
    with runner.frozen("jobs"):
        jobs = [submit(http, mix, headers=named(f"kill-{i}")) for i in range(3)]
        runner.worker_of("kill-1")
        family = [each.pid for process in processes for each in process.family()]
        for process in processes:
            process.kill()
    until(lambda: not any(map(is_alive, family)), "the workers to end")
    for process in processes:
        process.start()
    deployment.api.wait_ready()
    assert [reach(http, job)["attempts"] for job in jobs] == [2, 2, 1]
    assert [http.get(f"{job}/result").content for job in (done, *jobs)] == [expected] * 4
    until(lambda: not [path for path in deployment.files() if "scratch" in path.parts], "the temporary files to go")


def test_a_job_that_outlasts_the_drain_goes_back_to_the_queue(deployment, http, mix, expected):
    [runner] = deployment.runners
    with runner.frozen("jobs"):
        job = submit(http, mix, headers=named("drain"))
        runner.worker_of("drain")
        family = [each.pid for each in runner.family()]
        runner.popen.terminate()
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
