"""The direct routes, on a real server."""

import codecs
import io
import json
import re

import numpy as np
import pytest
import soundfile

import pnlcore
from benchmarks.deployment import client, until
from service.api.schemas.inspection import Inspection
from service.api.schemas.result import Identification
from tests.service.calls import KEY, PAPER, begin_request, clipped_take, encode, form, post, problem, status_of

pytestmark = pytest.mark.slow


def read(wav):
    return soundfile.read(io.BytesIO(wav), dtype="float32")


@pytest.mark.parametrize("params", [{}, PAPER, {"zone_details": True}, PAPER | {"mixture": "general"}], ids=str)
def test_identify_gives_the_librarys_result_and_every_field_is_described(http, mix, params):
    reply = post(http, "identify", mix, params)
    result = reply.json()
    assert result["n_sources"] == 3
    expected = pnlcore.identify(*read(mix), **params).to_dict()
    assert [zone["start"] for zone in result["zones"]] == [zone["start"] for zone in expected["zones"]]
    assert Identification.model_validate_json(reply.content, strict=True).model_dump(exclude_unset=True) == result


@pytest.mark.parametrize(("task", "channels"), [("linearize", 2), ("separate", 3)])
def test_audio_comes_back_as_float_wav(http, mix, task, channels):
    reply = post(http, task, mix, {})
    info, sent = soundfile.info(io.BytesIO(reply.content)), soundfile.info(io.BytesIO(mix))
    assert reply.headers["content-type"] == "audio/wav"
    assert (info.subtype, info.channels, info.frames, info.samplerate) == ("FLOAT", channels, sent.frames, 16000)


def test_warnings_and_the_restored_share_travel_in_headers(http, mix):
    samples, rate = read(mix)
    rail = np.quantile(np.abs(samples), 0.99)
    reply = post(http, "linearize", encode(np.clip(samples, -rail, rail), rate), {"neighbors": 9})
    assert {"ignored_params", "clipped_samples"} <= set(reply.headers["pnlsca-warnings"].split(","))
    assert float(reply.headers["pnlsca-restored-share"]) == pytest.approx(0.01, rel=0.3)


TEXT = json.dumps(PAPER | {"curve_points": 7})


@pytest.mark.parametrize(
    "part",
    [
        (None, TEXT),
        (None, TEXT, "application/json"),
        ("p.json", TEXT.encode()),
        ("p.json", codecs.BOM_UTF8 + TEXT.encode()),
        (None, TEXT.encode("utf-16")),
    ],
    ids=["text", "json part", "file", "file with mark", "utf-16"],
)
def test_params_are_read_in_every_form(http, mix, part):
    result = http.post("/v1/identify", files={"params": part, "audio": ("mix.wav", mix)}).json()
    assert len(result["clusters"][0]["curves"][0]["x"]) == 7


def test_channel_files_under_any_name_give_the_same_result(http, mix):
    samples, rate = read(mix)
    names = ["левый 左.mp3", '../"a";\n.txt']
    files = [("audio", (name, encode(samples[:, i], rate), "text/html")) for i, name in enumerate(names)]
    reply = http.post("/v1/identify", files=files, data={"params": json.dumps(PAPER)})
    assert reply.json() == post(http, "identify", mix).json()


@pytest.mark.parametrize("name", [None, "rig.json"], ids=["text", "file"])
def test_a_calibration_of_megabytes_is_applied(http, mix, name):
    calibration = post(http, "identify", mix, {}).content + b" " * 3_000_000
    reply = http.post("/v1/linearize", files={"audio": ("mix.wav", mix), "calibration": (name, calibration)})
    np.testing.assert_allclose(read(reply.content)[0], read(post(http, "linearize", mix, {}).content)[0], atol=1e-6)


def test_fields_left_blank_count_as_absent(http, mix):
    reply = http.post("/v1/linearize", files={"audio": ("mix.wav", mix)}, data={"params": "", "calibration": ""})
    assert reply.content == post(http, "linearize", mix, {}).content


MIX = object()


