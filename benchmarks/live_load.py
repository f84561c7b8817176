"""Live streams on one core, beside FFmpeg's adeclip in a pipe. Run it on an idle Linux machine with two cores or more.

python -m benchmarks.live_load FOLDER [--seconds 60] [--minutes 60] [--only PART]

The server with all its workers, or all the FFmpegs, get one core, and the clients another. Each client sends 20 ms of
16 kHz speech every 20 ms. A piece's delay runs from when it is due to be sent until all of it is back. Clipped speech
has its distortion 10 dB down. The share of a core is processor time, so it holds on a busy machine too, where the
delays do not. Exits 1 if a goal is missed.
"""

import argparse
import asyncio
import json
import os
import sys
import tempfile
import time
from collections.abc import AsyncIterator, Awaitable, Callable, Iterator
from contextlib import AbstractAsyncContextManager, AsyncExitStack, asynccontextmanager, contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from subprocess import PIPE

import numpy as np
import psutil
import uvloop
from websockets.asyncio.client import connect

from benchmarks.clipping import clip_to
from benchmarks.deployment import Deployment, Process, client, until
from benchmarks.live_quality import PIECE, RATE, Row, read_speech, report
from pnlcore.hosting import Floats
from service.example.mixture import example_wav

LOADS = (("clipped", 5), ("clean", 30))
KEPT_UP_SECONDS = 0.3  # the 99th percentile of the delay, of which the look-ahead may take 0.2
TAIL_SECONDS = 2  # sent but not timed, to push out what is held back
MIB = 1 << 20


@dataclass
class Pipe:
    send: Callable[[bytes], Awaitable[object]]
    receive: Callable[[], Awaitable[bytes | str]]
    frames: int = 0
    """That have come back."""


Opener = Callable[[], AbstractAsyncContextManager[Pipe]]


@asynccontextmanager
async def socket_to(url: str) -> AsyncIterator[Pipe]:
    address = f"{url.replace('http', 'ws')}/v1/live?sample_rate={RATE}"
    async with connect(address, proxy=None, ping_timeout=None, close_timeout=0) as socket:
        yield Pipe(socket.send, socket.recv)


@asynccontextmanager
async def adeclip(core: int) -> AsyncIterator[Pipe]:
    """With its defaults, and with no more buffering than FFmpeg insists on."""
    source = f"-probesize 32 -analyzeduration 0 -f s16le -ar {RATE} -ac 1 -i -"
    command = f"ffmpeg -v error {source} -af adeclip -flush_packets 1 -f f32le -".split()
    with on_core(core):
        process = await asyncio.create_subprocess_exec(*command, stdin=PIPE, stdout=PIPE)
    assert process.stdin and process.stdout

    async def send(sound: bytes, into: asyncio.StreamWriter = process.stdin) -> None:
        into.write(sound)

    try:
        yield Pipe(send, partial(process.stdout.readexactly, 4 * PIECE))
    finally:
        process.kill()
        process.stdin.close()
        await process.stdout.read()
        await process.wait()


@contextmanager
def on_core(core: int) -> Iterator[None]:
    """The processes that are started meanwhile stay there, with their children."""
    before = os.sched_getaffinity(0)
    os.sched_setaffinity(0, {core})
    try:
        yield
    finally:
        os.sched_setaffinity(0, before)


def recorded(voice: Floats, kind: str, seconds: float) -> bytes:
    """16-bit samples. An overload reaches full scale, where adeclip looks for it."""
    x = voice / 2
    if kind != "clean":
        x = clip_to(voice, 10) if kind == "clipped" else np.tanh(4 * voice)
        x = x / np.abs(x).max()
    return np.resize(np.round(x * 32767).astype("<i2"), round(seconds * RATE / PIECE) * PIECE).tobytes()


async def read_frames(pipe: Pipe, frames: float, note: Callable[[int], object] = lambda _: None) -> None:
    while pipe.frames < frames:
        if isinstance(message := await pipe.receive(), bytes):
            pipe.frames += len(message) // 4
            note(pipe.frames)
        elif json.loads(message)["type"] == "error":
            raise RuntimeError(message)


