"""The owner's handle on the process that forks workers."""

import asyncio
import multiprocessing
import os
import socket
import subprocess
import sys
import time

from service.operations.logs import log
from service.workers.process import work_alone

_LONGEST_PAUSE_SECONDS = 15
_THREAD_VARIABLES = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
    "NUMBA_NUM_THREADS",
)


def _environment() -> dict[str, str]:
    """One thread a worker, and none of the service's secrets in the processes that parse callers' files."""
    kept = {name: value for name, value in os.environ.items() if not name.startswith(("PNLSCA_", "AWS_", "FSSPEC_"))}
    forced = dict.fromkeys(_THREAD_VARIABLES, "1") | {"OBJC_DISABLE_INITIALIZE_FORK_SAFETY": "YES"}
    return kept | forced


class Nursery:
    def __init__(self, duty: str = "service.workers.tasks") -> None:
        self._duty = duty
        self._process: subprocess.Popen[bytes] | None = None
        self._control: socket.socket | None = None
        self._starting = asyncio.Lock()
        self._pause = 0  # seconds; it grows while starts fail

    @property
    def warm(self) -> bool:
        return self._control is not None and self._process is not None and self._process.poll() is None

    async def fork(self) -> socket.socket:
        """The socket of a new worker. Starts the nursery where none runs, and raises `OSError` if that fails."""
        if not hasattr(os, "fork"):
            return self._spawn()
        async with self._starting:
            if self._control is None or not self.warm:
                self.close()
                await asyncio.sleep(self._pause)
                self._pause = min(2 * self._pause + 1, _LONGEST_PAUSE_SECONDS)
                self._control = await self._start()
                self._pause = 0
            ours, theirs = socket.socketpair()
            with theirs:
                socket.send_fds(self._control, [b"+"], [theirs.fileno()])
            return ours

    def _spawn(self) -> socket.socket:
        """Windows has no fork, so there each worker loads the work for itself."""
        ours, theirs = socket.socketpair()
        with theirs:
            multiprocessing.get_context("spawn").Process(
                target=work_alone, args=(self._duty, theirs), daemon=True
            ).start()
        return ours

    async def _start(self) -> socket.socket:
        log("warming up", note="the first start compiles the kernels, which can take a minute")
        began = time.monotonic()
        ours, theirs = socket.socketpair()
        try:
            with theirs:
                # -P keeps a folder named `service` in the working directory from being imported in our place.
                self._process = subprocess.Popen(
                    [sys.executable, "-P", "-m", "service.workers.process", self._duty, str(theirs.fileno())],
                    stdin=subprocess.DEVNULL,
                    pass_fds=[theirs.fileno()],
                    env=_environment(),
                )
            ours.setblocking(False)
            if not await asyncio.get_running_loop().sock_recv(ours, 1):
                raise ChildProcessError("the nursery ended while it warmed up")
        except BaseException:
            ours.close()
            raise
        log("workers warm", seconds=round(time.monotonic() - began, 1))
        return ours

    def close(self) -> None:
        if self._control is not None:
            self._control.close()
        if self._process is not None:
            self._process.kill()
            self._process.wait()
        self._control = self._process = None
