"""Keeps a fixed number of workers alive, and lends them out in the order in which they are asked for."""

import asyncio

from service.workers.nursery import Nursery
from service.workers.worker import Worker

_RESTART_SECONDS = 1


class Dispatcher:
    def __init__(self, nursery: Nursery, size: int, *, niceness: int = 0, memory_bytes: int | None = None) -> None:
        self.waiting = 0
        self._nursery, self._size = nursery, size
        self._niceness, self._memory_bytes = niceness, memory_bytes
        self._live: set[Worker] = set()
        self._idle: asyncio.Queue[Worker | None] = asyncio.Queue()  # None: a worker failed to start

    @property
    def ready(self) -> bool:
        """A warm worker exists, or is only a fork away."""
        return bool(self._live) or self._nursery.warm

    async def keep_full(self) -> None:
        """Start the workers and replace each that ends. Cancelling this kills them."""
        async with asyncio.TaskGroup() as group:
            for _ in range(self._size):
                group.create_task(self._keep_one())

    async def take(self, *, patient: bool = False) -> Worker:
        """The next free worker, to be given back or killed. Unless `patient`, workers that cannot start raise."""
        self.waiting += 1
        try:
            while (worker := await self._idle.get()) is None or worker.end_reason:
                if worker is None and not patient and not self.ready:
                    raise ChildProcessError("The worker processes fail to start")
            return worker
        finally:
            self.waiting -= 1

    def give_back(self, worker: Worker) -> None:
        self._idle.put_nowait(worker)

    def on_start(self, worker: Worker) -> None:
        pass

    def on_failed_start(self, error: OSError) -> None:
        pass

    def on_end(self, worker: Worker) -> None:
        pass

    async def _keep_one(self) -> None:
        while True:
            try:
                worker = await Worker.greet(
                    await self._nursery.fork(), niceness=self._niceness, memory_bytes=self._memory_bytes
                )
            except OSError as error:
                self.on_failed_start(error)
                for _ in range(self.waiting):
                    self._idle.put_nowait(None)
                await asyncio.sleep(_RESTART_SECONDS)
                continue
            self.on_start(worker)
            self._live.add(worker)
            self._idle.put_nowait(worker)
            try:
                await worker.listen()
            finally:
                self._live.remove(worker)
            self.on_end(worker)