async def delays_of(pipe: Pipe, sound: bytes, start: float) -> Floats:
    """Of each piece, in seconds. One that has not come back in the end counts with the time that it has waited."""
    due = start + np.arange(len(sound) // (2 * PIECE)) * PIECE / RATE
    timed = len(due) - TAIL_SECONDS * RATE // PIECE
    back: list[float] = []

    async def send() -> None:
        for index, moment in enumerate(due):
            await asyncio.sleep(moment - time.monotonic())
            await pipe.send(sound[2 * PIECE * index : 2 * PIECE * (index + 1)])

    sending = asyncio.create_task(send())
    with suppress(TimeoutError):
        async with asyncio.timeout(due[-1] - time.monotonic() + 10):
            await read_frames(pipe, timed * PIECE, lambda n: back.extend([time.monotonic()] * (n // PIECE - len(back))))
    sending.cancel()
    return np.array([*back, *[time.monotonic()] * timed][:timed]) - due[:timed]


def processor_seconds() -> float:
    """Of the server, its workers and the FFmpegs."""
    return sum(sum(child.cpu_times()[:2]) for child in psutil.Process().children(recursive=True))


async def load(opener: Opener, sounds: list[bytes]) -> tuple[float, str]:
    """The delay's 99th percentile, and all the figures in words."""
    async with AsyncExitStack() as stack:
        pipes = [await stack.enter_async_context(opener()) for _ in sounds]
        await asyncio.sleep(1 + len(pipes) / 10)  # FFmpeg's start is not timed
        began, busy = time.monotonic(), processor_seconds()
        starts = began + np.random.default_rng(0).uniform(0, 0.2, len(pipes))
        delays = np.concatenate(await asyncio.gather(*map(delays_of, pipes, sounds, starts)))
        share = (processor_seconds() - busy) * RATE / max(np.mean([pipe.frames for pipe in pipes]), 1)
    median, worst = np.percentile(delays, [50, 99])
    return worst, f"delay {median * 1e3:.0f} ms, 99th percentile {worst * 1e3:.0f} ms, needs {share:.0%} of a core"


def job_seconds(api: Process) -> float:
    with client(api.url) as http:
        began = time.monotonic()
        job = http.post("/v1/jobs", files={"audio": example_wav()}, data={"task": "separate"}).headers["location"]
        until(lambda: time.sleep(0.05) or http.get(job).json()["status"] == "succeeded", "the job")
    return time.monotonic() - began


async def crowded(api: Process, hasty: bytes, paced: bytes, count: int) -> tuple[float, float]:
    """A job's seconds, and a real-time stream's 99th percentile, beside streams that are sent as fast as they go."""

    async def pour(pipe: Pipe) -> None:
        while True:
            await pipe.send(hasty)

    async with AsyncExitStack() as stack:
        first, *others = [await stack.enter_async_context(socket_to(api.url)) for _ in range(1 + count)]
        flood = asyncio.gather(*map(pour, others), *(read_frames(pipe, np.inf) for pipe in others))
        await asyncio.sleep(2)
        seconds, delays = await asyncio.gather(
            asyncio.to_thread(job_seconds, api), delays_of(first, paced, time.monotonic())
        )
        flood.cancel()
        with suppress(asyncio.CancelledError):
            await flood
    return seconds, float(np.percentile(delays, 99))


async def memory(api: Process, voices: list[Floats], minutes: int) -> list[tuple[int, int]]:
    """The resident bytes of the server and of the stream's worker after each minute, sent as fast as it goes."""

    async def send(pipe: Pipe) -> None:
        for turn in range(3 * minutes + 1):
            await pipe.send(recorded(voices[turn % len(voices)], ("clipped", "saturated", "clean")[turn % 3], 20))

    def note(frames: int) -> None:
        if frames >= 60 * RATE * (len(sizes) + 1):
            sizes.append((psutil.Process(api.popen.pid).memory_info().rss, psutil.Process(worker).memory_info().rss))

    sizes: list[tuple[int, int]] = []
    async with socket_to(api.url) as pipe:
        [worker] = api.workers("live")
        await asyncio.gather(send(pipe), read_frames(pipe, minutes * 60 * RATE, note))
    return sizes


def measure_memory(api: Process, voices: list[Floats], minutes: int) -> Iterator[Row]:
    sizes = uvloop.run(memory(api, voices, minutes))
    for name, first, last in zip(("server", "worker"), sizes[0], sizes[-1], strict=True):
        text = f"the {name} has {first / MIB:.1f} MiB after a minute and {last / MIB:.1f} MiB after {minutes}"
        yield text, last <= 1.02 * first


def measure_delay(api: Process, voices: list[Floats], core: int, seconds: float) -> Iterator[Row]:
    for kind, count in LOADS:
        sounds = [recorded(voices[index % len(voices)], kind, seconds + TAIL_SECONDS) for index in range(count)]
        worst, ours = uvloop.run(load(partial(socket_to, api.url), sounds))
        _, theirs = uvloop.run(load(partial(adeclip, core), sounds))
        yield f"{count} {kind} streams: {ours}\n{'':7}adeclip: {theirs}", worst <= KEPT_UP_SECONDS


def measure_sharing(api: Process, voices: list[Floats], length: float) -> Iterator[Row]:
    alone, paced = job_seconds(api), recorded(voices[0], "clipped", min(length, 20) + TAIL_SECONDS)
    seconds, worst = uvloop.run(crowded(api, recorded(voices[-1], "clipped", 2), paced, 8))
    text = f"beside 8 streams sent at full speed, a job takes {seconds / alone:.1f} times its {alone:.1f} s"
    yield text, seconds <= 10 * alone
    yield f"and a clipped stream in real time has a 99th percentile of {worst * 1e3:.0f} ms", worst <= KEPT_UP_SECONDS


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path, help="of clean speech")
    parser.add_argument("--seconds", type=float, default=60, help="of each load")
    parser.add_argument("--minutes", type=int, default=60, help="of the stream whose memory is watched")
    parser.add_argument("--only", choices=("memory", "delay", "sharing"))
    args = parser.parse_args()
    if not args.folder.is_dir() or not (voices := read_speech(args.folder)):
        parser.error(f"{args.folder} is not a folder with audio files in it")
    if len(cores := sorted(os.sched_getaffinity(0))) < 2 or args.minutes < 2 or args.seconds < 1:
        parser.error("it needs two cores, and at least 2 --minutes and 1 of --seconds")
    print(f"load average {os.getloadavg()[0]:.1f} before the run")
    with tempfile.TemporaryDirectory() as folder, on_core(cores[0]):
        with on_core(cores[-1]):
            deployment = Deployment(Path(folder), workers=1, log_level="debug")
        with deployment:
            parts = {  # memory first, or the other loads would have made room for a leak
                "memory": measure_memory(deployment.api, voices, args.minutes),
                "delay": measure_delay(deployment.api, voices, cores[-1], args.seconds),
                "sharing": measure_sharing(deployment.api, voices, args.seconds),
            }
            return report(row for name, rows in parts.items() if args.only in (None, name) for row in rows)


if __name__ == "__main__":
    sys.exit(main())
