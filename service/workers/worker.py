"""The owner's handle on one worker process."""

import asyncio
import json
import math
import os
import signal
import socket
from collections.abc import Callable
from contextlib import suppress
from typing import Any

Message = dict[str, Any]
Progress = Callable[[str, float], None]

_MAX_LINE_BYTES = 1 << 22
_LEAST_ROOM_BYTES = 128 << 20  # above a warm worker's heap; the example and its figure take a third of it


class Worker:
    def __init__(
        self, pid: int, memory_bytes: int | None, reader: asyncio.StreamReader, writer: asyncio.StreamWriter
    ) -> None:
        self.pid, self.memory_bytes = pid, memory_bytes
        self.tasks = 0
        self.end_reason: str | None = None
        """Why it was, or is being, ended. None while it can take a task."""
        self._reader, self._writer = reader, writer
        self._reply: asyncio.Future[Message | None] | None = None
        self._progress: Progress | None = None
        self._gone = asyncio.Event()

    @classmethod
    async def greet(cls, connection: socket.socket, *, niceness: int, memory_bytes: int | None) -> "Worker":
        reader, writer = await asyncio.open_connection(sock=connection, limit=_MAX_LINE_BYTES)
        try:
            if not (line := await reader.readline()):
                raise ChildProcessError("the worker ended as it started")
        except BaseException:
            writer.close()
            raise
        greeting = json.loads(line)
        memory_bytes = memory_bytes and max(memory_bytes, greeting["heap_bytes"] + _LEAST_ROOM_BYTES)
        worker = cls(greeting["pid"], memory_bytes, reader, writer)
        worker._send({"niceness": niceness, "memory_bytes": memory_bytes})
        return worker

    async def listen(self) -> None:
        """Pass on what the process says until it has ended."""
        try:
            with suppress(ConnectionError):
                while (line := await self._reader.readline()).endswith(b"\n"):
                    message = json.loads(line)
                    if "stage" not in message:
                        self._resolve(message)
                    elif self._progress:
                        self._progress(message["stage"], message["share"])
            self.end_reason = self.end_reason or "crashed"
        finally:
            self.kill("stopped")
            self._writer.close()
            self._resolve(None)
            self._gone.set()

    async def ask(self, request: Message, progress: Progress | None, seconds: float = math.inf) -> Message | None:
        """The reply, or None if the process ended first. Running out of time, or being cancelled, kills it."""
        self.tasks += 1
        self._reply, self._progress = asyncio.get_running_loop().create_future(), progress
        self._send(request)
        timer = asyncio.get_running_loop().call_later(seconds, self.kill, "timed_out")
        try:
            return await self._reply
        except asyncio.CancelledError:
            self.kill("cancelled")
            await self._gone.wait()  # so that it writes no file after the caller has cleared its folder
            raise
        finally:
            timer.cancel()

    def kill(self, reason: str) -> None:
        if self.end_reason is None:
            self.end_reason = reason
            with suppress(OSError):
                os.kill(self.pid, getattr(signal, "SIGKILL", signal.SIGTERM))  # on Windows, that one ends it at once

    def _send(self, message: Message) -> None:
        if not self._writer.is_closing():
            self._writer.write(json.dumps(message).encode() + b"\n")

    def _resolve(self, reply: Message | None) -> None:
        if self._reply is not None and not self._reply.done():
            self._reply.set_result(reply)
