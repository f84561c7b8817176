"""Runs a process's HTTP server and its runtime together, until a signal drains both."""

import asyncio
import resource
import signal
import socket
import struct
from collections.abc import Iterator
from contextlib import contextmanager, suppress

import uvicorn
import uvloop
from uvicorn.protocols.websockets.websockets_sansio_impl import WebSocketsSansIOProtocol

from service.api.app import create_app
from service.api.runtime import Runtime
from service.live.conversation import MAX_MESSAGE_BYTES
from service.operations import logs
from service.operations.settings import Settings

_BACKLOG = 2048
_KEEP_ALIVE_SECONDS = 75  # above the 60 s of common load balancers, which must be the ones to close
_LAST_WORDS_SECONDS = 3
_OPEN_FILES = 65536


def run(settings: Settings, listener: socket.socket | None, *, serves: bool) -> None:
    _allow_more_files()
    uvloop.run(_run(Runtime(settings, serves=serves), listener, serves=serves))


def _allow_more_files() -> None:
    """Each worker and each stream holds a few sockets, and the usual soft limit is 1,024."""
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    wanted = _OPEN_FILES if hard == resource.RLIM_INFINITY else min(_OPEN_FILES, hard)
    if 0 <= soft < wanted:
        with suppress(ValueError, OSError):
            resource.setrlimit(resource.RLIMIT_NOFILE, (wanted, hard))


class _WebSocket(WebSocketsSansIOProtocol):
    async def run_asgi(self) -> None:
        """Uvicorn closes a connection only once all was sent, which for a client that does not read is never."""
        await super().run_asgi()
        self.loop.call_later(_LAST_WORDS_SECONDS, self._drop)

    def _drop(self) -> None:
        if self in self.connections and self.transport.get_write_buffer_size():
            with suppress(OSError):  # or the system would go on trying
                connection = self.transport.get_extra_info("socket")
                connection.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
            self.transport.abort()


class _Server(uvicorn.Server):
    @contextmanager
    def capture_signals(self) -> Iterator[None]:
        yield  # `_run` handles them, because the jobs must drain alongside the requests

    async def shutdown(self, sockets: list[socket.socket] | None = None) -> None:
        """Streams first return what they hold and say why they close. Uvicorn would cut them off."""
        with suppress(TimeoutError):
            async with asyncio.timeout(0 if self.force_exit else _LAST_WORDS_SECONDS):
                while any(isinstance(each, WebSocketsSansIOProtocol) for each in self.server_state.connections):
                    await asyncio.sleep(0.02)
        await super().shutdown(sockets)


async def _run(runtime: Runtime, listener: socket.socket | None, *, serves: bool) -> None:
    settings = runtime.settings
    server = _Server(
        uvicorn.Config(
            create_app(runtime, serves=serves),
            lifespan="off",
            ws=_WebSocket if serves else "none",
            ws_max_size=4 * MAX_MESSAGE_BYTES,  # up to here a message is read, so that it can be refused in words
            ws_per_message_deflate=False,  # samples hardly shrink
            ws_ping_timeout=None,  # a pong waits behind the sound that was sent before it
            log_config=None,
            access_log=False,
            server_header=False,
            root_path=settings.root_path,
            backlog=_BACKLOG,
            timeout_keep_alive=_KEEP_ALIVE_SECONDS,
            timeout_graceful_shutdown=round(settings.drain_seconds),
        )
    )
    stopping = asyncio.Event()

    def stop() -> None:
        """The first signal drains; a second one stops at once."""
        logs.log("stopping" if stopping.is_set() else "draining")
        runtime.drain(at_once=stopping.is_set())
        server.force_exit, server.should_exit = stopping.is_set(), True
        stopping.set()

    for number in (signal.SIGTERM, signal.SIGINT):
        asyncio.get_running_loop().add_signal_handler(number, stop)
    async with runtime.running():
        logs.log(
            "serving" if serves else "working",
            url=listener and _url(listener),
            workers=settings.workers,
            store="redis" if settings.redis_url else "sqlite",
            data_dir=settings.data_dir,
        )
        await (stopping.wait() if listener is None else server.serve([listener]))
        await _end_requests(server)
    logs.log("stopped")


async def _end_requests(server: uvicorn.Server) -> None:
    """Those that outlasted the drain still have a worker to kill, a folder to clear and a caller to tell."""
    requests = list(server.server_state.tasks)
    for request in requests:
        if not request.cancelling():
            request.cancel()
    await asyncio.gather(*requests, return_exceptions=True)


def _url(listener: socket.socket) -> str:
    host, port = listener.getsockname()[:2]
    return f"http://[{host}]:{port}" if ":" in host else f"http://{host}:{port}"
