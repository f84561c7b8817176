"""The chores that every process does at intervals. Doing one twice, or in two processes at once, is harmless."""

import asyncio
import logging
import time

from service.jobs.ledger import ORPHAN_SECONDS, Ledger
from service.jobs.scheduler import Scheduler
from service.operations.logs import log, warn
from service.operations.problems import ServiceError
from service.operations.scratch import Scratch
from service.operations.settings import Settings


async def keep_order(ledger: Ledger, scheduler: Scheduler, scratch: Scratch, settings: Settings) -> None:
    """Recover the jobs and files of dead processes and erase expired jobs, until cancelled."""
    dead: set[str] = set()
    next_search, down = 0.0, False
    while True:
        try:
            dead |= await asyncio.to_thread(scratch.sweep)
            await asyncio.to_thread(ledger.expire)
            await asyncio.to_thread(scheduler.recover, dead)
            dead.clear()
            if time.monotonic() >= next_search:
                await asyncio.to_thread(ledger.remove_orphans)
                next_search = time.monotonic() + ORPHAN_SECONDS
        except ServiceError as error:
            if not down:
                warn("store is down", code=error.code, cause=str(error.__cause__ or error))
            down = True
        except Exception as error:
            log("chores failed", logging.ERROR, error=error)
        else:
            if down:
                log("store is back")
            down = False
        await asyncio.sleep(settings.chore_seconds)
