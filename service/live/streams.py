"""The open streams of a server. Each has a process of its own, so that none can hold up or bring down another."""

import asyncio
import base64
import logging
import time
from collections.abc import AsyncGenerator, AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager, nullcontext
from dataclasses import dataclass
from typing import TypeVar

from pydantic import BaseModel, Field

from pnlcore.errors import InputError
from pnlcore.params import MAX_CHANNELS
from service.live.samples import Encoding, SampleDecoder, encode_samples, frame_bytes
from service.operations import metrics
from service.operations.logs import log, warn
from service.operations.problems import ServiceError, explain
from service.operations.settings import Settings
from service.workers.nursery import Nursery
from service.workers.tasks import result_of
from service.workers.worker import Message, Worker

T = TypeVar("T")

_PIECE_SECONDS = 0.1  # of sound in one request to the worker, so that a long message is answered as it is worked on
_STUCK_SECONDS = 60
_CREDIT_SECONDS = 1.0


class Format(BaseModel, frozen=True, extra="forbid"):
    sample_rate: int = Field(ge=1_000, le=192_000)
    channels: int = Field(1, ge=1, le=MAX_CHANNELS)
    encoding: Encoding = "pcm_s16le"


@dataclass(frozen=True)
class Repaired:
    samples: bytes
    """Whole frames of `pcm_f32le`."""
    regions: list[Message]


class Stream:
    """Its methods raise `ServiceError`.

    Waking a worker costs about as much as checking a piece of clean sound. So sound is gathered here until as much is
    held back as `Live` may hold, which is when it has some to return.

    A stream that works more than it waits for sound takes turns with the others that do, one for each core. So however
    fast they are sent, streams leave time for jobs, and one that comes in real time waits for none of them.
    """

    def __init__(self, worker: Worker, form: Format, turns: asyncio.Semaphore) -> None:
        self.format = form
        self._worker, self._turns = worker, turns
        self._frame_bytes = frame_bytes(form.encoding, form.channels)
        self._decoder, self._gathered = SampleDecoder(form.encoding, form.channels), bytearray()
        self._due = 0  # the count of frames at which the worker is next asked
        self._credit = _CREDIT_SECONDS
        self._stop: ServiceError | None = None
        self._waiting: asyncio.Timeout | None = None
        self._seconds = metrics.SOUND_SECONDS.labels("live")

    async def open(self) -> None:
        self._due = (await self._ask("open", sample_rate=self.format.sample_rate))["delay"]

    async def process(self, sound: bytes) -> AsyncGenerator[Repaired]:
        size = round(_PIECE_SECONDS * self.format.sample_rate) * self._frame_bytes
        for start in range(0, len(sound), size):
            self._check()
            self._gather(sound[start : start + size])
            if self._decoder.frames >= self._due:
                began = time.monotonic()
                async with self._turns if self._credit < 0 else nullcontext():
                    repaired = await self._pass_on("process")
                self._earn(began - time.monotonic())
                yield repaired

    async def flush(self) -> Repaired:
        return await self._pass_on("flush")

    def check_end(self) -> None:
        try:
            self._decoder.check_end()
        except InputError as error:
            raise explain(error) from None

    async def wait_for(self, sound: Callable[[], Awaitable[T]], seconds: float) -> T:
        """Raises `TimeoutError` after `seconds`, and at once what the stream is stopped with."""
        self._check()
        began = time.monotonic()
        try:
            async with asyncio.timeout(seconds) as self._waiting:
                return await sound()
        except TimeoutError:
            self._check()
            raise
        finally:
            self._waiting = None
            self._earn(time.monotonic() - began)

    def stop(self, cause: ServiceError) -> None:
        """Take no more sound. The first cause stands."""
        self._stop = self._stop or cause
        if self._waiting is not None and not self._waiting.expired():
            self._waiting.reschedule(0)

    def _check(self) -> None:
        if self._stop is not None:
            raise self._stop

    def _earn(self, seconds: float) -> None:
        self._credit = max(-_CREDIT_SECONDS, min(self._credit + seconds, _CREDIT_SECONDS))

    def _gather(self, piece: bytes) -> None:
        try:
            block = self._decoder.decode(piece)
        except InputError as error:
            raise explain(error) from None
        self._gathered += encode_samples(block)
        self._seconds.inc(len(block) / self.format.sample_rate)

    async def _pass_on(self, step: str) -> Repaired:
        gathered, self._gathered = self._gathered, bytearray()
        reply = await self._ask(step, samples=base64.b64encode(gathered).decode())
        samples = base64.b64decode(reply["samples"])
        self._due += len(samples) // frame_bytes("pcm_f32le", self.format.channels)
        return Repaired(samples, reply["regions"])

    async def _ask(self, step: str, **more: object) -> Message:
        request = {"step": step, "channels": self.format.channels, **more}
        if self._worker.end_reason or (reply := await self._worker.ask(request, None, _STUCK_SECONDS)) is None:
            raise _died()
        return result_of(reply)


class Streams:
    def __init__(self, nursery: Nursery, settings: Settings) -> None:
        self._nursery, self._settings = nursery, settings
        self._turns = asyncio.Semaphore(settings.workers)
        self._admitted, self._draining = 0, False
        self._open: set[Stream] = set()

    @asynccontextmanager
    async def open(self, form: Format) -> AsyncIterator[Stream]:
        """Raises `ServiceError` where there is no room for it."""
        self._check_room()
        self._admitted += 1
        try:
            with metrics.OPEN_STREAMS.track_inprogress():
                async with self._served(form) as stream:
                    yield stream
        finally:
            self._admitted -= 1

    def drain(self) -> None:
        self._draining = True
        for stream in self._open:
            stream.stop(_shutting_down())

    def _check_room(self) -> None:
        if self._draining:
            raise _shutting_down()
        if not self._nursery.warm:
            raise ServiceError("not_ready", "The workers are warming up. A first start takes a minute or two.", 1)
        if self._admitted >= (most := self._settings.max_live_streams):
            detail = f"This server has its limit of {most} open streams (PNLSCA_MAX_LIVE_STREAMS). Try again soon."
            raise ServiceError("too_many_streams", detail)

    @asynccontextmanager
    async def _served(self, form: Format) -> AsyncIterator[Stream]:
        try:
            connection = await self._nursery.fork()
            worker = await Worker.greet(connection, niceness=0, memory_bytes=self._settings.worker_memory_bytes)
        except OSError as error:
            log("worker did not start", logging.ERROR, lane="live", cause=str(error))
            raise ServiceError("not_ready", "No worker could be started. The service's log has the cause.") from error
        log("worker started", logging.DEBUG, lane="live", pid=worker.pid)
        stream, listening = Stream(worker, form, self._turns), asyncio.create_task(worker.listen())
        listening.add_done_callback(lambda _: stream.stop(_died()))
        self._open.add(stream)
        try:
            await stream.open()
            if self._draining:
                raise _shutting_down()
            yield stream
        finally:
            self._open.remove(stream)
            if worker.end_reason:
                warn("worker ended", lane="live", pid=worker.pid, reason=worker.end_reason)
            worker.kill("stopped")
            await listening


def _died() -> ServiceError:
    return ServiceError("worker_crashed", "The stream's worker died. Connect again, and send what has not come back.")


def _shutting_down() -> ServiceError:
    return ServiceError(
        "shutting_down", "The server is shutting down. Connect again, and send what has not come back.", 1
    )
