"""What the tests of the service send, and how they read its replies."""

import io
import json
import shutil
import socket
import subprocess
from functools import cache

import numpy as np
import pytest
import soundfile
from scipy import signal

from benchmarks.deployment import PATIENCE, until
from service.example.mixture import example_sources, example_wav
from service.example.take import unclipped_take

KEY, OTHER_KEY = "first-test-key", "second-test-key"
PAPER = {"method": "paper", "n_sources": 3}

needs_redis = pytest.mark.skipif(not shutil.which("redis-server"), reason="install redis-server to test scale-out")


def backends(*names):
    return [pytest.param(name, marks=() if name == "sqlite" else needs_redis) for name in names]


def encode(samples, rate, kind="WAV"):
    buffer = io.BytesIO()
    soundfile.write(buffer, samples, rate, format=kind)
    return buffer.getvalue()


@cache
def short_mix():
    """The part of the example in which each source has had its solo."""
    samples, rate = soundfile.read(io.BytesIO(example_wav()))
    return encode(samples[: len(samples) * 6 // 10], rate)


@cache
def clipped_take():
    """Two seconds of one voice, plainly clipped."""
    singer = example_sources()[38_400:70_400, 2]
    return encode((2 * singer / abs(singer).max()).clip(-1, 1) * 0.8, 16_000)


def post(http, route, audio, params=PAPER, headers=None, **fields):
    data = {"params": json.dumps(params), **fields}
    return http.post(f"/v1/{route}", files={"audio": ("mix.wav", audio)}, data=data, headers=headers)


def submit(http, audio, **more):
    """The path of a new job."""
    reply = post(http, "jobs", audio, **more)
    assert reply.status_code == 202, reply.text
    return reply.headers["location"]


def reach(http, job, status="succeeded", attempts=None):
    def arrived():
        found = http.get(job).raise_for_status().json()
        assert found["status"] in (status, "queued", "running"), found
        return found if found["status"] == status and attempts in (None, found["attempts"]) else None

    return until(arrived, f"the job to be {status}")


def problem(reply, status, code):
    """Check that the reply is this problem, and return its detail."""
    body = reply.json()
    assert (reply.status_code, body.get("code")) == (status, code), reply.text[:500]
    assert reply.headers["content-type"] == "application/problem+json"
    assert body["status"] == status and body["request_id"] == reply.headers["x-request-id"]
    assert ("retry-after" in reply.headers) == (status in (429, 503) or code == "job_not_ready")
    return body["detail"]


def begin_request(url, route, headers, body=b""):
    """A connection on which the headers and `body` have been sent. The caller decides what happens next."""
    connection = socket.create_connection(("127.0.0.1", int(url.rpartition(":")[2])), PATIENCE)
    headers = {"Host": "test", "Content-Type": "multipart/form-data; boundary=B"} | headers
    lines = [f"POST /v1/{route} HTTP/1.1", *(f"{name}: {value}" for name, value in headers.items())]
    connection.sendall("\r\n".join([*lines, "", ""]).encode() + body)
    return connection


def form(audio):
    return b'--B\r\nContent-Disposition: form-data; name="audio"; filename="a"\r\n\r\n' + audio + b"\r\n--B--\r\n"


def status_of(connection):
    with connection.makefile("rb") as reply:
        return int(reply.readline().split()[1])


def screen_recording(folder, codec="aac", name="screen.mkv", rates=(16_000, 16_000, 32_000)):
    """A video with three stereo tracks. The first is clean, the second clipped, and the third clipped badly."""
    x = unclipped_take()[48_000:80_000]
    x, inputs = x / np.abs(x).max(), []
    for k, (gain, rate) in enumerate(zip((0.5, 2.5, 6), rates, strict=True)):
        sound = (gain * signal.resample_poly(x, rate, 16_000)).clip(-0.9, 0.9)
        soundfile.write(folder / f"{k}.wav", np.outer(sound, [1, 1]), rate)
        inputs += ["-i", f"{k}.wav"]
    picture, maps = "-f lavfi -i color=size=32x32:rate=5:duration=2", "-map 0 -map 1 -map 2 -map 3 -c:v mpeg4 -c:a"
    subprocess.run(
        ["ffmpeg", "-v", "error", *picture.split(), *inputs, *maps.split(), codec, name], cwd=folder, check=True
    )
    for k in range(3):
        (folder / f"{k}.wav").unlink()
    return folder / name
