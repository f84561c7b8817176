"""/v1/live on a running service. test_faults.py has its limit on streams, a dead worker and a shutdown."""

import io
import os
import re
import socket
import subprocess
import sys
from dataclasses import asdict
from pathlib import Path

import numpy as np
import pytest
import soundfile
from websockets.frames import Frame, Opcode

import pnlcore
from benchmarks.deployment import PATIENCE, Deployment, clean_environment, until
from service.live.conversation import MAX_MESSAGE_BYTES
from tests.service.calls import KEY, clipped_take, problem
from tests.service.live.streaming import END, SECONDS_LIVE, connect, heard, last_word, refusal

pytestmark = pytest.mark.slow


def repaired(x, rate=16_000):
    live = pnlcore.Live(rate, x.shape[1])
    return np.concatenate([live.process(x), live.flush()]), live.take_regions()


@pytest.mark.parametrize(
    ("encoding", "subtype"),
    [("pcm_s16le", "PCM_16"), ("pcm_f32le", "FLOAT"), ("pcm_mulaw", "ULAW"), ("pcm_alaw", "ALAW")],
)
def test_a_stream_gives_what_the_library_does_however_it_is_cut(service, encoding, subtype):
    voice, _ = soundfile.read(io.BytesIO(clipped_take()), 12_000)
    kind = {"format": "RAW", "subtype": subtype, "endian": "LITTLE"}
    soundfile.write(raw := io.BytesIO(), np.column_stack([voice, voice[::-1] / 4]), 16_000, **kind)
    sent = raw.getvalue()
    expected, regions = repaired(
        soundfile.read(io.BytesIO(sent), dtype="float32", samplerate=16_000, channels=2, **kind)[0]
    )
    before = service.api.metric(SECONDS_LIVE)
    with connect(service.api.url, KEY, f"sample_rate=16000&channels=2&encoding={encoding}") as stream:
        for start, stop in ((0, 1), (1, 1), (1, 643), (643, 20_001), (20_001, None)):
            stream.send(sent[start:stop])
        early = stream.recv(PATIENCE)  # sound comes back before the stream ends
        stream.send(END)
        sound, texts = heard(stream)
    assert np.frombuffer(early + sound, "<f4").reshape(-1, 2) == pytest.approx(expected, abs=1e-4)
    assert texts.pop() == {"type": "end", "frames": 12_000} and stream.close_code == 1000
    told = [text | {"stream": None} for text in texts if "stream" not in text]
    assert told == [pytest.approx({"type": "region", **asdict(region)}, abs=0.1) for region in regions]
    assert service.api.metric(SECONDS_LIVE) - before == pytest.approx(0.75)


def test_the_client_in_the_docs_works(service):
    [program] = re.findall(
        r"```python\n(import json.*?)```", (Path(__file__).parents[3] / "docs/live.md").read_text(), re.S
    )
    voice, _ = soundfile.read(io.BytesIO(clipped_take()), dtype="int16", always_2d=True)
    environment = clean_environment() | {"KEY": KEY}
    command = [sys.executable, "-c", program, service.api.url.replace("http", "ws")]
    done = subprocess.run(command, input=voice.tobytes(), capture_output=True, env=environment, timeout=PATIENCE)
    assert done.returncode == 0, done.stderr
    assert np.frombuffer(done.stdout, "<f4") == pytest.approx(repaired(voice / np.float32(32768))[0][:, 0], abs=1e-4)


@pytest.mark.parametrize(
    ("given", "status", "code", "words"),
    [
        ({"key": None}, 401, "unauthorized", "Authorization: Bearer"),
        ({"key": "wrong"}, 401, "unauthorized", "not one of"),
        ({"key": None, "query": f"sample_rate=16000&key={KEY}"}, 401, "unauthorized", "Authorization: Bearer"),
        ({"query": f"sample_rate=16000&key={KEY}"}, 422, "unknown_field", "'key' is not read"),
        ({"query": ""}, 422, "invalid_request", "'sample_rate': Field required"),
        ({"query": "sample_rate=16&channels=9"}, 422, "invalid_request", "equal to 1000. 'channels'"),
        ({"query": "sample_rate=8000&encoding=opus"}, 422, "invalid_request", "'pcm_mulaw'"),
        ({"query": "sample_rate=8000&sample_rate=16000"}, 422, "repeated_field", "twice"),
        ({"path": "/static/page.js"}, 404, "not_found", "/v1/live"),
    ],
)
def test_a_wrong_handshake_is_refused_as_a_request_is(service, given, status, code, words):
    assert words in refusal(service.api.url, status, code, **{"key": KEY} | given)
    assert KEY not in service.api.log.read_text()


def test_a_plain_request_is_told_to_upgrade(http):
    assert "proxy" in problem(http.get("/v1/live"), 426, "not_websocket")


@pytest.mark.parametrize(
    ("last", "close_code", "code"),
    [
        (["stop"], 1008, "invalid_message"),
        (["[" * 99_999], 1008, "invalid_message"),
        ([bytes(MAX_MESSAGE_BYTES + 1)], 1009, "message_too_large"),
        ([np.float32("nan").tobytes()], 1008, "non_finite_samples"),
        ([b"\0", END], 1008, "partial_frame"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_a_bad_message_is_named_after_the_sound_before_it_has_come_back(service, last, close_code, code):
    with connect(service.api.url, KEY, "sample_rate=16000&encoding=pcm_f32le") as stream:
        for message in (bytes(4000), *last):
            stream.send(message)
        assert last_word(stream, close_code).items() >= {"type": "error", "code": code, "frames": 1000}.items()


def test_open_streams_are_counted_and_one_that_is_left_frees_its_worker(service):
    api, left = service.api, 'pnlsca_streams_closed_total{reason="hung_up"}'
    before = api.metric(left)
    with connect(api.url, KEY) as stream:
        assert (api.metric("pnlsca_open_streams"), len(api.workers("live"))) == (1, 1)
        stream.send(os.urandom(64_000))
    until(lambda: api.metric(left) == before + 1 and not api.workers("live"), "the stream to be given up")
    assert api.metric("pnlsca_open_streams") == 0


def test_without_keys_only_listed_sites_may_connect_and_a_client_that_never_reads_is_dropped(tmp_path):
    with Deployment(tmp_path, workers=1, live_idle_seconds=0.5, live_origins="https://studio.example/") as running:
        url = running.api.url
        for origin in (None, url, "https://studio.example"):
            with connect(url, origin=origin) as allowed:
                assert allowed.response.status_code == 101
        for origin in ("https://other.example", "null"):
            assert "PNLSCA_LIVE_ORIGINS" in refusal(url, 403, "origin_not_allowed", origin=origin)
        with socket.create_connection(("127.0.0.1", int(url.rpartition(":")[2])), PATIENCE) as deaf:
            deaf.sendall(
                b"GET /v1/live?sample_rate=192000&channels=8&encoding=pcm_alaw HTTP/1.1\r\nHost: h\r\n"
                b"Upgrade: websocket\r\nConnection: Upgrade\r\n"
                b"Sec-WebSocket-Key: AAAAAAAAAAAAAAAAAAAAAA==\r\nSec-WebSocket-Version: 13\r\n\r\n"
            )
            assert b" 101 " in deaf.recv(64)
            silence = Frame(Opcode.BINARY, b"\xd5" * (1 << 19)).serialize(mask=True)
            with pytest.raises(ConnectionError):  # and not a time-out
                while True:
                    deaf.sendall(silence)
        assert running.api.metric('pnlsca_streams_closed_total{reason="slow_reader"}') == 1
