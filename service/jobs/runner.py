"""Takes jobs from the store and runs them in a pool, holding a lease on each."""

import asyncio
import logging
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial

from service.jobs.ledger import Ledger
from service.jobs.record import Record
from service.operations.logs import log, request_id, warn
from service.operations.problems import ServiceError, explain
from service.operations.scratch import Scratch
from service.operations.settings import Settings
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
    def __init__(self, ledger: Ledger, pool: Pool, scratch: Scratch, settings: Settings) -> None:
        self._ledger, self._pool, self._scratch, self._settings = ledger, pool, scratch, settings
        self._attempts: set[asyncio.Task[None]] = set()
        self._deadline: float | None = None

    def drain(self) -> None:
        """Take no more jobs. Those still running after `drain_seconds` go back to the queue."""
        self._deadline = self._deadline or time.monotonic() + self._settings.drain_seconds

    def abort(self) -> None:
        self._deadline = time.monotonic()

    async def run(self) -> None:
        """Returns when drained."""
        while self._deadline is None:
            if len(self._attempts) >= self._settings.workers:
                await asyncio.wait(self._attempts, timeout=_TICK_SECONDS, return_when=asyncio.FIRST_COMPLETED)
            elif not self._pool.ready:
                await asyncio.sleep(_TICK_SECONDS)
            elif job := await self._claim():
                attempt = asyncio.create_task(self._attempt(job))
                self._attempts.add(attempt)
                attempt.add_done_callback(self._attempts.discard)
        await asyncio.gather(*self._attempts)

    @property
    def _overdue(self) -> bool:
        return self._deadline is not None and time.monotonic() >= self._deadline

    async def _claim(self) -> Record | None:
        def claim() -> Record | None:
            job_id = self._ledger.store.next_queued(0.5)
            return self._ledger.claim(job_id, self._scratch.name) if job_id else None

        try:
            return await asyncio.to_thread(claim)
        except Exception as error:
            log("no job taken", logging.DEBUG, error=error)  # the janitor reports an outage, once
            await asyncio.sleep(_RETRY_SECONDS)
            return None

    async def _attempt(self, job: Record) -> None:
        request_id.set(job.request_id)
        log("job started", job=job.id, attempt=job.attempts)
        progress = _Progress()
        work = asyncio.create_task(self._work(job, progress))
        await self._hold(job, work, progress)
        work.cancel()
        await asyncio.wait([work])
        verdict = self._verdict(job, work)
        while not await self._record(job, verdict) and not self._overdue:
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

    async def _hold(self, job: Record, work: asyncio.Task[Outcome], progress: _Progress) -> None:
        """Keep the lease and store the progress until the work ends, the job is taken away, or time is up."""
        stored, renewed = progress.now, time.monotonic()
        held = True
        while held and not self._overdue and not (await asyncio.wait([work], timeout=_TICK_SECONDS))[0]:
            with suppress(Exception):  # the work goes on through an outage of the store
                if (now := progress.now) != stored or time.monotonic() - renewed > self._settings.job_lease_seconds / 4:
                    held = await asyncio.to_thread(self._ledger.renew, job, *now)
                    stored, renewed = now, time.monotonic()
                else:
                    held = await asyncio.to_thread(self._ledger.holds, job)

    def _verdict(self, job: Record, work: asyncio.Task[Outcome]) -> Callable[[], bool]:
        if work.cancelled():
            return partial(self._ledger.release, job)
        if (error := work.exception()) is None:
            return partial(self._ledger.succeed, job, work.result())
        problem = explain(error)
        if problem.code == "worker_crashed":
            return partial(self._ledger.retry, job)
        if problem.code == "store_unavailable":
            return partial(self._ledger.release, job)
        if problem is not error and problem.status == 500:
            log("job met a fault", logging.ERROR, job=job.id, error=error)
        return partial(self._ledger.fail, job, problem)

    async def _record(self, job: Record, verdict: Callable[[], bool]) -> bool:
        try:
            if not await asyncio.to_thread(verdict):
                await asyncio.to_thread(self._ledger.tidy, job.id)
        except Exception as error:
            log("end of job not stored yet", logging.DEBUG, job=job.id, error=error)
            return False
        return True
