"""How a command ends when it is stopped or cannot go on."""

import errno
import signal
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from pnlcore.errors import InputError
from service.terminal.display import say

_STOPS = ("SIGINT", "SIGTERM", "SIGHUP")
_NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


@contextmanager
def quiet_stop() -> Iterator[None]:
    """Ctrl-C, SIGTERM and a closed terminal unwind, so that work files go.

    Compiled code turns the exception into others on the way. A signal that is ignored, as under nohup, stays so.
    """
    statuses = []

    def stop(number: int, _: object) -> None:
        statuses.append(128 + number)
        sys.exit(statuses[0])

    numbers = [getattr(signal, name) for name in _STOPS if hasattr(signal, name)]
    previous = {each: signal.signal(each, stop) for each in numbers if signal.getsignal(each) != signal.SIG_IGN}
    try:
        yield
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)
        if statuses:
            sys.exit(statuses[0])


@contextmanager
def one_line_errors() -> Iterator[None]:
    try:
        yield
    except BrokenPipeError:
        raise  # the reader has seen enough, and typer ends quietly
    except (InputError, OSError) as error:
        say(f"error: {cause_of(error)}")
        sys.exit(1)


@contextmanager
def writing(target: Path | str, work: Path) -> Iterator[None]:
    """A full disk, or a fault in the work folder, is told under the name that the user knows."""
    try:
        yield
    except OSError as error:
        if error.errno not in _NO_ROOM and not str(error.filename).startswith(str(work)):
            raise
        name = f"Standard output, by way of {work.parent}" if str(target) == "-" else str(target)
        raise OSError(error.errno, error.strerror, name) from error


def cause_of(error: Exception) -> str:
    if isinstance(error, InputError):
        return f"{error.detail} [{error.code}]"
    if isinstance(error, OSError):
        return f"{error.filename}: {error.strerror}." if error.filename else f"{error.strerror or error}."
    return f"The program failed through a fault of its own: {error!r}"
