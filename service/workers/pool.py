"""The service's workers, with its limits, logs and metrics."""

import asyncio
import logging
from collections.abc import Sequence
from pathlib import Path
from typing import Literal

from service.operations import metrics
from service.operations.logs import log, warn
from service.operations.problems import ServiceError
from service.operations.settings import Settings
from service.task import Outcome
from service.task.workspace import Order
from service.workers.dispatcher import Dispatcher
from service.workers.nursery import Nursery
from service.workers.tasks import result_of
from service.workers.worker import Message, Progress, Worker

Lane = Literal["direct", "jobs"]

# Each lane has workers of its own, so no request waits for a job to end. Where both want a core, a niceness of 5
# gives the request three quarters of it, and the job still moves.
_NICENESS = {"direct": 0, "jobs": 5}
_END_REASONS = ("crashed", "timed_out", "cancelled", "recycled")


class Pool(Dispatcher):
    def __init__(self, lane: Lane, nursery: Nursery, settings: Settings) -> None:
        super().__init__(nursery, settings.workers, niceness=_NICENESS[lane], memory_bytes=settings.worker_memory_bytes)
        self._lane, self._settings = lane, settings
        self._memory_noted = False
        self._busy = metrics.BUSY_WORKERS.labels(lane)
        self._restarts = {reason: metrics.WORKER_RESTARTS.labels(lane, reason) for reason in _END_REASONS}

    async def run(self, order: Order, folder: Path, progress: Progress | None = None) -> Outcome:
        """Run a task on the files in `folder`. One that is watched through `progress` also leaves its figure's data."""
        request = {
            "order": order.model_dump(),
            "folder": str(folder),
            "watched": progress is not None,
            "max_samples": self._settings.max_samples,
        }
        outcome = Outcome(**await self._ask(request, progress))
        metrics.count_task(order.task, outcome)
        return outcome

    async def draw(self, folder: Path) -> None:
        """Draw the figure from its data in `folder`."""
        await self._ask({"folder": str(folder)}, None)

    async def compare(self, folder: Path, names: Sequence[str]) -> Message:
        """Compare the results in `folder`, which go by these names."""
        return await self._ask({"folder": str(folder), "units": names}, None)

    def on_start(self, worker: Worker) -> None:
        log("worker started", logging.DEBUG, lane=self._lane, pid=worker.pid)
        if worker.memory_bytes != self._settings.worker_memory_bytes and not self._memory_noted:
            self._memory_noted = True
            warn("memory limit raised", bytes=worker.memory_bytes, note="the libraries left no room for a task")

    def on_failed_start(self, error: OSError) -> None:
        log("worker did not start", logging.ERROR, lane=self._lane, cause=str(error))

    def on_end(self, worker: Worker) -> None:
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
            self.give_back(worker)
        return result_of(reply)

    async def _take(self) -> Worker:
        seconds, patient = self._settings.max_wait_seconds, self._lane != "direct"
        try:
            async with asyncio.timeout(None if patient else seconds):
                return await self.take(patient=patient)
        except ChildProcessError:
            raise ServiceError("not_ready", "The workers fail to start. The service's log has the cause.") from None
        except TimeoutError:
            detail = f"No worker came free within {seconds:g} s. Try again, or submit the work to /v1/jobs."
            raise ServiceError("busy", detail) from None