@pytest.mark.parametrize(
    ("parts", "status", "code", "words"),
    [
        ([("audio", ("a", b"plain words" * 99))], 415, "not_audio", ""),
        ([("audio", (None, "mix.wav"))], 415, "not_audio", "put @ first"),
        ([("audio", ("a", b""))], 422, "empty_audio", ""),
        ([("params", (None, "{}"))], 422, "missing_audio", "audio=@"),
        ([("file", ("a", b"x"))], 422, "unknown_field", "'file'"),
        ([MIX, ("n_sources", (None, "3"))], 422, "unknown_field", "JSON of the form field 'params'"),
        ([MIX, ("task", (None, "separate"))], 422, "unknown_field", "'task'"),
        ([MIX] * 9, 422, "too_many_channels", "at most 8"),
        ([MIX, *[("params", (None, "{}"))] * 2], 422, "repeated_field", "'params'"),
        ([MIX, ("params", (None, "{method: paper}"))], 422, "malformed_params", "column 2"),
        ([MIX, ("params", ("p.json", b""))], 422, "malformed_params", "empty"),
        ([MIX, ("params", (None, '{"sources": 3}'))], 422, "unknown_param", "n_sources"),
        ([MIX, ("params", (None, r'{"\ud800": 3}'))], 422, "unknown_param", "ud800"),
        ([MIX, ("params", (None, '{"n_sources": 99}'))], 422, "invalid_param", "n_sources"),
        ([MIX, ("params", (None, " " * 3_000_000))], 413, "upload_too_large", "'calibration'"),
        ([MIX, ("params", (None, '{"mixture": "general"}'))], 422, "not_invertible", "general"),
        ([MIX, ("calibration", ("rig.json", b""))], 422, "invalid_calibration", "empty"),
        ([MIX, ("calibration", (None, "{}"))], 422, "invalid_calibration", ""),
    ],
)
def test_a_bad_upload_is_told_its_cause(http, mix, parts, status, code, words):
    files = [("audio", ("mix.wav", mix)) if part is MIX else part for part in parts]
    assert words in problem(http.post("/v1/linearize", files=files), status, code)


@pytest.mark.parametrize(
    ("kind", "body", "status", "code"),
    [
        ("application/x-www-form-urlencoded", b"RIFF", 415, "not_multipart"),
        ("audio/wav", b"RIFF", 415, "not_audio"),
        ("audio/wav", b"", 422, "empty_audio"),
        ("multipart/form-data", form(b"x"), 400, "malformed_upload"),
        ("multipart/form-data; boundary=B", b"", 400, "malformed_upload"),
        ("multipart/form-data; boundary=B", b"no parts at all", 400, "malformed_upload"),
        ("multipart/form-data; boundary=B", form(b"x")[:-9], 400, "malformed_upload"),
        ("multipart/form-data; boundary=B", b"--B\r\nA: b\r\n\r\nx\r\n--B--\r\n", 400, "malformed_upload"),
        ("multipart/form-data; boundary=" + "B" * 999, form(b"x"), 400, "malformed_upload"),
    ],
    ids=["untyped", "cut file", "no file", "no boundary", "empty", "no parts", "cut", "nameless part", "long boundary"],
)
def test_a_body_that_is_no_form_is_refused(http, kind, body, status, code):
    problem(http.post("/v1/identify", content=body, headers={"Content-Type": kind}), status, code)


@pytest.mark.parametrize("kind", ["audio/wav", "Video/MP4; codecs=x", "application/octet-stream"])
def test_a_bare_body_gives_what_a_form_does(http, kind):
    params, take = {"output_format": "flac"}, clipped_take()
    pieces = iter([take[:999], take[999:]])  # sent in chunks, with no length
    bare = http.post(
        "/v1/linearize", content=pieces, headers={"Content-Type": kind}, params={"params": json.dumps(params)}
    )
    assert bare.content.startswith(b"fLaC") and bare.content == post(http, "linearize", take, params).content


@pytest.mark.parametrize(
    ("route", "status", "code", "words"),
    [
        ("inspect?channels=0", 422, "unknown_field", '?params={"channels"'),
        ("linearize?calibration=x", 422, "unknown_field", "needs a form"),
        ("inspect?params={}&params={}", 422, "repeated_field", "twice"),
        ("inspect?params=%ff", 422, "malformed_params", "JSON"),
        ('inspect?params={"sources":3}', 422, "unknown_param", "n_sources"),
        ("jobs", 415, "not_multipart", "curl -F"),
    ],
)
def test_a_bare_body_with_a_bad_query_is_told_its_cause(http, route, status, code, words):
    reply = http.post(f"/v1/{route}", content=b"RIFF", headers={"Content-Type": "audio/wav"})
    assert words in problem(reply, status, code)


