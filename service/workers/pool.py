"""A fixed number of workers that take tasks in the order of their arrival."""

import asyncio
import logging
from pathlib import Path
from typing import Literal

from service.operations import metrics
from service.operations.logs import log, warn
from service.operations.problems import ServiceError
from service.operations.settings import Settings
from service.task import Outcome
from service.task.workspace import Order
from service.workers.nursery import Nursery
from service.workers.worker import Message, Progress, Worker

Lane = Literal["direct", "jobs"]

# Each lane has workers of its own, so no request waits for a job to end. Where both want a core, a niceness of 5
# gives the request three quarters of it, and the job still moves.
_NICENESS = {"direct": 0, "jobs": 5}
_RESTART_SECONDS = 1
_END_REASONS = ("crashed", "timed_out", "cancelled", "recycled")


class Pool:
    def __init__(self, lane: Lane, nursery: Nursery, settings: Settings) -> None:
        self.waiting = 0
        self._lane, self._nursery, self._settings = lane, nursery, settings
        self._memory_noted = False
        self._live: set[Worker] = set()
        self._idle: asyncio.Queue[Worker | None] = asyncio.Queue()  # None: a worker failed to start
        self._busy = metrics.BUSY_WORKERS.labels(lane)
        self._restarts = {reason: metrics.WORKER_RESTARTS.labels(lane, reason) for reason in _END_REASONS}

    @property
    def ready(self) -> bool:
        """A warm worker exists, or is only a fork away."""
        return bool(self._live) or self._nursery.warm

    async def keep_full(self) -> None:
        """Start the workers and replace each that ends. Cancelling this kills them."""
        async with asyncio.TaskGroup() as group:
            for _ in range(self._settings.workers):
                group.create_task(self._keep_one())

    async def run(self, order: Order, folder: Path, progress: Progress | None = None) -> Outcome:
        """Run a task on the files in `folder`. One that is watched through `progress` also leaves its figure's data."""
        request = {
            "order": order.model_dump(),
            "folder": str(folder),
            "watched": progress is not None,
            "max_samples": self._settings.max_samples,
        }
        outcome = Outcome(**await self._ask(request, progress))
        for stage, seconds in outcome.stage_seconds.items():
            metrics.STAGE_SECONDS.labels(order.task, stage).observe(seconds)
        return outcome

    async def draw(self, folder: Path) -> None:
        """Draw the figure from its data in `folder`."""
        await self._ask({"folder": str(folder)}, None)

    async def _keep_one(self) -> None:
        while True:
            try:
                worker = await Worker.greet(
                    await self._nursery.fork(),
                    niceness=_NICENESS[self._lane],
                    memory_bytes=self._settings.worker_memory_bytes,
                )
            except OSError as error:
                log("worker did not start", logging.ERROR, lane=self._lane, cause=str(error))
                for _ in range(self.waiting):
                    self._idle.put_nowait(None)
                await asyncio.sleep(_RESTART_SECONDS)
                continue
            log("worker started", logging.DEBUG, lane=self._lane, pid=worker.pid)
            if worker.memory_bytes > self._settings.worker_memory_bytes and not self._memory_noted:
                self._memory_noted = True
                warn("memory limit raised", bytes=worker.memory_bytes, note="the libraries left no room for a task")
            self._live.add(worker)
            self._idle.put_nowait(worker)
            try:
                await worker.listen()
            finally:
                self._live.remove(worker)
            self._restarts[worker.end_reason or "crashed"].inc()
            if worker.end_reason == "crashed":
                warn("worker crashed", lane=self._lane, pid=worker.pid)

    async def _ask(self, request: Message, progress: Progress | None) -> Message:
        worker = await self._take()
        log("task started", logging.DEBUG, lane=self._lane, pid=worker.pid)
        seconds = self._settings.task_timeout_seconds
        with self._busy.track_inprogress():
            reply = await worker.ask(request, progress, seconds)
        if reply is None and worker.end_reason == "timed_out":
            detail = f"The task was stopped at the limit of {seconds:g} s. Send a shorter recording, or a calibration."
            raise ServiceError("time_limit", detail)
        if reply is None:
            raise ServiceError("worker_crashed", "The worker died while it ran this task. Send it again.", 1)
        if reply.get("code") in ("memory_limit", "internal_error") or worker.tasks >= self._settings.worker_max_tasks:
            worker.kill("recycled")
        else:
            self._idle.put_nowait(worker)
        if "done" in reply:
            return reply["done"]
        if reply["traceback"]:
            log("task failed", logging.ERROR, traceback=reply["traceback"])
        raise ServiceError(reply["code"], reply["detail"])

    async def _take(self) -> Worker:
        seconds = self._settings.max_wait_seconds
        self.waiting += 1
        try:
            async with asyncio.timeout(seconds if self._lane == "direct" else None):
                while (worker := await self._idle.get()) is None or worker.end_reason:
                    if worker is None and self._lane == "direct" and not self.ready:
                        raise ServiceError("not_ready", "The workers fail to start. The service's log has the cause.")
                return worker
        except TimeoutError:
            detail = f"No worker came free within {seconds:g} s. Try again, or submit the work to /v1/jobs."
            raise ServiceError("busy", detail) from None
        finally:
            self.waiting -= 1
