"""Runs in a pool the jobs that the scheduler hands out, and shows it that they live."""

import asyncio
import logging
import time
from contextlib import suppress
from dataclasses import dataclass
from functools import partial

from service.jobs.ledger import Ledger
from service.jobs.record import Record
from service.jobs.scheduler import Scheduler, Slot, Verdict
from service.operations.logs import log, request_id, warn
from service.operations.problems import ServiceError, explain
from service.operations.scratch import Scratch
from service.operations.settings import Settings, SetupError
from service.task import Outcome
from service.workers.pool import Pool

_TICK_SECONDS = 0.2  # how soon progress is stored, and a cancel is noticed
_RETRY_SECONDS = 1.0


@dataclass
class _Progress:
    now: tuple[str | None, float] = (None, 0.0)

    def __call__(self, stage: str, share: float) -> None:
        self.now = (stage, round(share, 4))


class Runner:
    def __init__(self, ledger: Ledger, scheduler: Scheduler, pool: Pool, scratch: Scratch, settings: Settings) -> None:
        self._ledger, self._pool, self._scratch, self._settings = ledger, pool, scratch, settings
        self._slots = [scheduler.slot(scratch.name, number) for number in range(settings.workers)]
        self._deadline: float | None = None

    def drain(self) -> None:
        """Take no more jobs. Those still running after `drain_seconds` go back to the queue."""
        self._deadline = self._deadline or time.monotonic() + self._settings.drain_seconds

    def abort(self) -> None:
        self._deadline = time.monotonic()

    async def run(self) -> None:
        """Returns when drained."""
        await asyncio.gather(*map(self._fill, self._slots))

    @property
    def _overdue(self) -> bool:
        return self._deadline is not None and time.monotonic() >= self._deadline

    async def _fill(self, slot: Slot) -> None:
        while self._deadline is None:
            if not self._pool.ready:
                await asyncio.sleep(_TICK_SECONDS)
            elif job := await self._take(slot):
                await asyncio.create_task(self._attempt(slot, job))  # a task, so that its request id ends with it
        await asyncio.to_thread(slot.close)

    async def _take(self, slot: Slot) -> Record | None:
        try:
            return await asyncio.to_thread(slot.take)
        except Exception as error:
            expected = isinstance(error, ServiceError | SetupError)  # the janitor reports an outage, once
            log("no job taken", logging.DEBUG if expected else logging.ERROR, error=error)
            await asyncio.sleep(_RETRY_SECONDS)
            return None

    async def _attempt(self, slot: Slot, job: Record) -> None:
        request_id.set(job.request_id)
        log("job started", job=job.id, attempt=job.attempts)
        progress = _Progress()
        work = asyncio.create_task(self._work(job, progress))
        await self._hold(slot, job, work, progress)
        work.cancel()
        await asyncio.wait([work])
        verdict = self._verdict(job, work)
        while not await self._record(slot, job, verdict) and not self._overdue:
            await asyncio.sleep(_RETRY_SECONDS)

    async def _work(self, job: Record, progress: _Progress) -> Outcome:
        files = self._ledger.files
        try:
            async with self._scratch.folder() as folder:
                await asyncio.to_thread(files.fetch, job.id, job.order.inputs, folder)
                outcome = await self._pool.run(job.order, folder, progress)
                made = [path for name in job.order.outputs if (path := folder / name).exists()]
                await asyncio.to_thread(files.keep, job.id, made)
                return outcome
        except FileNotFoundError as error:
            raise ServiceError(
                "files_missing",
                "The worker did not find this job's files. Submit it again; if that fails too, the API and the "
                "workers do not share their storage.",
            ) from error
        except ServiceError as error:
            if error.code == "store_unavailable":
                warn("job cannot reach its files", job=job.id, cause=str(error.__cause__))
                await asyncio.sleep(_RETRY_SECONDS)  # or it would be released and claimed in a tight loop
            raise

    async def _hold(self, slot: Slot, job: Record, work: asyncio.Task[Outcome], progress: _Progress) -> None:
        """Keep the lease and store the progress until the work ends, the job is taken away, or time is up."""
        stored, renewed = progress.now, time.monotonic()
        held = True
        while held and not self._overdue and not (await asyncio.wait([work], timeout=_TICK_SECONDS))[0]:
            with suppress(Exception):  # the work goes on through an outage of the store
                if (now := progress.now) != stored or time.monotonic() - renewed > self._settings.job_lease_seconds / 4:
                    held = await asyncio.to_thread(slot.renew, job, *now)
                    stored, renewed = now, time.monotonic()
                else:
                    held = await asyncio.to_thread(slot.holds, job)

    def _verdict(self, job: Record, work: asyncio.Task[Outcome]) -> Verdict:
        if work.cancelled():
            return self._ledger.released
        if (error := work.exception()) is None:
            return partial(self._ledger.succeeded, outcome=work.result())
        problem = explain(error)
        if problem.code == "worker_crashed":
            return self._ledger.retried
        if problem.code == "store_unavailable":
            return self._ledger.released
        if problem is not error and problem.status == 500:
            log("job met a fault", logging.ERROR, job=job.id, error=error)
        return partial(self._ledger.failed, error=problem)

    async def _record(self, slot: Slot, job: Record, verdict: Verdict) -> bool:
        try:
            applied = await asyncio.to_thread(slot.end, job, verdict)
        except Exception as error:
            log("end of job not stored yet", logging.DEBUG, job=job.id, error=error)
            return False
        if not applied:
            with suppress(Exception):  # the files go at the latest when the job expires, or as orphans
                await asyncio.to_thread(self._ledger.tidy, job.id)
        return True
