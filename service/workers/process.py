"""The nursery and the workers, as they run in their own processes: `python -m service.workers.process DUTY FD`."""

import gc
import importlib
import json
import os
import queue
import re
import signal
import socket
import sys
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from types import ModuleType
from typing import Any, NoReturn

from service.operations.memory import keep_freed_memory

Message = dict[str, Any]
Send = Callable[[Message], None]

_PROGRESS_SECONDS = 0.1  # within one stage, more often than this tells a person nothing


def nurse(duty: str, control: socket.socket) -> None:
    """Prepare, then fork a worker for each socket that the owner sends, until the owner is gone."""

    def leave_if_orphaned(*_: object) -> None:
        with suppress(BlockingIOError):
            if not control.recv(1, socket.MSG_PEEK | socket.MSG_DONTWAIT):
                os._exit(0)

    signal.signal(signal.SIGCHLD, signal.SIG_IGN)
    # A timer and not a thread, since a process with threads cannot fork safely.
    signal.signal(signal.SIGALRM, leave_if_orphaned)
    signal.setitimer(signal.ITIMER_REAL, 0.5, 0.5)
    prepared = _prepare(duty)
    signal.setitimer(signal.ITIMER_REAL, 0)
    with suppress(ConnectionError):
        control.sendall(b"!")
        while True:
            request, sockets, _, _ = socket.recv_fds(control, 1, 1)
            if not request:
                return
            if os.fork() == 0:
                control.close()
                signal.signal(signal.SIGCHLD, signal.SIG_DFL)
                _work(prepared, socket.socket(fileno=sockets[0]))
            os.close(sockets[0])


def work_alone(duty: str, owner: socket.socket) -> NoReturn:
    """A worker that has no nursery."""
    _work(_prepare(duty), owner)


def _prepare(duty: str) -> ModuleType:
    # Ctrl-C and service managers signal every process. The owner winds up first, and then ends these itself.
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, signal.SIG_IGN)
    keep_freed_memory()
    gc.disable()  # nearly all that the imports make stays
    module = importlib.import_module(duty)
    gc.enable()
    module.prepare()
    gc.collect()
    gc.freeze()  # the collector would otherwise write to, and so copy, every page that the workers share
    return module


def _work(duty: ModuleType, owner: socket.socket) -> NoReturn:
    def send(message: Message) -> None:
        owner.sendall(json.dumps(message).encode() + b"\n")

    def listen() -> None:
        with suppress(OSError):
            for line in owner.makefile("rb"):
                inbox.put(line)
        os._exit(0)  # the owner is gone, and no task is worth outliving it

    inbox: queue.SimpleQueue[bytes] = queue.SimpleQueue()
    try:
        threading.Thread(target=listen, daemon=True).start()
        send({"pid": os.getpid(), "heap_bytes": _heap_bytes()})
        _confine(**json.loads(inbox.get()))
        while True:
            send(duty.answer(json.loads(inbox.get()), _reporter(send)))
    finally:
        os._exit(1)


def _heap_bytes() -> int:
    """What counts against the memory limit already. 0 on a system that does not tell, and does not enforce it."""
    with suppress(OSError):
        if found := re.search(rb"VmData:\s*(\d+) kB", Path("/proc/self/status").read_bytes()):
            return int(found[1]) << 10
    return 0


def _confine(niceness: int, memory_bytes: int | None) -> None:
    if niceness:
        os.nice(niceness)
    if memory_bytes:
        import resource  # Windows lacks it, and the command sets no limit

        # RLIMIT_DATA counts the heap and private mappings, and leaves out the files that long recordings are read from.
        with suppress(ValueError, OSError):  # a tighter limit is in force already, or the system has none of this kind
            resource.setrlimit(resource.RLIMIT_DATA, (memory_bytes, resource.getrlimit(resource.RLIMIT_DATA)[1]))


def _reporter(send: Send) -> Callable[[str, float], None]:
    last_stage, last_time = "", 0.0

    def report(stage: str, share: float) -> None:
        nonlocal last_stage, last_time
        if stage != last_stage or time.monotonic() - last_time > _PROGRESS_SECONDS:
            last_stage, last_time = stage, time.monotonic()
            send({"stage": stage, "share": share})

    return report


if __name__ == "__main__":
    nurse(sys.argv[1], socket.socket(fileno=int(sys.argv[2])))
