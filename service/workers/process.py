"""The nursery and the workers, as they run in their own processes: `python -m service.workers.process FD`."""

import gc
import json
import os
import queue
import re
import resource
import signal
import socket
import sys
import threading
import time
import traceback
from collections.abc import Callable
from contextlib import suppress
from dataclasses import asdict
from pathlib import Path
from typing import Any, NoReturn

from service import task
from service.operations.memory import keep_freed_memory
from service.operations.problems import ServiceError, explain
from service.task import workspace

Message = dict[str, Any]
Send = Callable[[Message], None]

_PROGRESS_SECONDS = 0.1  # within one stage, more often than this tells a person nothing


def nurse(control: socket.socket) -> None:
    """Warm up, then fork a worker for each socket that the server sends, until the server is gone."""
    # Ctrl-C and service managers signal every process. The server drains first, and then ends these itself.
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGCHLD):
        signal.signal(number, signal.SIG_IGN)
    keep_freed_memory()
    _warm_up(control)
    with suppress(ConnectionError):
        control.sendall(b"!")
        while True:
            request, sockets, _, _ = socket.recv_fds(control, 1, 1)
            if not request:
                return
            if os.fork() == 0:
                control.close()
                _work(socket.socket(fileno=sockets[0]))
            os.close(sockets[0])


def _warm_up(control: socket.socket) -> None:
    def leave_if_orphaned(*_: object) -> None:
        with suppress(BlockingIOError):
            if not control.recv(1, socket.MSG_PEEK | socket.MSG_DONTWAIT):
                os._exit(0)

    # A timer and not a thread, since a process with threads cannot fork safely.
    signal.signal(signal.SIGALRM, leave_if_orphaned)
    signal.setitimer(signal.ITIMER_REAL, 0.5, 0.5)
    task.warm_up()
    signal.setitimer(signal.ITIMER_REAL, 0)
    gc.collect()
    gc.freeze()  # the collector would otherwise write to, and so copy, every page that the workers share


def _work(server: socket.socket) -> NoReturn:
    def send(message: Message) -> None:
        server.sendall(json.dumps(message).encode() + b"\n")

    def listen() -> None:
        with suppress(OSError):
            for line in server.makefile("rb"):
                inbox.put(line)
        os._exit(0)  # the server is gone, and no task is worth outliving it

    inbox: queue.SimpleQueue[bytes] = queue.SimpleQueue()
    try:
        signal.signal(signal.SIGCHLD, signal.SIG_DFL)
        threading.Thread(target=listen, daemon=True).start()
        send({"pid": os.getpid(), "heap_bytes": _heap_bytes()})
        _confine(**json.loads(inbox.get()))
        while True:
            send(_answer(json.loads(inbox.get()), send))
    finally:
        os._exit(1)


def _heap_bytes() -> int:
    """What counts against the memory limit already. 0 on a system that does not tell, and does not enforce it."""
    with suppress(OSError):
        if found := re.search(rb"VmData:\s*(\d+) kB", Path("/proc/self/status").read_bytes()):
            return int(found[1]) << 10
    return 0


def _confine(niceness: int, memory_bytes: int) -> None:
    os.nice(niceness)
    # RLIMIT_DATA counts the heap and private mappings, and leaves out the files that long recordings are read from.
    with suppress(ValueError, OSError):  # a tighter limit is in force already, or the system has none of this kind
        resource.setrlimit(resource.RLIMIT_DATA, (memory_bytes, resource.getrlimit(resource.RLIMIT_DATA)[1]))


def _answer(request: Message, send: Send) -> Message:
    try:
        folder = Path(request["folder"])
        return {"done": _run(request, folder, send) if "order" in request else _draw(folder)}
    except MemoryError:
        detail = "The task needs more memory than a worker may use. Send a shorter recording, or ask for less detail."
        problem, trace = ServiceError("memory_limit", detail), None
    except Exception as error:
        problem = explain(error)
        trace = traceback.format_exc() if problem.status == 500 else None
    return {"code": problem.code, "detail": problem.detail, "traceback": trace}


def _run(request: Message, folder: Path, send: Send) -> Message:
    order = workspace.Order(**request["order"])
    last_stage, last_time = "", 0.0

    def report(stage: str, share: float) -> None:
        nonlocal last_stage, last_time
        if request["watched"] and (stage != last_stage or time.monotonic() - last_time > _PROGRESS_SECONDS):
            last_stage, last_time = stage, time.monotonic()
            send({"stage": stage, "share": share})

    limits = task.Limits(max_samples=request["max_samples"])
    return asdict(workspace.run_order(order, folder, limits, figure=request["watched"], progress=report))


def _draw(folder: Path) -> Message:
    from service.figure import draw

    draw(folder / workspace.FIGURE_DATA, folder / workspace.FIGURE)
    return {}


if __name__ == "__main__":
    nurse(socket.socket(fileno=int(sys.argv[1])))
