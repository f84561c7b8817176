"""What the service adds to the library: `python -m benchmarks.load [--hour]`. Run it on an idle machine.

Every figure is set beside another from the same run. Exits 1 if a goal is missed.
"""

import argparse
import io
import json
import multiprocessing
import os
import sys
import tempfile
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from http.client import HTTPConnection
from multiprocessing.synchronize import Event
from pathlib import Path
from typing import Any

import httpx
import numpy as np
import psutil
import soundfile
from scipy.signal import resample_poly
from threadpoolctl import threadpool_limits

import pnlcore
from benchmarks.deployment import Deployment, Process, client, until
from service.example.mixture import MIXING_MATRIX, example_sources, example_wav, sensors

Row = tuple[str, bool]
CALLS = [("identify", {"method": "paper"}), ("identify", {}), ("separate", {})]
GIB = 1 << 30


@cache
def recording() -> bytes:
    """Five seconds of 16 kHz stereo, 16 bit."""
    samples, rate = soundfile.read(io.BytesIO(example_wav()))
    buffer = io.BytesIO()
    soundfile.write(buffer, samples[: 5 * rate], rate, format="WAV")
    return buffer.getvalue()


def caller(url: str, task: str, params: dict[str, Any]) -> Callable[[], None]:
    """One kept-alive connection. The standard library's client takes the least processor time from the service."""
    request = httpx.Request("POST", url, files={"audio": recording()}, data={"params": json.dumps(params)})
    body, connection = request.read(), HTTPConnection(url.removeprefix("http://"))

    def call() -> None:
        connection.request("POST", f"/v1/{task}", body, {"Content-Type": request.headers["content-type"]})
        reply = connection.getresponse()
        if (content := reply.read()) and reply.status != 200:
            raise RuntimeError(content.decode())

    return call


def milliseconds(call: Callable[[], object]) -> float:
    began = time.perf_counter()
    call()
    return (time.perf_counter() - began) * 1000


def label(task: str, params: dict[str, Any]) -> str:
    return f"{task}, {params.get('method', 'default')}"


def processor_ms(api: Process) -> np.ndarray:
    """Time used so far by the API process, and by its workers."""
    used = [sum(process.cpu_times()[:2]) * 1000 for process in api.family()]
    return np.array([used[0], sum(used[1:])])


def first_requests(api: Process, kernel_folder: Path) -> Iterator[Row]:
    def kernels() -> set[tuple[Path, int]]:
        return {(path, path.stat().st_mtime_ns) for path in kernel_folder.rglob("*.nbc")}

    before = kernels()
    for task, params in CALLS:
        call = caller(api.url, task, params)
        first, *later = (milliseconds(call) for _ in range(6))
        compiled = len(kernels() - before)
        text = f"{first:.0f} ms, then {np.median(later):.0f} ms; {compiled} of {len(before)} kernels compiled"
        yield f"first request, {label(task, params)}: {text}", compiled == 0 < len(before)


def overhead(api: Process, repeats: int) -> Iterator[Row]:
    samples, rate = soundfile.read(io.BytesIO(recording()), dtype="float32")
    for task, params in CALLS:
        remote = caller(api.url, task, params)

        def local(task: str = task, params: dict[str, Any] = params) -> object:
            return getattr(pnlcore, task)(samples, rate, **params)

        local()
        before = processor_ms(api)
        # Each request is set against the call just before it, as a shared machine's speed drifts by more than this.
        pairs = np.array([(milliseconds(local), milliseconds(remote)) for _ in range(repeats)])
        inside, added = np.median(pairs[:, 0]), np.median(np.diff(pairs))
        in_api, in_worker = (processor_ms(api) - before) / repeats
        yield (
            f"overhead, {label(task, params)}: {inside:.1f} ms in process, "
            f"{added:+.1f} ms ({added / inside:+.0%}) over HTTP; CPU {in_api:.1f} ms API + {in_worker:.1f} ms worker",
            added <= max(15, 0.15 * inside),
        )


def probe(url: str, stop: Event, results: Any) -> None:
    """Times /healthz from a process of its own, so that the clients' threads do not hold it up."""
    connection, times = HTTPConnection(url.removeprefix("http://")), []
    while not stop.wait(0.02):
        times.append(milliseconds(lambda: (connection.request("GET", "/healthz"), connection.getresponse().read())))
    results.put(times)


