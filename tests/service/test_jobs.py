"""How jobs behave, the same on every back end."""

import json
from concurrent.futures import ThreadPoolExecutor
from datetime import datetime, timedelta

import pytest

from benchmarks.deployment import Deployment, client, is_alive, until
from tests.service.calls import KEY, OTHER_KEY, PAPER, backends, clipped_take, post, problem, reach, submit

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module", params=backends("sqlite", "s3"))
def deployment(request, tmp_path_factory):
    if request.param == "sqlite":
        yield request.getfixturevalue("service")
        return
    settings = {"workers": 1, "log_level": "debug", "api_keys": f"{KEY},{OTHER_KEY}", "max_queued_jobs": 3}
    with Deployment(tmp_path_factory.mktemp("scaled"), request.param, **settings) as running:
        yield running


@pytest.fixture
def http(deployment):
    """Each test begins with no jobs, and with a worker that is about to be killed for none."""

    def erase_all():
        for job in http.get("/v1/jobs?limit=200").json()["jobs"]:
            http.delete(f"/v1/jobs/{job['id']}")
        until(lambda: deployment.runners[0].metric('pnlsca_busy_workers{lane="jobs"}') == 0, "an idle worker")

    with client(deployment.api.url, KEY) as http:
        erase_all()
        yield http
        erase_all()


@pytest.mark.parametrize("task", ["identify", "linearize", "separate"])
def test_a_job_returns_what_the_direct_route_does(http, mix, task):
    params = {"neighbors": 9}
    accepted = post(http, "jobs", mix, params, **{} if task == "identify" else {"task": task})
    assert (accepted.status_code, accepted.json()["task"], accepted.json()["status"]) == (202, task, "queued")
    job = accepted.headers["location"]
    assert job == f"/v1/jobs/{accepted.json()['id']}"
    done = reach(http, job)
    assert (done["progress"], done["attempts"], "restored_share" in done) == (1, 1, task != "identify")
    assert "neighbors" in done["warnings"][0]["message"]
    assert datetime.fromisoformat(done["expires_at"]) - datetime.fromisoformat(done["finished_at"]) == timedelta(1)
    result, direct = http.get(f"{job}/result"), post(http, task, mix, params)
    assert result.content == direct.content
    for name in ("content-type", "pnlsca-warnings", "pnlsca-restored-share"):
        assert result.headers.get(name) == direct.headers.get(name)


def test_a_job_takes_a_calibration(http, mix):
    calibration = post(http, "identify", mix, {}).text
    job = submit(http, mix, params={}, task="linearize", calibration=calibration)
    reach(http, job)
    assert http.get(f"{job}/result").content == post(http, "linearize", mix, {}, calibration=calibration).content


def test_a_failed_job_returns_the_direct_routes_problem(http):
    junk = b"plain words" * 99
    job = submit(http, junk)
    failed = reach(http, job, "failed")
    assert (failed["error"]["code"], failed["attempts"]) == ("not_audio", 1)
    detail = problem(post(http, "identify", junk), 415, "not_audio")
    assert problem(http.get(f"{job}/result"), 415, "not_audio") == detail


def test_the_list_takes_a_status_and_the_metrics_count_sound_and_verdicts(deployment, http):
    names = ['pnlsca_sound_seconds_total{task="inspect"}', 'pnlsca_verdicts_total{task="inspect",verdict="damaged"}']
    before = [deployment.runners[0].metric(name) for name in names]
    jobs = {"succeeded": submit(http, clipped_take(), params={}, task="inspect"), "failed": submit(http, b"text")}
    ended = {status: [reach(http, job, status)] for status, job in jobs.items()} | {"queued": []}
    assert {status: http.get("/v1/jobs", params={"status": status}).json()["jobs"] for status in ended} == ended
    assert "'cancelled'" in problem(http.get("/v1/jobs?status=done"), 422, "invalid_request")
    assert [deployment.runners[0].metric(name) for name in names] == pytest.approx([before[0] + 2, before[1] + 1])


def test_a_count_has_its_series_before_its_first_event(http):
    series = (
        'jobs_finished_total{status="cancelled"}',
        'webhook_attempts_total{result="failed"} 0',
        'verdict="unsure"',
    )
    text = http.get("/metrics").text
    assert [name for name in series if name not in text] == []


def test_bad_params_or_task_make_no_job(http, mix):
    problem(post(http, "jobs", mix, {"n_sources": -1}), 422, "invalid_param")
    assert "separate" in problem(post(http, "jobs", mix, task="split"), 422, "invalid_task")
    assert http.get("/v1/jobs").json() == {"jobs": []}


def test_events_follow_a_job_to_its_end(deployment, http, mix):
    with client(deployment.api.url, KEY) as listener:
        with deployment.runners[0].frozen("jobs"):
            job = submit(http, mix)
            reply = listener.send(listener.build_request("GET", f"{job}/events"), stream=True)
            events = (json.loads(line[5:]) for line in reply.iter_lines() if line.startswith("data:"))
            next(event for event in events if event["status"] == "running")
        rest = list(events)
    assert reply.headers["content-type"].startswith("text/event-stream")
    assert rest[-1] == reach(http, job)
    assert [event["progress"] for event in rest] == sorted(event["progress"] for event in rest)


