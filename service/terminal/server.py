"""The two long-running commands: `pnlsca serve` and `pnlsca worker`."""

import importlib
import ipaddress
import socket
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from service.operations import logs
from service.operations.settings import NEW_SECRET, SECRET_BYTES, Settings, SetupError, load_settings, unknown_variables

_POSIX_MODULES = ("fcntl", "resource", "uvloop")


def serve(host: str | None = None, port: int | None = None, workers: int | None = None) -> None:
    """Serve the API until SIGTERM or Ctrl-C. An argument that is None comes from the settings."""
    with _one_line_errors():
        settings = _prepare(host=host, port=port, workers=workers)
        listener = _listen(settings.host, settings.port)
        warn_if_open(listener.getsockname()[0], settings)
        with listener:
            _run(settings, listener, serves=True)


def work() -> None:
    """Run jobs from Redis until SIGTERM or Ctrl-C."""
    with _one_line_errors():
        settings = _prepare()
        if settings.redis_url is None:
            raise SetupError("A worker takes its jobs from Redis: set PNLSCA_REDIS_URL. `pnlsca serve` needs none.")
        listener = None if settings.worker_port is None else _listen(settings.host, settings.worker_port)
        _run(settings, listener, serves=False)


def warn_if_open(address: str, settings: Settings) -> None:
    if not settings.api_keys and not ipaddress.ip_address(address).is_loopback:
        logs.warn("open to the network", note="anyone who can connect can read every job; set PNLSCA_API_KEYS")


@contextmanager
def _one_line_errors() -> Iterator[None]:
    try:
        yield
    except SetupError as error:
        sys.exit(f"pnlsca: {error}")


def _check_system() -> None:
    try:
        for name in _POSIX_MODULES:
            importlib.import_module(name)
    except ImportError as error:
        raise SetupError(
            f"The service cannot run on this system, which lacks the module {error.name}. It needs Linux or macOS; "
            "on Windows, use WSL or the container. identify, linearize and separate work here without it."
        ) from None


def _run(settings: Settings, listener: socket.socket | None, *, serves: bool) -> None:
    from service.api import serving  # only now that the system is known to have what it imports

    serving.run(settings, listener, serves=serves)


def _prepare(**given: Any) -> Settings:
    _check_system()
    settings = load_settings(**given)
    logs.configure(settings.log_level, settings.log_format)
    if unknown := unknown_variables():
        logs.warn("unknown settings are ignored", names=unknown)
    if settings.webhook_secret and len(settings.webhook_key) not in SECRET_BYTES:
        logs.warn(f"PNLSCA_WEBHOOK_SECRET should hold 24 to 64 bytes; {NEW_SECRET}", bytes=len(settings.webhook_key))
    return settings


def _listen(host: str, port: int) -> socket.socket:
    try:
        family = socket.AF_INET6 if ":" in host else socket.AF_INET
        both = ":" in host and not host.strip(":0") and socket.has_dualstack_ipv6()  # `::` means every address
        return socket.create_server((host, port), family=family, backlog=socket.SOMAXCONN, dualstack_ipv6=both)
    except (OSError, TypeError) as error:
        cause = str(getattr(error, "strerror", None) or error).partition(" (while")[0]
        raise SetupError(f"Cannot listen on {host}:{port}: {cause}. Choose another host or port.") from error
