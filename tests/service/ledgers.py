"""A ledger and its scheduler in the test's own process, with no workers behind them."""

import math
import time
from contextlib import ExitStack, closing, contextmanager

from service.jobs.files import Folder
from service.jobs.leases import Leases
from service.jobs.ledger import Ledger
from service.jobs.redis_store import RedisStore
from service.jobs.rq_scheduler import RqScheduler
from service.jobs.sqlite_store import SqliteStore
from service.operations.problems import ServiceError
from service.operations.settings import Settings
from service.task import Outcome
from service.task.workspace import Order, audio_name

ORDER = Order(task="identify", params={}, audio_files=1, calibrated=False)
OUTCOME = Outcome("application/json", [], None, {})
SETTINGS = Settings(job_max_attempts=3)


class Bench:
    def __init__(self, ledger, scheduler, folder, monkeypatch, stack):
        self.ledger, self.scheduler = ledger, scheduler
        self._folder, self._monkeypatch, self._stack = folder, monkeypatch, stack

    def submit(self, key=None, webhook_url=None):
        (self._folder / audio_name(0)).write_bytes(b"audio")
        return self.ledger.submit("me", ORDER, self._folder, key, webhook_url).id

    def job(self, job_id):
        return self.ledger.find("me", job_id)

    def slot(self, holder="first"):
        return self._stack.enter_context(closing(self.scheduler.slot(holder, 0)))

    def run(self, key=None, webhook_url=None):
        """The id of a new job that has succeeded."""
        job = self.submit(key, webhook_url)
        with closing(self.scheduler.slot(job, 0)) as slot:
            assert slot.end(slot.take(), self.success)
        return job

    def success(self, job):
        return self.ledger.succeeded(job, OUTCOME)

    def failure(self, job):
        return self.ledger.failed(job, ServiceError("not_audio", "It is text."))

    def advance(self, seconds):
        later = time.time() + seconds
        self._monkeypatch.setattr(time, "time", lambda: later)
        self._monkeypatch.setattr("rq.registry.current_timestamp", lambda: int(later))

    def keep_order_for(self, seconds):
        """Let that much time pass, with the janitor's search at its usual intervals."""
        for _ in range(math.ceil(seconds / SETTINGS.chore_seconds)):
            self.advance(SETTINGS.chore_seconds)
            self.scheduler.recover(())


@contextmanager
def bench_for(redis_url, folder, monkeypatch, settings=SETTINGS):
    store = RedisStore(redis_url, settings) if redis_url else SqliteStore(folder / "jobs.sqlite3")
    ledger = Ledger(store, Folder(folder / "files"), settings)
    with closing(store), ExitStack() as stack:
        yield Bench(ledger, (RqScheduler if redis_url else Leases)(store, ledger, settings), folder, monkeypatch, stack)