def test_inspect_tells_clipped_from_clean_and_every_field_is_described(http):
    reply = post(http, "inspect", clipped_take(), {})
    report = Inspection.model_validate_json(reply.content, strict=True)
    assert report.model_dump(exclude_unset=True) == reply.json()
    assert report.verdict == reply.headers["pnlsca-verdict"] == "damaged"
    x = np.abs(read(clipped_take())[0])
    flat = np.flatnonzero(x == x.max())
    assert np.mean([any(each.start <= at < each.stop for each in report.regions) for at in flat]) > 0.95
    assert post(http, "linearize", clipped_take(), {}).headers["pnlsca-verdict"] == "damaged"
    silence = post(http, "inspect", encode(np.zeros(8000), 8000), {}).json()
    assert (silence["verdict"], silence["regions"]) == ("clean", [])


def test_params_in_the_url_are_not_dropped_in_silence(http, mix):
    assert "'n_sources'" in problem(post(http, "identify?n_sources=2", mix), 422, "unknown_field")


def test_wrong_routes_and_methods_get_problems_too(http):
    problem(http.get("/v1/nothing"), 404, "not_found")
    problem(http.get("/static/..%2fsettings.py"), 404, "not_found")
    reply = http.get("/v1/identify")
    problem(reply, 405, "method_not_allowed")
    assert reply.headers["allow"] == "POST"


@pytest.mark.parametrize("key", [None, "wrong", KEY[:-1], KEY + "x"])
def test_a_key_is_required(service, mix, key):
    with client(service.api.url, key) as http:
        for reply in (post(http, "identify", mix), post(http, "jobs", mix), http.get("/v1/jobs")):
            problem(reply, 401, "unauthorized")
            assert reply.headers["www-authenticate"] == "Bearer"


@pytest.mark.parametrize("route", ["identify", "jobs"])
@pytest.mark.parametrize(("key", "length", "status"), [("wrong", 100, 401), (KEY, 3 << 30, 413)])
def test_key_and_size_are_checked_before_the_body_is_asked_for(service, route, key, length, status):
    headers = {"Authorization": f"Bearer {key}", "Content-Length": length, "Expect": "100-continue"}
    with begin_request(service.api.url, route, headers) as connection:
        assert status_of(connection) == status


def test_probes_docs_and_page_need_no_key_and_load_nothing_from_elsewhere(service):
    with client(service.api.url) as http:
        for path in ("/healthz", "/readyz", "/metrics", "/openapi.json", "/v1/example", "/static/page.js"):
            assert http.get(path).status_code == 200, path
        assert "default-src 'none'" in http.get("/").headers["content-security-policy"]
        links = re.findall(r'(?:src|href)="([^"]+)"', http.get("/docs").text)
        assert len(links) >= 2
        assert all(link.startswith("/") and http.get(link).status_code == 200 for link in links)


def test_a_request_is_logged_under_its_id_and_counted(service, http, mix):
    counter = 'pnlsca_requests_total{method="POST",route="/v1/identify",status="200"}'
    stage = 'pnlsca_stage_seconds_count{stage="decoding",task="identify"}'
    before = service.api.metric(counter), service.api.metric(stage)
    assert post(http, "identify", mix, headers={"X-Request-ID": "trace-7"}).headers["x-request-id"] == "trace-7"
    [line] = until(lambda: [e for e in service.api.events("request") if e["request_id"] == "trace-7"], "the log")
    assert (line["path"], line["status"]) == ("/v1/identify", 200)
    assert (service.api.metric(counter), service.api.metric(stage)) == (before[0] + 1, before[1] + 1)
    assert KEY not in service.api.log.read_text()


def test_callers_text_forges_no_log_line_or_label(service, http):
    reply = http.get("/forged%0A%7B%22event%22:%22forged%22%7D%0A", headers={"X-Request-ID": 'a" b'})
    assert re.fullmatch("[0-9a-f]{16}", reply.headers["x-request-id"])
    assert "forged" not in http.get("/metrics").text
    assert service.api.events("forged") == []


def test_a_name_in_the_url_is_never_ignored_where_it_may_be_meant_as_a_param(http, mix):
    bare = {"content": mix, "headers": {"Content-Type": "audio/wav"}}
    assert '?params={"spans"' in problem(http.post("/v1/linearize?span=0-1", **bare), 422, "unknown_field")
    assert "'params'" in problem(http.post("/v1/linearize?from=3", **bare), 422, "unknown_field")
    assert "spans" in problem(http.post("/v1/linearize?span=0-1", files={"audio": mix}), 422, "unknown_field")
    assert http.post("/v1/inspect?trace=1", files={"audio": mix}).is_success


def test_the_most_spans_fit_however_they_are_written(http, mix):
    params = json.dumps({"spans": [[k / 30_001, (k + 0.5) / 30_001] for k in range(10_000)]}, indent=4)
    assert http.post("/v1/linearize", files={"audio": mix}, data={"params": params}).is_success
