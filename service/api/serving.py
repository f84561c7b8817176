"""Runs a process's HTTP server and its runtime together, until a signal drains both."""

import asyncio
import signal
import socket
from collections.abc import Iterator
from contextlib import contextmanager

import uvicorn
import uvloop

from service.api.app import create_app
from service.api.runtime import Runtime
from service.operations import logs
from service.operations.settings import Settings

_BACKLOG = 2048
_KEEP_ALIVE_SECONDS = 75  # above the 60 s of common load balancers, which must be the ones to close


def run(settings: Settings, listener: socket.socket | None, *, serves: bool) -> None:
    uvloop.run(_run(Runtime(settings, serves=serves), listener, serves=serves))


class _Server(uvicorn.Server):
    @contextmanager
    def capture_signals(self) -> Iterator[None]:
        yield  # `_run` handles them, because the jobs must drain alongside the requests


async def _run(runtime: Runtime, listener: socket.socket | None, *, serves: bool) -> None:
    settings = runtime.settings
    server = _Server(
        uvicorn.Config(
            create_app(runtime, serves=serves),
            lifespan="off",
            ws="none",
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