def saturate(url: str, task: str, params: dict[str, Any], seconds: float) -> tuple[float, list[float]]:
    """Requests a second from eight clients, and the times of /healthz meanwhile."""

    def repeat(call: Callable[[], None]) -> int:
        count = 0
        while time.perf_counter() - began < seconds:
            call()
            count += 1
        return count

    forks = multiprocessing.get_context("fork")
    calls, stop, results = [caller(url, task, params) for _ in range(8)], forks.Event(), forks.Queue()
    prober = forks.Process(target=probe, args=(url, stop, results), daemon=True)
    prober.start()
    began = time.perf_counter()
    with ThreadPoolExecutor(len(calls)) as clients:
        rate = sum(clients.map(repeat, calls)) / (time.perf_counter() - began)
    stop.set()
    return rate, results.get()


def throughput(one: Process, two: Process, seconds: float) -> Iterator[Row]:
    for task, params in CALLS[:2]:
        # Taking turns spreads any drift of the machine over both.
        rounds = [[saturate(api.url, task, params, seconds / 3) for api in (one, two)] for _ in range(3)]
        single, double = (np.mean([each[i][0] for each in rounds]) for i in (0, 1))
        p99 = np.percentile(np.concatenate([each[1][1] for each in rounds]), 99)
        text = f"{double:.1f}/s with two workers, {single:.1f}/s with one: {double / single:.2f}x"
        yield f"throughput, {label(task, params)}: {text}", double >= 1.7 * single
        yield f"/healthz meanwhile: p99 {p99:.1f} ms", p99 < 50


def write_long_recording(path: Path, minutes: int) -> int:
    """48 kHz stereo in 32-bit float, the largest form of it. Returns its frames."""
    passage = sensors(resample_poly(example_sources(), 3, 1) @ MIXING_MATRIX.T)
    frames = minutes * 60 * 48000
    with soundfile.SoundFile(path, "w", 48000, 2, "FLOAT") as file:
        for start in range(0, frames, len(passage)):
            file.write(passage[: frames - start])
    return frames


def long_recording(api: Process, folder: Path, minutes: int) -> Iterator[Row]:
    def watch() -> None:
        while not done.wait(0.05):
            for process in family:
                peaks[process.pid] = max(peaks.get(process.pid, 0), process.memory_info().rss)

    frames = write_long_recording(folder / "long.wav", minutes)
    with client(api.url) as http:
        for route, fields in (("identify", {}), ("jobs", {"task": "separate"})):
            peaks: dict[int, int] = {}
            family, done, began = api.family(), threading.Event(), time.perf_counter()
            threading.Thread(target=watch, daemon=True).start()
            with (folder / "long.wav").open("rb") as file:
                reply = http.post(f"/v1/{route}", files={"audio": file}, data=fields, timeout=3600).raise_for_status()
            if route == "jobs":
                job = reply.headers["location"]
                until(lambda job=job: time.sleep(0.5) or "finished_at" in http.get(job).json(), "the job", 3600)
                with http.stream("GET", f"{job}/result") as result:
                    whole = sum(map(len, result.raise_for_status().iter_bytes())) >= frames * 4 * 3
            else:
                whole = reply.json()["audio"]["frames"] == frames
            done.set()
            seconds = time.perf_counter() - began
            yield (
                f"{minutes} minutes of 48 kHz stereo, {fields.get('task', route)}: {seconds:.0f} s; "
                f"peak memory {peaks[api.popen.pid] >> 20} MiB in the API, {max(peaks.values()) >> 20} MiB at most",
                whole and max(peaks.values()) <= GIB,
            )


def measure(folder: Path, args: argparse.Namespace) -> Iterator[Row]:
    kernel_folder = Path(os.environ.get("NUMBA_CACHE_DIR") or Path(pnlcore.__file__).parent)
    with Deployment(folder / "one", workers=1) as one, Deployment(folder / "two", workers=2) as two:
        yield from first_requests(one.api, kernel_folder)
        with threadpool_limits(1):
            yield from overhead(one.api, args.repeats)
        yield from throughput(one.api, two.api, args.seconds)
        if args.hour:
            yield from long_recording(one.api, folder, 60)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=100, help="requests for each figure of overhead")
    parser.add_argument("--seconds", type=float, default=15, help="load for each figure of throughput")
    parser.add_argument("--hour", action="store_true", help="also send an hour of audio; needs 7 GB of disk")
    args = parser.parse_args()
    print(f"{psutil.cpu_count()} cores, load average {os.getloadavg()[0]:.1f} before the run")
    missed = 0
    with tempfile.TemporaryDirectory() as folder:
        for text, met in measure(Path(folder), args):
            print("ok    " if met else "MISSED", text, flush=True)
            missed += not met
    return int(missed > 0)


if __name__ == "__main__":
    sys.exit(main())
