"""Memory and files over many requests: `python -m benchmarks.soak`.

Four clients send direct requests, jobs, bad input and uploads that they abandon. Workers are not recycled, which would
hide a leak. Exits 1 if memory or open files grow, or a file is left.
"""

import argparse
import io
import socket
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path

import httpx
import numpy as np
import soundfile

from benchmarks.deployment import Deployment, Process, client, until
from service.example.mixture import example_wav

MAX_GROWTH = 0.05
PAPER = {"params": '{"method": "paper"}'}


def exchange(http: httpx.Client, number: int) -> None:
    """One upload, and what follows from it."""

    def post(route: str, status: int, data: dict[str, str], audio: bytes = example_wav()) -> httpx.Response:
        reply = http.post(f"/v1/{route}", files={"audio": audio}, data=data)
        if reply.status_code != status:
            raise RuntimeError(f"{route} answered {reply.status_code}: {reply.text[:300]}")
        return reply

    match number % 10:
        case 0:
            post("separate", 200, {})
        case 1:
            post("linearize", 200, PAPER)
        case 2:
            post("identify", 415, {}, b"plain words" * 999)
        case 3:
            post("identify", 422, {"params": '{"n_sources": 0}'})
        case 4:
            head = "POST /v1/jobs HTTP/1.1\r\nHost: x\r\nContent-Type: multipart/form-data; boundary=B\r\n"
            part = 'Content-Length: 9999999\r\n\r\n--B\r\nContent-Disposition: form-data; name="audio"\r\n\r\n'
            with socket.create_connection((http.base_url.host, http.base_url.port)) as connection:
                connection.sendall((head + part).encode() + example_wav() * 3)
        case 5 | 6:
            job = post("jobs", 202, PAPER).headers["location"]
            for part in ("events", "result"):
                http.get(f"{job}/{part}").raise_for_status()
            if number % 10 == 5:  # the others are left to expire
                http.delete(job).raise_for_status()
        case _:
            post("identify", 200, PAPER)


def footprint(api: Process) -> tuple[float, float, int]:
    """MiB in the API process and in its largest worker, and the files and sockets open in all."""
    family = api.family()
    memory = [process.memory_info().rss / 2**20 for process in family]
    return memory[0], max(memory[2:]), sum(process.num_fds() for process in family)


def refuse_bomb(api: Process) -> bool:
    """A FLAC file of silence that holds more samples than the default limit."""
    buffer = io.BytesIO()
    with soundfile.SoundFile(buffer, "w", 48000, 8, "PCM_16", format="FLAC") as file:
        for _ in range(60):
            file.write(np.zeros((1 << 20, 8), np.int16))
    declared = bytearray(buffer.getvalue())
    hidden = declared[:21] + bytes([declared[21] & 0xF0, 0, 0, 0, 0]) + declared[26:]  # the length, set to "unknown"
    refused = True
    for name, audio in (("declared", declared), ("hidden", hidden)):
        began = time.perf_counter()
        with client(api.url) as http:
            reply = http.post("/v1/identify", files={"audio": bytes(audio)})
        seconds, peak = time.perf_counter() - began, footprint(api)[1]
        print(f"{len(audio) >> 10} KiB of FLAC, length {name}: {reply.status_code} in {seconds:.2f} s, {peak:.0f} MiB")
        refused &= reply.status_code == 413
    return refused


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--requests", type=int, default=2000)
    step = parser.parse_args().requests // 10
    settings = {"workers": 2, "worker_max_tasks": 10**9, "job_ttl_seconds": 20, "worker_memory_bytes": 1 << 30}
    with tempfile.TemporaryDirectory() as folder, Deployment(Path(folder), **settings) as deployment:
        print("uploads  API MiB  worker MiB  open files")
        rows = []
        for done in range(step, 11 * step, step):
            with client(deployment.api.url) as http, ThreadPoolExecutor(4) as clients:
                list(clients.map(exchange, [http] * step, range(step)))
            time.sleep(0.5)  # for the connections to close
            rows.append(footprint(deployment.api))
            print("{:7} {:8.1f} {:11.1f} {:11}".format(done, *rows[-1]), flush=True)
        with suppress(TimeoutError):
            until(lambda: not deployment.files(), "the jobs to expire", 60)
        left, growth = deployment.files(), np.max(rows[-3:], axis=0) / np.max(rows[:3], axis=0) - 1
        print("growth from the first three rows to the last three: {:+.1%}, {:+.1%}, {:+.1%}".format(*growth))
        print(f"files left: {len(left)}")
        return int(not refuse_bomb(deployment.api) or bool(left) or growth.max() > MAX_GROWTH)


if __name__ == "__main__":
    sys.exit(main())
