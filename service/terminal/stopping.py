"""How a command ends when it is stopped or cannot go on."""

import errno
import shutil
import signal
import sys
import time
from collections.abc import Iterator
from concurrent.futures import Future
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path

from pnlcore.errors import InputError
from service.terminal.display import say

_STOPS = ("SIGINT", "SIGTERM", "SIGHUP")
_CLEARING_SECONDS = 2  # a closed terminal signals twice, and the second must not cut the clearing up short
_NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)

_stops: list[tuple[int, float]] = []
"""The exit status and the time of each signal that was acted on."""
_waiting: list[Future[None]] = []
"""Who is to be told of a stop, in place of an exception."""
_temporary: set[Path] = set()
"""The folders that must not outlive the command."""


@dataclass(frozen=True)
class Failure:
    code: str
    detail: str

    @classmethod
    def of(cls, error: Exception) -> "Failure":
        if isinstance(error, InputError):
            return cls(error.code, error.detail)
        if isinstance(error, OSError):
            cause = f"{error.strerror or error}."
            return cls("file_error", f"{error.filename}: {cause}" if error.filename else cause)
        return cls("internal_error", f"The program failed through a fault of its own: {error!r}")

    def __str__(self) -> str:
        return f"{self.detail} [{self.code}]"


@contextmanager
def quiet_stop() -> Iterator[None]:
    """Ctrl-C, SIGTERM and a closed terminal unwind, so that work files go.

    Compiled code turns the exception into others on the way. A signal that is ignored, as under nohup, stays so.
    """

    def stop(number: int, _: object) -> None:
        if not _stops or time.monotonic() - _stops[-1][1] > _CLEARING_SECONDS:
            _stops.append((128 + number, time.monotonic()))
            if _waiting and len(_stops) == 1:
                _waiting[-1].set_result(None)
            else:
                end_if_stopped()

    numbers = [getattr(signal, name) for name in _STOPS if hasattr(signal, name)]
    previous = {each: signal.signal(each, stop) for each in numbers if signal.getsignal(each) != signal.SIG_IGN}
    try:
        yield
    finally:
        for folder in list(_temporary):
            _remove(folder)
        for number, handler in previous.items():
            signal.signal(number, handler)
        try:
            end_if_stopped()
        finally:
            _stops.clear()


@contextmanager
def stop_when_ready() -> Iterator[Future[None]]:
    """A stop only completes the future, and takes effect on leaving. A later signal does not wait.

    This is for an event loop, which loses tasks and can hang if an exception strikes between its own lines.
    """
    _waiting.append(Future())
    try:
        end_if_stopped()
        yield _waiting[-1]
    finally:
        _waiting.pop()
        end_if_stopped()


def remove_at_end(folder: Path, stack: ExitStack) -> None:
    """Call it before the folder is made. A stop can strike the `stack` as it unwinds, so `quiet_stop` looks again."""
    _temporary.add(folder)
    stack.callback(_remove, folder)


def _remove(folder: Path) -> None:
    shutil.rmtree(folder, ignore_errors=True)
    _temporary.discard(folder)


def end_if_stopped() -> None:
    """A decoder's callback can swallow the exception, and then takes the file to end there."""
    if _stops:
        sys.exit(_stops[0][0])


@contextmanager
def one_line_errors() -> Iterator[None]:
    try:
        yield
    except BrokenPipeError:
        raise  # the reader has seen enough, and typer ends quietly
    except (InputError, OSError) as error:
        say(f"error: {Failure.of(error)}")
        sys.exit(1)


@contextmanager
def writing(name: str, work: Path | None = None) -> Iterator[None]:
    """A full disk, or a fault in the work folder, is told under the `name` that the user knows."""
    try:
        yield
    except OSError as error:
        if error.errno in _NO_ROOM or (work and str(error.filename).startswith(str(work))):
            raise OSError(error.errno, error.strerror, name) from error
        raise
