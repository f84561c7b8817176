"""Processes that take one piece of work after another. One that dies loses only the piece that it had.

The standard pools tell no progress, and give up all their work when one process dies.
"""

import multiprocessing
import signal
import sys
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from multiprocessing.connection import wait
from typing import Any

from pnlcore.hosting import Progress

Work = Callable[[Progress], Any]

# A fork starts with all that is imported. Windows has none, and macOS's libraries do not survive one.
_START_METHOD = "fork" if sys.platform == "linux" else "spawn"


def run_all(
    pieces: Sequence[Work], size: int, progress: Callable[[int, str, float], None]
) -> Iterator[tuple[int, Any]]:
    """The index and the result of each piece as it ends. The result is None where its process died."""
    context: Any = multiprocessing.get_context(_START_METHOD)
    waiting = deque(enumerate(pieces))
    processes: dict[Any, Any] = {}
    busy: dict[Any, int] = {}

    def start() -> Any:
        ours, theirs = context.Pipe()
        processes[ours] = context.Process(target=_serve, args=(theirs, ours), daemon=True)
        processes[ours].start()
        theirs.close()
        return ours

    def assign(connection: Any) -> None:
        busy[connection], piece = waiting.popleft()
        with suppress(OSError):  # it has died, which the next read tells
            connection.send(piece)

    try:
        while waiting or busy:
            while waiting and len(busy) < size:
                assign(start())
            for connection in list[Any](wait(list(busy))):
                try:
                    stage, value = connection.recv()
                except (EOFError, OSError):
                    yield busy.pop(connection), None
                    continue
                if stage is not None:
                    progress(busy[connection], stage, value)
                    continue
                index = busy.pop(connection)
                if waiting:
                    assign(connection)
                yield index, value
    finally:
        for process in processes.values():
            process.terminate()
        for connection, process in processes.items():
            process.join()  # it clears its work files first
            connection.close()


def _serve(connection: Any, other_end: Any) -> None:
    other_end.close()
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C reaches the parent too, which ends this process
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    with suppress(EOFError, ConnectionError):
        while True:
            piece = connection.recv()
            connection.send((None, piece(lambda stage, share: connection.send((stage, share)))))
