"""The two long-running commands: `pnlsca serve` and `pnlsca worker`."""

import asyncio
import ipaddress
import signal
import socket
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import uvicorn
import uvloop

from service.api.app import create_app
from service.api.runtime import Runtime
from service.operations import logs
from service.operations.settings import Settings, SetupError, load_settings, unknown_variables

_KEEP_ALIVE_SECONDS = 75  # above the 60 s of common load balancers, which must be the ones to close
_BACKLOG = 2048


def serve(host: str | None = None, port: int | None = None, workers: int | None = None) -> None:
    """Serve the API until SIGTERM or Ctrl-C. An argument that is None comes from the settings."""
    with _one_line_errors():
        settings = _prepare(host=host, port=port, workers=workers)
        listener = _listen(settings.host, settings.port)
        warn_if_open(listener.getsockname()[0], settings)
        with listener:
            uvloop.run(_run(Runtime(settings, serves=True), listener, serves=True))


def work() -> None:
    """Run jobs from Redis until SIGTERM or Ctrl-C."""
    with _one_line_errors():
        settings = _prepare()
        if settings.redis_url is None:
            raise SetupError("A worker takes its jobs from Redis: set PNLSCA_REDIS_URL. `pnlsca serve` needs none.")
        listener = None if settings.worker_port is None else _listen(settings.host, settings.worker_port)
        uvloop.run(_run(Runtime(settings, serves=False), listener, serves=False))


def warn_if_open(address: str, settings: Settings) -> None:
    if not settings.api_keys and not ipaddress.ip_address(address).is_loopback:
        logs.warn("open to the network", note="anyone who can connect can read every job; set PNLSCA_API_KEYS")


@contextmanager
def _one_line_errors() -> Iterator[None]:
    try:
        yield
    except SetupError as error:
        sys.exit(f"pnlsca: {error}")


def _prepare(**given: Any) -> Settings:
    settings = load_settings(**given)
    logs.configure(settings.log_level, settings.log_format)
    if unknown := unknown_variables():
        logs.warn("unknown settings are ignored", names=unknown)
    return settings


def _listen(host: str, port: int) -> socket.socket:
    try:
        family = socket.AF_INET6 if ":" in host else socket.AF_INET
        return socket.create_server((host, port), family=family, backlog=_BACKLOG)
    except (OSError, TypeError) as error:
        cause = str(getattr(error, "strerror", None) or error).partition(" (while")[0]
        raise SetupError(f"Cannot listen on {host}:{port}: {cause}. Choose another host or port.") from error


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