def test_the_figure_is_drawn_once(deployment, http, mix):
    job = submit(http, mix)
    reach(http, job)
    figure = http.get(f"{job}/figure")
    assert (figure.headers["content-type"], figure.content[:4]) == ("image/png", b"\x89PNG")
    with deployment.api.frozen("direct"):
        assert http.get(f"{job}/figure").content == figure.content


def test_cancelling_stops_the_work(deployment, http, mix):
    with deployment.runners[0].frozen("jobs") as [worker]:
        running, queued = submit(http, mix), submit(http, mix)
        reach(http, running, "running")
        for part in ("result", "figure"):
            problem(http.get(f"{running}/{part}"), 409, "job_not_ready")
        for job in (queued, running):
            assert http.post(f"{job}/cancel").json()["status"] == "cancelled"
        until(lambda: not is_alive(worker), "the worker to be killed")
    later = submit(http, mix)
    reach(http, later)
    assert http.post(f"{later}/cancel").json()["status"] == "succeeded"
    assert http.get(queued).json()["attempts"] == 0
    problem(http.get(f"{running}/result"), 409, "job_cancelled")


def test_erasing_stops_the_work_and_leaves_nothing(deployment, http, mix):
    with deployment.runners[0].frozen("jobs") as [worker]:
        job = submit(http, mix)
        reach(http, job, "running")
        assert http.delete(job).status_code == 204
        until(lambda: not is_alive(worker), "the worker to be killed")
    problem(http.get(job), 404, "job_not_found")
    problem(http.delete(job), 404, "job_not_found")
    until(lambda: not deployment.files(), "the files to go")


def test_a_retried_submit_returns_the_same_job(http, mix):
    key = {"Idempotency-Key": "order 66"}
    with ThreadPoolExecutor(4) as threads:
        [job] = set(threads.map(lambda _: submit(http, mix, headers=key), range(4)))
    reach(http, job)
    assert submit(http, mix, params=dict(reversed(PAPER.items())), headers=key) == job
    for other in ({"audio": mix[:-1] + b"?"}, {"audio": mix, "params": {}}, {"audio": mix, "task": "separate"}):
        problem(post(http, "jobs", headers=key, **other), 422, "idempotency_key_reused")
    assert len(http.get("/v1/jobs").json()["jobs"]) == 1
    http.delete(job)
    assert submit(http, mix, headers=key) != job


def test_a_key_sees_only_its_own_jobs(deployment, http, mix):
    key = {"Idempotency-Key": "both use it"}
    job = submit(http, mix, headers=key)
    with client(deployment.api.url, OTHER_KEY) as other:
        replies = [other.get(job + part) for part in ("", "/result", "/events", "/figure")]
        for reply in (*replies, other.post(f"{job}/cancel"), other.delete(job)):
            problem(reply, 404, "job_not_found")
        assert other.get("/v1/jobs").json() == {"jobs": []}
        theirs = submit(other, mix, headers=key)
        assert theirs != job
        reach(other, theirs)
        other.delete(theirs)
    reach(http, job)


def test_jobs_are_listed_in_pages_newest_first(http, mix):
    ids = [reach(http, submit(http, mix))["id"] for _ in range(3)]
    first = http.get("/v1/jobs?limit=2").json()
    http.delete(f"/v1/jobs/{ids[1]}")  # the job that the cursor came from
    last = http.get("/v1/jobs", params={"limit": 2, "cursor": first["next_cursor"]}).json()
    assert [job["id"] for job in first["jobs"] + last["jobs"]] == ids[::-1]
    assert "next_cursor" not in last
    assert "'cursor'" in problem(http.get("/v1/jobs?cursor=' OR 1"), 422, "invalid_request")


def test_a_full_queue_refuses_jobs_and_holds_up_no_direct_request(deployment, http, mix):
    key = {"Idempotency-Key": "the last one in"}
    with deployment.runners[0].frozen("jobs"):
        reach(http, submit(http, mix), "running")
        jobs = [submit(http, mix), submit(http, mix), submit(http, mix, headers=key)]
        problem(post(http, "jobs", mix), 429, "queue_full")
        problem(post(http, "jobs", mix, headers={"Idempotency-Key": "new"}), 429, "queue_full")
        assert submit(http, mix, headers=key) == jobs[-1]
        assert deployment.api.metric('pnlsca_queue_depth{lane="jobs"}') == 3
        assert post(http, "identify", mix).status_code == 200
    starts = [reach(http, job)["started_at"] for job in jobs]
    assert starts == sorted(starts, key=datetime.fromisoformat)


def test_another_api_process_knows_the_same_jobs(deployment, http, mix):
    key = {"Idempotency-Key": "sent to both"}
    job = submit(http, mix, headers=key)
    done = reach(http, job)
    second = deployment.add("serve")
    try:
        with client(second.url, KEY) as other:
            assert (submit(other, mix, headers=key), other.get(job).json()) == (job, done)
            assert other.get(f"{job}/result").content == http.get(f"{job}/result").content
    finally:
        second.kill()


@pytest.mark.parametrize("deployment", backends("s3"), indirect=True)
def test_s3_down_means_503_and_recovery_without_a_restart(deployment, http, mix):
    deployment.s3.kill()
    try:
        for reply in (post(http, "jobs", mix), http.get("/readyz")):
            assert "S3" in problem(reply, 503, "store_unavailable")
    finally:
        deployment.s3.start()
    assert http.get("/v1/jobs").json() == {"jobs": []}
    reach(http, submit(http, mix))
