"""What is said on an open WebSocket. The next message is read only when the last has been answered, so a client that
reads slowly is slowed in sending, and nothing piles up here."""

import asyncio
import json
from contextlib import aclosing, suppress

from starlette.types import Message
from starlette.websockets import WebSocket, WebSocketDisconnect

from service.live.samples import frame_bytes
from service.live.streams import Repaired, Stream
from service.operations import metrics
from service.operations.logs import request_id
from service.operations.problems import ServiceError

MAX_MESSAGE_BYTES = 1 << 20

_FRAMES_AT_ONCE = 8192  # 256 KiB with eight channels: clients refuse large messages too
_GOODBYE_SECONDS = 10
_BAD_INPUT, _OUR_FAULT = 1008, 1011
_CLOSE_CODES = {
    "end": 1000,
    "message_too_large": 1009,
    "shutting_down": 1012,
    **dict.fromkeys(("worker_crashed", "memory_limit", "internal_error"), _OUR_FAULT),
    **dict.fromkeys(("idle", "slow_reader", "invalid_message"), _BAD_INPUT),
    **dict.fromkeys(("not_raw_samples", "non_finite_samples", "partial_frame"), _BAD_INPUT),
}
HUNG_UP = "hung_up"

metrics.start_at_zero(metrics.STREAMS_CLOSED, [*_CLOSE_CODES, HUNG_UP])


class Conversation:
    def __init__(self, socket: WebSocket, idle_seconds: float) -> None:
        self.frames = 0
        """Sent back so far."""
        self._socket, self._idle_seconds = socket, idle_seconds

    async def relay(self, stream: Stream) -> ServiceError | None:
        """Until the client ends the stream, or with what ended it. Raises `WebSocketDisconnect` if the client left."""
        try:
            while (sound := await self._listen(stream)) is not None:
                async with aclosing(stream.process(sound)) as pieces:
                    async for repaired in pieces:
                        await self._return(stream, repaired)
        except ServiceError as problem:
            if problem.code != "slow_reader" and _CLOSE_CODES.get(problem.code) != _OUR_FAULT:
                with suppress(ServiceError):  # the sound that was held back is the client's all the same
                    await self._return(stream, await stream.flush())
            return problem
        try:
            await self._return(stream, await stream.flush())
            stream.check_end()
        except ServiceError as problem:
            return problem
        return None

    async def close(self, problem: ServiceError | None) -> None:
        reason, last = "end", {"type": "end", "frames": self.frames}
        if problem is not None:
            reason = problem.code
            last |= {"type": "error", "code": reason, "detail": problem.detail, "request_id": request_id.get()}
        with suppress(TimeoutError, WebSocketDisconnect):
            async with asyncio.timeout(min(_GOODBYE_SECONDS, self._idle_seconds)):
                await self._send(text=json.dumps(last))
                await self._send("websocket.close", code=_CLOSE_CODES.get(reason, _BAD_INPUT), reason=reason)

    async def _listen(self, stream: Stream) -> bytes | None:
        """The next sound, or None at the client's `end`."""
        try:
            message: Message = await stream.wait_for(self._socket.receive, self._idle_seconds)
        except TimeoutError:
            detail = f"Nothing came for {self._idle_seconds:g} s. In a pause, an empty binary message keeps it open."
            raise ServiceError("idle", detail) from None
        if message["type"] == "websocket.disconnect":
            raise WebSocketDisconnect(message["code"])
        sound = message.get("bytes")
        if (size := len(message["text"] if sound is None else sound)) > MAX_MESSAGE_BYTES:
            detail = f"A message of {size:,} bytes is over the limit of {MAX_MESSAGE_BYTES:,}. Send smaller pieces."
            raise ServiceError("message_too_large", detail)
        if sound is None and not _is_end(message["text"]):
            detail = 'The only text that a client sends is {"type": "end"}. Samples go in binary messages.'
            raise ServiceError("invalid_message", detail)
        return sound

    async def _return(self, stream: Stream, repaired: Repaired) -> None:
        width = frame_bytes("pcm_f32le", stream.format.channels)
        try:
            async with asyncio.timeout(self._idle_seconds):
                for start in range(0, len(repaired.samples), _FRAMES_AT_ONCE * width):
                    await self._send(bytes=(part := repaired.samples[start : start + _FRAMES_AT_ONCE * width]))
                    self.frames += len(part) // width
                for region in repaired.regions:
                    await self._send(text=json.dumps({"type": "region", **region}))
        except TimeoutError:
            detail = f"The repaired sound was not read for {self._idle_seconds:g} s. Read while you send."
            raise ServiceError("slow_reader", detail) from None

    async def _send(self, kind: str = "websocket.send", **content: object) -> None:
        try:
            await self._socket.send({"type": kind, **content})
        except RuntimeError as error:  # the server has closed it, on a frame that broke the protocol
            raise WebSocketDisconnect from error


def _is_end(text: str) -> bool:
    try:
        said = json.loads(text)
    except (ValueError, RecursionError):
        return False
    return isinstance(said, dict) and said.get("type") == "end"
