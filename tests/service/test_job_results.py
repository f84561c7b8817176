"""What a finished job gives: parts of its result, further results, and an end to its events."""

import asyncio
import io
import json
from types import SimpleNamespace

import httpx
import numpy as np
import pytest
import soundfile

from service.api import replies
from service.api.app import describe_api
from service.api.middleware import Envelope
from service.operations.problems import store_unavailable
from tests.service.calls import clipped_take, encode, post, problem, reach, submit

pytestmark = pytest.mark.slow


@pytest.fixture
def finished(http):
    jobs = []

    def finished(audio, **fields):
        jobs.append(submit(http, audio, **fields))
        return jobs[-1], reach(http, jobs[-1])

    yield finished
    for job in jobs:
        http.delete(job)


def test_a_download_can_be_resumed(http, mix, finished):
    x, rate = soundfile.read(io.BytesIO(mix))
    job, _ = finished(encode(np.tile(x, (3, 1)), rate), task="linearize", params={})
    whole = http.get(f"{job}/result")
    size, tag = len(whole.content), whole.headers["etag"]
    assert size > 1.5 * replies._CHUNK_BYTES and whole.headers["accept-ranges"] == "bytes"
    spans = {
        "0-0": (0, 1),
        "7-": (7, size),
        "-100": (size - 100, size),
        "5-1200000": (5, 1_200_001),
        "9-99999999": (9, size),
    }
    for asked, (start, stop) in spans.items():
        part = http.get(f"{job}/result", headers={"Range": f"bytes={asked}", "If-Range": tag})
        assert (part.status_code, part.headers["content-range"]) == (206, f"bytes {start}-{stop - 1}/{size}")
        assert part.content == whole.content[start:stop]
    for ignored in ({"Range": "bytes=5-2"}, {"Range": "bytes=0-1,4-5"}, {"Range": "bytes=4-", "If-Range": '"other"'}):
        assert http.get(f"{job}/result", headers=ignored).content == whole.content
    beyond = http.get(f"{job}/result", headers={"Range": f"bytes={size}-"})
    problem(beyond, 416, "range_not_satisfiable")
    assert beyond.headers["content-range"] == f"bytes */{size}"


def test_head_and_conditions_send_no_file(http, finished):
    job, _ = finished(clipped_take(), task="linearize", params={})
    whole, head = http.get(f"{job}/result"), http.head(f"{job}/result")
    assert (head.status_code, head.content, int(head.headers["content-length"])) == (200, b"", len(whole.content))
    for name in ("etag", "content-type", "content-disposition", "pnlsca-verdict"):
        assert head.headers[name] == whole.headers[name]
    tag = whole.headers["etag"]
    for name, value, status in [
        ("If-None-Match", f'"a", W/{tag}', 304), ("If-None-Match", "*", 304), ("If-None-Match", '"a"', 200),
        ("If-Match", f'"a", {tag}', 200), ("If-Match", "*", 200), ("If-Match", f"W/{tag}", 412),
    ]:  # fmt: skip
        assert http.get(f"{job}/result", headers={name: value}).status_code == status, (name, value)
    problem(http.get(f"{job}/result", headers={"If-Match": '"a"', "Range": "bytes=0-9"}), 412, "precondition_failed")


def test_an_event_source_is_told_to_come_back_while_the_store_is_down():
    def find(*_):
        raise store_unavailable("The store")

    app = describe_api()
    app.add_middleware(Envelope)
    app.state.runtime = SimpleNamespace(settings=SimpleNamespace(api_keys=()), ledger=SimpleNamespace(find=find))

    async def ask(accept):
        async with httpx.AsyncClient(transport=httpx.ASGITransport(app), base_url="http://test") as http:
            return await http.get(f"/v1/jobs/{'0' * 32}/events", headers={"Accept": accept})

    reply = asyncio.run(ask("text/event-stream"))
    assert (reply.status_code, reply.text) == (200, "retry: 2000\n\n")
    assert reply.headers["content-type"].startswith("text/event-stream")
    problem(asyncio.run(ask("*/*")), 503, "store_unavailable")


@pytest.mark.parametrize(
    ("task", "also"), [("inspect", "linearize"), ("linearize", "inspect"), ("identify", "inspect")]
)
def test_a_job_that_inspects_holds_the_verdict(http, finished, task, also):
    params = {} if task == "identify" else {"output_bits": 16}
    job, state = finished(clipped_take(), task=task, also=also, params=params)
    report = http.get(f"{job}/result?task=inspect").json()
    assert report == post(http, "inspect", clipped_take(), {}).json()
    assert (state["verdict"], state["summary"], state["also"]) == ("damaged", report["summary"], [also])
    assert "ignored_params" not in [warning["code"] for warning in state["warnings"]]
    if params:
        assert (
            http.get(f"{job}/result?task=linearize").content == post(http, "linearize", clipped_take(), params).content
        )
    if task == "inspect":
        assert "no figure" in problem(http.get(f"{job}/figure"), 404, "not_found")


def test_a_store_that_fails_at_the_first_read_does_so_before_the_reply_starts():
    class Down(io.BytesIO):
        def read(self, _):
            raise ConnectionError

    with pytest.raises(ConnectionError):
        replies.file_reply(file := Down(), 1 << 30, "audio/wav", {})
    assert file.closed


def test_an_event_source_that_has_seen_the_end_is_told_to_stop(http, mix, finished):
    job, _ = finished(mix)
    event = dict(line.split(": ", 1) for line in http.get(f"{job}/events").text.strip().splitlines())
    assert json.loads(event["data"])["status"] == "succeeded"
    assert http.get(f"{job}/events", headers={"Last-Event-ID": event["id"]}).status_code == 204


def test_one_upload_gives_what_the_three_routes_give(http, mix, finished):
    params = {"channels": [1, 0], "output_format": "flac"}
    job, state = finished(mix, params=params, also="separate, linearize")
    assert (state["also"], state["warnings"]) == (["linearize", "separate"], [])
    assert http.get(f"{job}/result").content == post(http, "identify", mix, {"channels": [1, 0]}).content
    for task in state["also"]:
        stored, direct = http.get(f"{job}/result?task={task}"), post(http, task, mix, params)
        assert stored.content == direct.content and stored.content.startswith(b"fLaC")
        for name in ("content-type", "content-disposition", "pnlsca-peak", "pnlsca-gain"):
            assert stored.headers[name] == direct.headers[name]
    assert (direct.headers["content-type"], direct.headers["content-disposition"][-6:]) == ("audio/flac", '.flac"')
    problem(post(http, "jobs", mix, task="separate", also="linearize"), 422, "invalid_task")


def test_a_further_task_that_is_refused_is_a_warning(http, mix, finished):
    job, state = finished(mix, params={"channels": [0]}, also="linearize,separate")
    assert (state["also"], state["warnings"][-1]["code"]) == (["linearize"], "mono_audio")
    problem(http.get(f"{job}/result?task=separate"), 404, "not_found")


def test_a_job_tells_the_peak_and_the_gain(http, mix, finished):
    peak = np.abs(soundfile.read(io.BytesIO(post(http, "linearize", mix, {}).content))[0]).max()
    _, state = finished(mix, task="linearize", params={"output_bits": 24})
    assert (state["peak"], state["gain"]) == (peak, pytest.approx(1 / peak))
