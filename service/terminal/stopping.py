"""How a command ends when it is stopped or cannot go on."""

import signal
import sys
from collections.abc import Iterator
from contextlib import contextmanager

from pnlcore.errors import InputError
from service.terminal.display import say


@contextmanager
def quiet_stop() -> Iterator[None]:
    """Ctrl-C and SIGTERM unwind, so that work files go. Compiled code turns the exception into others on the way."""
    statuses = []

    def stop(number: int, _: object) -> None:
        statuses.append(128 + number)
        sys.exit(statuses[0])

    previous = {number: signal.signal(number, stop) for number in (signal.SIGINT, signal.SIGTERM)}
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


def cause_of(error: Exception) -> str:
    if isinstance(error, InputError):
        return f"{error.detail} [{error.code}]"
    if isinstance(error, OSError):
        return f"{error.filename}: {error.strerror}." if error.filename else f"{error.strerror or error}."
    return f"The program failed through a fault of its own: {error!r}"
