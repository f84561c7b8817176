"""The running parts of one process, put together from the settings."""

import asyncio
from collections.abc import AsyncIterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import asynccontextmanager, suppress
from pathlib import Path

from service.api.schemas.job import Job
from service.jobs.bucket import Bucket
from service.jobs.courier import Courier
from service.jobs.files import Files, Folder
from service.jobs.janitor import keep_order
from service.jobs.leases import Leases
from service.jobs.ledger import Ledger
from service.jobs.runner import Runner
from service.jobs.scheduler import Scheduler
from service.jobs.sqlite_store import SqliteStore
from service.live.streams import Streams
from service.operations.problems import ServiceError
from service.operations.scratch import Scratch
from service.operations.settings import Settings, SetupError
from service.workers.nursery import Nursery
from service.workers.pool import Pool

_THREADS = 32  # they wait for disks and the network; none computes


class Runtime:
    """`serves` is true of an API process. It runs jobs too, unless Redis hands those to `pnlsca worker`."""

    def __init__(self, settings: Settings, *, serves: bool) -> None:
        self.settings = settings
        self.draining = False
        try:
            settings.data_dir.mkdir(mode=0o700, parents=True, exist_ok=True)
            self.ledger, self._scheduler = _back_end(settings)
            with suppress(ServiceError):  # an outage is waited out; only a store of a newer release stops the start
                self.ledger.store.check()
            self.scratch = Scratch(settings.data_dir / "scratch")
        except OSError as error:
            raise SetupError(f"Cannot use {error.filename}: {error.strerror}. Set PNLSCA_DATA_DIR.") from error
        self._nursery = Nursery()
        self.direct = Pool("direct", self._nursery, settings)
        self.streams = Streams(self._nursery, settings)
        self._pools = [self.direct] if serves else []
        self._runner = None
        if not serves or settings.redis_url is None:
            self._pools.append(Pool("jobs", self._nursery, settings))
            self._runner = Runner(self.ledger, self._scheduler, self._pools[-1], self.scratch, settings)

    @asynccontextmanager
    async def running(self) -> AsyncIterator[None]:
        asyncio.get_running_loop().set_default_executor(ThreadPoolExecutor(_THREADS + self.settings.workers))
        try:
            async with asyncio.TaskGroup() as group:
                chores = [group.create_task(pool.keep_full()) for pool in self._pools]
                chores.append(group.create_task(keep_order(self.ledger, self._scheduler, self.scratch, self.settings)))
                if self.settings.webhook_hosts:
                    chores.append(group.create_task(Courier(self.ledger.store, self.settings, Job.posted).run()))
                jobs = group.create_task(self._runner.run()) if self._runner else None
                yield
                self.drain()
                if jobs is not None:
                    await jobs
                for chore in chores:
                    chore.cancel()
        finally:
            self._nursery.close()
            self.scratch.close()
            self.ledger.store.close()

    def drain(self, *, at_once: bool = False) -> None:
        """Stop taking work. `at_once` also puts the running jobs back in the queue."""
        self.draining = True
        self.streams.drain()
        if self._runner is not None:
            (self._runner.abort if at_once else self._runner.drain)()

    async def check(self) -> None:
        """Raise `ServiceError` unless work that arrived now would be done."""
        if self.draining:
            raise ServiceError("not_ready", "This process is shutting down.")
        if not all(pool.ready for pool in self._pools):
            raise ServiceError("not_ready", "The workers are warming up. A first start takes a minute or two.", 1)
        try:
            await asyncio.to_thread(self.ledger.check)
        except SetupError as error:
            raise ServiceError("store_unavailable", str(error)) from error


def _back_end(settings: Settings) -> tuple[Ledger, Scheduler]:
    if settings.redis_url is None:
        table = SqliteStore(settings.data_dir / "jobs.sqlite3")
        ledger = Ledger(table, _files(settings), settings)
        return ledger, Leases(table, ledger, settings)
    # Imported here, to spare the default set-up the import of RQ.
    from service.jobs.redis_store import RedisStore
    from service.jobs.rq_scheduler import RqScheduler

    store = RedisStore(settings.redis_url.get_secret_value(), settings)
    ledger = Ledger(store, _files(settings), settings)
    return ledger, RqScheduler(store, ledger, settings)


def _files(settings: Settings) -> Files:
    url = settings.storage_url
    if url is None:
        # Apart for each back end, because each removes the files that its own store does not know.
        return Folder(settings.data_dir / ("jobs" if settings.redis_url is None else "shared"))
    if url.startswith("s3://"):
        return Bucket(url)
    if "://" in url.removeprefix("file://"):
        raise SetupError("PNLSCA_STORAGE_URL must be a folder, or s3://BUCKET/PREFIX.")
    return Folder(Path(url.removeprefix("file://")).expanduser().absolute())
